//! How many slots each node should hold.

use std::cmp::Ordering;

use memdeck_model::routing::SLOTS;

const ALL: f64 = SLOTS as f64;
/// Below this, a fraction of a slot is rounding noise.
const NOISE: f64 = 1e-6;

/// Shares `width` replicas of every slot by weight. A node holds a slot at most once and a zone at
/// most `per_zone` times; what that keeps from them goes to the others, again by weight.
pub(super) fn exact(weights: &[f64], zones: &[usize], width: usize, per_zone: usize) -> Vec<f64> {
    let zone_limit = ALL * per_zone as f64;
    let by_zone = |rate: f64| {
        let mut totals: Vec<f64> = vec![0.0; weights.len()];
        for (weight, zone) in weights.iter().zip(zones) {
            totals[*zone] += ALL.min(weight * rate);
        }
        totals
    };
    let total = |rate: f64| by_zone(rate).iter().map(|total| total.min(zone_limit)).sum();
    let rate = rate_for(ALL * width as f64, total);
    let rates: Vec<f64> = (by_zone(rate).iter().enumerate())
        .map(|(zone, total)| match *total > zone_limit {
            true => rate_for(zone_limit, |rate| by_zone(rate)[zone]),
            false => rate,
        })
        .collect();
    weights.iter().zip(zones).map(|(weight, zone)| ALL.min(weight * rates[*zone])).collect()
}

/// The slots for each unit of weight at which the growing function `total` reaches `wanted`.
fn rate_for(wanted: f64, total: impl Fn(f64) -> f64) -> f64 {
    let (mut low, mut high): (f64, f64) = (0.0, ALL);
    for _ in 0..70 {
        let middle = low.midpoint(high);
        if total(middle) < wanted { low = middle } else { high = middle }
    }
    high
}

/// Rounds each share up or down. A node that already holds the odd slot keeps it.
pub(super) fn round(exact: &[f64], held: &[usize], zones: &[usize], per_zone: usize) -> Vec<usize> {
    let mut quotas: Vec<usize> = exact.iter().map(|share| (share + NOISE) as usize).collect();
    let mut by_zone: Vec<usize> = vec![0; exact.len()];
    quotas.iter().zip(zones).for_each(|(quota, zone)| by_zone[*zone] += quota);
    let mut odd = (exact.iter().sum::<f64>().round() as usize).saturating_sub(quotas.iter().sum());
    let mut claims: Vec<(bool, f64, usize)> = (0..exact.len())
        .map(|node| (held[node] > quotas[node], exact[node] - quotas[node] as f64, node))
        .filter(|(_, fraction, _)| *fraction > NOISE)
        .collect();
    claims.sort_by(|a, b| b.partial_cmp(a).unwrap_or(Ordering::Equal));
    for (.., node) in claims {
        if odd > 0 && by_zone[zones[node]] < SLOTS * per_zone {
            odd -= 1;
            by_zone[zones[node]] += 1;
            quotas[node] += 1;
        }
    }
    quotas
}
