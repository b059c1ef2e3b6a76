//! `memdeck cluster memory`: a cluster's loans, or the quotas that would miss less.

use memdeck_model::{
    format::{bytes, megabytes, or_unknown, percent, plural, rate},
    sharing::{BucketMemory, MemorySharing, ProposedQuota},
};

use crate::{
    failure::{Exit, Result},
    print::{self, columns},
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
    let done = format!("Changed the quotas of {}.", plural(proposal.items.len(), "bucket"));
    session.done(&answer, &done)
}

fn show(sharing: &MemorySharing) -> Result {
    print::line(&sharing.summary)?;
    if let Some(proposal) = &sharing.proposal {
        let columns = columns! { |it: &ProposedQuota|
            "BUCKET" => it.bucket,
            "QUOTA" => megabytes(it.from_mb),
            "PROPOSED" => megabytes(it.to_mb),
            "HIT RATIO" => percent(it.hit_ratio),
            "PREDICTED" => percent(it.predicted_hit_ratio),
        };
        print::table(&proposal.items, columns)
    } else if sharing.share_memory {
        let columns = columns! { |it: &BucketMemory|
            "BUCKET" => it.bucket,
            "QUOTA" => megabytes(it.quota_mb),
            "HOLDS" => bytes(it.bytes),
            "BORROWED" => megabytes(it.loan.borrowed_mb),
            "LENT" => megabytes(it.loan.lent_mb),
            "HIT RATIO" => or_unknown(it.hit_ratio, percent),
            "AT QUOTA" => or_unknown(it.hit_ratio_at_quota, percent),
            "MISSES SAVED" => or_unknown(it.misses_saved_per_second, rate),
        };
        print::table(&sharing.items, columns)
    } else {
        Ok(())
    }
}
