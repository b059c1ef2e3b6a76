//! Predicts each bucket's hit ratio with one node more, and with one fewer.

use memdeck_model::{
    MB,
    capacity::{BucketOutlook, ClusterOutlook, MemoryTrend},
    format::{megabytes, plural},
};

use super::{growth::FULL_SHARE, trend::ClusterMemory};
use crate::sharing::curve::MissCurve;

const ASSUMPTION: &str = "The node is of the cluster's mean size. Unmanaged keys keep their memory, and \
    every quota changes in proportion to the rest. Traffic stays as it was in the last hour.";
/// A bucket that holds this part of what it may is being trimmed.
const AT_ITS_LIMIT: f64 = 0.9;
/// A smaller difference in hit ratio is told as none.
const NOTICEABLE: f64 = 0.005;

/// What a prediction needs of a bucket.
pub struct PlannedBucket {
    pub name: String,
    pub tenant: String,
    pub quota_mb: u64,
    pub borrowed_mb: u64,
    pub bytes: u64,
    pub curve: Option<MissCurve>,
}

/// What the loss of a node does to the buckets' memory.
#[derive(Clone, Copy)]
enum NodeRemoval {
    /// No node can go, or it is not known what that would do. It has the reason.
    Unknown(&'static str),
    Fits,
    Scales(f64),
}

/// The factor on the buckets' memory with one node more, and what one fewer does.
fn scaling(memory: &ClusterMemory) -> Option<(f64, NodeRemoval)> {
    let (capacity, used) = memory.capacity.zip(memory.used).filter(|_| memory.nodes > 0)?;
    let node: f64 = capacity / f64::from(memory.nodes);
    let of_buckets: f64 = (capacity - memory.unmanaged.unwrap_or(0.0)).max(1.0);
    let removal: NodeRemoval = if memory.nodes == 1 {
        NodeRemoval::Unknown("The last node cannot go.")
    } else if !memory.evicts && used <= (capacity - node) * FULL_SHARE {
        NodeRemoval::Fits
    } else if of_buckets <= node {
        NodeRemoval::Unknown("The other nodes could not even hold the unmanaged keys.")
    } else {
        NodeRemoval::Scales(1.0 - node / of_buckets)
    };
    Some((1.0 + node / of_buckets, removal))
}

fn predict(
    bucket: PlannedBucket,
    nodes_evict: bool,
    scaling: Option<(f64, NodeRemoval)>,
) -> BucketOutlook {
    let PlannedBucket { name, tenant, quota_mb, borrowed_mb, bytes, curve } = bucket;
    let mut outlook = BucketOutlook { bucket: name, tenant, quota_mb, ..BucketOutlook::default() };
    let Some(curve) = curve else {
        outlook.note = Some("It has too little traffic to predict from.".to_owned());
        return outlook;
    };
    let today: f64 = curve.hit_ratio;
    outlook.hit_ratio = Some(today);
    let Some((more, removal)) = scaling else { return outlook };
    let (allowed_mb, held_mb) =
        (quota_mb.saturating_add(borrowed_mb) as f64, bytes as f64 / MB as f64);
    let larger_mb: u64 = (allowed_mb * more).round() as u64;
    let evicts: bool = nodes_evict || held_mb >= allowed_mb * AT_ITS_LIMIT;
    outlook.with_one_more =
        Some(if evicts { curve.hit_ratio_at(larger_mb).max(today) } else { today });
    if curve.points.iter().any(|point| !point.settled && point.mb <= larger_mb) {
        outlook.note =
            Some("Its data is still growing, so these figures may yet change.".to_owned());
    }
    let smaller_mb: f64 = match removal {
        NodeRemoval::Unknown(_) => return outlook,
        // Loans are made of the memory that is spare, so they may end.
        NodeRemoval::Fits => quota_mb as f64,
        NodeRemoval::Scales(factor) => (quota_mb as f64 * factor).round(),
    };
    if smaller_mb >= allowed_mb.min(held_mb) {
        outlook.with_one_fewer = Some(today);
    } else if curve.points.first().is_some_and(|point| point.mb as f64 <= smaller_mb) {
        outlook.with_one_fewer = Some(curve.hit_ratio_at(smaller_mb as u64).min(today));
    } else {
        outlook.note = Some("With one node fewer it would be too small to predict.".to_owned());
    }
    outlook
}

/// How many buckets would `verb`, and of how many that is not known.
fn effect(
    buckets: &[BucketOutlook],
    verb: &str,
    ratio: fn(&BucketOutlook) -> Option<f64>,
) -> String {
    let changes: Vec<f64> =
        buckets.iter().filter_map(|it| Some(ratio(it)? - it.hit_ratio?)).collect();
    let changed: usize = changes.iter().filter(|change| change.abs() >= NOTICEABLE).count();
    let known: String = match changed {
        _ if buckets.is_empty() => return "The cluster has no buckets.".to_owned(),
        _ if changes.is_empty() => return "No bucket's hit ratio can be predicted.".to_owned(),
        0 => format!("The hit ratio of {} would stay as it is.", plural(changes.len(), "bucket")),
        _ => format!("The hit ratio of {} would {verb}.", plural(changed, "bucket")),
    };
    match buckets.len() - changes.len() {
        0 => known,
        unknown => format!("{known} That of {} cannot be predicted.", plural(unknown, "other")),
    }
}

pub fn cluster_outlook(
    cluster: String,
    memory: &ClusterMemory,
    trend: MemoryTrend,
    buckets: Vec<PlannedBucket>,
) -> ClusterOutlook {
    let scaling: Option<(f64, NodeRemoval)> = scaling(memory);
    let mut buckets: Vec<BucketOutlook> =
        buckets.into_iter().map(|bucket| predict(bucket, memory.evicts, scaling)).collect();
    buckets.sort_by(|a, b| a.bucket.cmp(&b.bucket));
    let node_mb: Option<u64> =
        memory.capacity.and_then(|bytes| (bytes as u64 / MB).checked_div(memory.nodes.into()));
    let (one_more, one_fewer): (String, String) = match scaling.zip(node_mb) {
        None if memory.nodes == 0 => {
            ("There is no node to take the size from.".to_owned(), "No node can go.".to_owned())
        }
        None => {
            let why = "That cannot be told, as a node does not tell how much memory it uses.";
            (why.to_owned(), why.to_owned())
        }
        Some(((_, removal), node_mb)) => {
            let gain: String = effect(&buckets, "rise", |it| it.with_one_more);
            let loss: String = effect(&buckets, "fall", |it| it.with_one_fewer);
            let fewer: String = match removal {
                NodeRemoval::Unknown(why) => why.to_owned(),
                NodeRemoval::Fits => format!("The data would still fit on the other nodes. {loss}"),
                NodeRemoval::Scales(_) => {
                    format!("The data would not fit on the other nodes. {loss}")
                }
            };
            (format!("One more node would add {}. {gain}", megabytes(node_mb)), fewer)
        }
    };
    let (nodes, assumption) = (memory.nodes, ASSUMPTION.to_owned());
    ClusterOutlook { cluster, trend, nodes, node_mb, one_more, one_fewer, assumption, buckets }
}

#[cfg(test)]
mod tests {
    use chrono::DateTime;

    use super::{super::trend::memory_trend, *};
    use crate::sharing::curve::MissPoint;

    /// Its quota is 100 MB, at which it hits half. Each 5 MB are worth a point.
    fn bucket(name: &str, held_mb: u64) -> PlannedBucket {
        let point = |mb| MissPoint { mb, misses_per_second: 70.0 - mb as f64 / 5.0, settled: true };
        let points = [25, 100, 300].map(point).into();
        let curve =
            MissCurve { points, present_misses: 50.0, gets_per_second: 100.0, hit_ratio: 0.5 };
        let (name, tenant, curve) = (name.to_owned(), String::new(), Some(curve));
        PlannedBucket { name, tenant, quota_mb: 100, borrowed_mb: 0, bytes: held_mb * MB, curve }
    }

    /// Of nodes of 100 MB, with each bucket's percentages for one more and one fewer.
    fn outlook(nodes: u32, used_mb: u64) -> (ClusterOutlook, Vec<[Option<u64>; 2]>) {
        let capacity = Some(f64::from(nodes) * 100.0 * MB as f64);
        let used = Some((used_mb * MB) as f64);
        let memory = ClusterMemory { nodes, capacity, used, ..ClusterMemory::default() };
        let idle = PlannedBucket { curve: None, ..bucket("idle", 0) };
        let buckets = vec![bucket("small", 30), bucket("full", 100), idle];
        let trend = memory_trend(&memory, None, DateTime::UNIX_EPOCH);
        let outlook = cluster_outlook(String::new(), &memory, trend, buckets);
        let percent = |ratio: Option<f64>| ratio.map(|ratio| (ratio * 100.0).round() as u64);
        let both = |it: &BucketOutlook| [it.with_one_more, it.with_one_fewer].map(percent);
        let ratios = outlook.buckets.iter().map(both).collect();
        (outlook, ratios)
    }

    #[test]
    fn only_a_bucket_that_evicts_gains_and_only_one_that_is_cut_loses() {
        let (outlook, ratios) = outlook(2, 130);
        assert_eq!(ratios, [[Some(60), Some(40)], [None, None], [Some(50), Some(50)]]);
        assert_eq!(
            outlook.one_more,
            "One more node would add 100 MB. The hit ratio of 1 bucket would rise. That of 1 other cannot be predicted."
        );
    }

    #[test]
    fn one_fewer_changes_nothing_while_the_data_fits_and_the_last_cannot_go() {
        assert_eq!(outlook(4, 130).1[0], [Some(55), Some(50)]);
        let (last, ratios) = outlook(1, 50);
        assert_eq!(last.one_fewer, "The last node cannot go.");
        assert_eq!(ratios[0], [Some(70), None]);
        assert_eq!(outlook(0, 0).1[0], [None, None]);
    }
}
