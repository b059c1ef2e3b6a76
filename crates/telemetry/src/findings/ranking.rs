//! Makes findings, and ranks those of a cluster.

use chrono::{DateTime, Utc};
use memdeck_model::{
    events::Severity,
    findings::{Finding, FindingKind},
};

pub(crate) const MAX_OF_A_KIND: usize = 10;
/// Connections are near their limit from this share of it.
pub(crate) const NEAR_LIMIT: f64 = 0.8;

/// A finding, and how it ranks among those of its kind.
pub(crate) type Ranked = (f64, Finding);

/// One that names nothing yet, and has no time.
pub(crate) fn finding(kind: FindingKind, severity: Severity, words: [String; 3]) -> Finding {
    let [title, evidence, next_step] = words;
    let (node, host, bucket, key, quota_mb, since) = Default::default();
    Finding {
        kind,
        severity,
        title,
        evidence,
        next_step,
        node,
        host,
        bucket,
        key,
        quota_mb,
        since,
        until: None,
    }
}

/// The worst of each kind, warnings first. Those that were found `before` keep their time.
pub fn shortlist(mut found: Vec<Ranked>, before: &[Finding], now: DateTime<Utc>) -> Vec<Finding> {
    found.sort_by(|(a_weight, a), (b_weight, b)| {
        let rank = |it: &Finding| (it.severity == Severity::Info, it.kind as u8);
        rank(a).cmp(&rank(b)).then(b_weight.total_cmp(a_weight))
    });
    let mut list: Vec<Finding> = Vec::new();
    for (_, new) in found {
        if list.iter().filter(|listed| listed.kind == new.kind).count() < MAX_OF_A_KIND {
            let is_same = |old: &&Finding| {
                (old.kind, old.node, old.host, &old.bucket, &old.key)
                    == (new.kind, new.node, new.host, &new.bucket, &new.key)
            };
            let since = before.iter().find(is_same).map_or(now, |old| old.since);
            list.push(Finding { since, ..new });
        }
    }
    list
}
