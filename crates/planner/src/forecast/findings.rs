//! A forecast's verdict and its sentences.

use memdeck_model::{
    clusters::ClusterNotice,
    events::Severity,
    forecast::{BucketAtRisk, Forecast, Risk},
    format,
};

use super::slabs::SlabFit;

/// How many buckets or nodes are named before the rest are counted.
const NAMED: usize = 3;

/// "The bucket a", "The buckets a and b", "The buckets a, b, c and 4 more".
pub fn list(noun: &str, names: &[&str]) -> String {
    match names {
        [one] => format!("The {noun} {one}"),
        [rest @ .., last] if rest.len() <= NAMED => {
            format!("The {noun}s {} and {last}", rest.join(", "))
        }
        _ => {
            let named: Vec<&str> = names.iter().copied().take(NAMED).collect();
            format!("The {noun}s {} and {} more", named.join(", "), names.len() - named.len())
        }
    }
}

/// All that was found, with nodes by name.
pub struct ForecastFindings {
    pub has_buckets: bool,
    pub buckets: Vec<BucketAtRisk>,
    /// Of each node that keys are copied to.
    pub fits: Vec<(String, SlabFit)>,
    /// The nodes of which too little is known, and why.
    pub doubts: Vec<(String, String)>,
    pub sampled: bool,
    /// What buckets have borrowed, if the change may leave less room for it.
    pub borrowed_mb: u64,
}

fn of_bucket(BucketAtRisk { bucket, keys, share }: &BucketAtRisk) -> String {
    let share = format::percent(*share);
    let lost = match keys {
        Some(keys) => format!("{}, {share} of what it holds", format::counted(*keys, "key")),
        None => format!("{share} of its keys"),
    };
    format!(
        "The bucket {bucket} will lose about {lost}: the nodes that take over have no copy of those."
    )
}

fn of_node((node, fit): &(String, SlabFit)) -> Option<String> {
    Some(match *fit {
        SlabFit::Fits => return None,
        SlabFit::Tight => {
            format!("The node {node} has no room to spare, and may evict some items.")
        }
        SlabFit::OnFlash => format!(
            "The data fits on {node} only with its flash. It evicts items if they come faster than it writes them there, so throttle the copying."
        ),
        SlabFit::Evicts(items) => format!(
            "The data will not fit on {node}: it will evict about {}. That counts what it holds already, and memcached's rounding of sizes.",
            format::counted(items, "item")
        ),
        SlabFit::TooLarge(items) => format!(
            "The item size limit of {node} is too low for about {}.",
            format::counted(items, "value")
        ),
    })
}

impl ForecastFindings {
    pub fn into_forecast(mut self) -> Forecast {
        self.fits.sort_by_key(|(_, fit)| std::cmp::Reverse(fit.evictions()));
        let evictions = self.fits.iter().map(|(_, it)| it.evictions()).fold(0, u64::saturating_add);
        let doubt = |(node, cause): &(String, String)| {
            format!("Keys may be lost: too little is known of the node {node}. {cause}")
        };
        let recall = (self.borrowed_mb > 0).then(|| {
            format!(
                "Buckets have borrowed {} beyond their quotas. What no longer fits of that is evicted first, from the borrowers.",
                format::megabytes(self.borrowed_mb)
            )
        });
        let groups: [(&str, Vec<String>); 4] = [
            ("bucket", self.buckets.iter().map(of_bucket).collect()),
            ("node", self.fits.iter().filter_map(of_node).collect()),
            ("node", self.doubts.iter().map(doubt).collect()),
            ("loan", recall.into_iter().collect()),
        ];
        let mut sentences: Vec<ClusterNotice> = Vec::new();
        for (noun, mut texts) in groups.into_iter().filter(|(_, texts)| !texts.is_empty()) {
            if texts.len() > NAMED {
                let rest = format::plural(texts.len() - NAMED, &format!("more {noun}"));
                texts.truncate(NAMED);
                texts.push(format!("The like holds for {rest}."));
            }
            let warning = |text: String| ClusterNotice { severity: Severity::Warning, text };
            sentences.extend(texts.into_iter().map(warning));
        }
        let risk = match () {
            () if evictions > 0 || !self.buckets.is_empty() => Risk::Loss,
            () if !sentences.is_empty() => Risk::Uncertain,
            () => Risk::Safe,
        };
        let fits = if self.fits.is_empty() { "" } else { "The data will fit. " };
        let closing: Option<String> = match (risk, self.sampled) {
            _ if !self.has_buckets => {
                Some("The cluster has no buckets, so it has nothing to lose.".to_owned())
            }
            (Risk::Safe, false) => Some(format!("{fits}No key will be lost.")),
            (Risk::Safe, true) => Some(format!("{fits}A sample of the keys shows no loss.")),
            (_, true) => Some("The figures are from a sample of the keys.".to_owned()),
            (_, false) => None,
        };
        sentences.extend(closing.map(|text| ClusterNotice { severity: Severity::Info, text }));
        Forecast { risk, buckets: self.buckets, evictions, sampled: self.sampled, sentences }
    }
}
