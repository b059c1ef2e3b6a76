//! `memdeck cluster memory`: a cluster's loans, or the quotas that would miss less.

use memdeck_model::{
    format::{bytes, megabytes, or_unknown, percent, plural, rate},
    sharing::{BucketMemory, MemorySharing, ProposedQuota},
};

use crate::{
    failure::{Exit, Result},
    print,
    session::{ApiSession, typed},
};

/// `cluster` is the cluster's path.
pub(crate) fn run(session: &ApiSession, cluster: &str, applies: bool) -> Result {
    let answer = session.get(&format!("{cluster}/memory-sharing"))?;
    let sharing: MemorySharing = typed(&answer)?;
    if !applies {
        return if session.json { print::json(&answer) } else { show(&sharing) };
    }
    let Some(proposal) = &sharing.proposal else {
        let shares: &str = if sharing.share_memory { "The cluster shares memory. " } else { "" };
        let message = format!("There is no proposal to apply. {shares}{}", sharing.summary);
        return Err(Exit::Failed.because(message));
    };
    let answer = session.post(&format!("{cluster}/quotas"), proposal.changes())?;
    if !session.json {
        show(&sharing)?;
    }
    session.done(
        &answer,
        &format!("Changed the quotas of {}.", plural(proposal.items.len(), "bucket")),
    )
}

fn show(sharing: &MemorySharing) -> Result {
    print::line(&sharing.summary)?;
    if let Some(proposal) = &sharing.proposal {
        let row = |it: &ProposedQuota| {
            let [from, to] = [it.from_mb, it.to_mb].map(megabytes);
            [it.bucket.clone(), from, to, percent(it.hit_ratio), percent(it.predicted_hit_ratio)]
        };
        let headings = ["BUCKET", "QUOTA", "PROPOSED", "HIT RATIO", "PREDICTED"];
        print::table(headings, proposal.items.iter().map(row))
    } else if sharing.share_memory {
        let row = |it: &BucketMemory| {
            [
                it.bucket.clone(),
                megabytes(it.quota_mb),
                bytes(it.bytes),
                megabytes(it.loan.borrowed_mb),
                megabytes(it.loan.lent_mb),
                or_unknown(it.hit_ratio, percent),
                or_unknown(it.hit_ratio_at_quota, percent),
                or_unknown(it.misses_saved_per_second, rate),
            ]
        };
        let headings = [
            "BUCKET",
            "QUOTA",
            "HOLDS",
            "BORROWED",
            "LENT",
            "HIT RATIO",
            "AT QUOTA",
            "MISSES SAVED",
        ];
        print::table(headings, sharing.items.iter().map(row))
    } else {
        Ok(())
    }
}
