//! Tells new alerts about a low hit ratio why it fell. It is a worker of its own, on the history's
//! connections, so that a slow or failing explanation holds up no alert past
//! [`MAX_WAIT`](alert_explanations::MAX_WAIT).

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use chrono::Utc;
use memdeck_model::misses::Explanation;
use memdeck_store::{
    Db, Result, Store,
    alert_explanations::{self, UnexplainedAlert},
    families::FamilyScope,
};

use super::thresholds::WINDOW_SECONDS;
use crate::insight::causes::explaining::explain;

/// A ratio takes time to reach a threshold. The stretch leaves at least this long for that.
const LEAST_LEAD_SECONDS: i64 = 60;
/// A step takes no further alert after this, so that many slow ones do not stall the worker.
const MAX_STEP: Duration = Duration::from_secs(5);

/// From before the fall that has lasted `for_seconds` until `now`.
fn stretch(fired_at: i64, for_seconds: i64, now: i64) -> Range<i64> {
    let crossed_at: i64 = fired_at - for_seconds - i64::from(WINDOW_SECONDS);
    crossed_at - for_seconds.max(LEAST_LEAD_SECONDS)..now.max(fired_at)
}

/// A worker's step. One alert that cannot be explained does not keep the others from it.
pub(crate) async fn explain_new(store: &Store) -> Result<()> {
    let (mut db, mut last, mut outcome) = (store.connect().await?, 0, Ok(()));
    let began: Instant = Instant::now();
    while began.elapsed() < MAX_STEP
        && let Some(alert) = alert_explanations::next(&mut db, last).await?
    {
        last = alert.id;
        outcome = outcome.and(explain_one(&mut db, alert).await);
        store.announce();
    }
    outcome
}

async fn explain_one(db: &mut Db, alert: UnexplainedAlert) -> Result<()> {
    let UnexplainedAlert { id, fired_at, for_seconds, buckets, is_overdue } = alert;
    let times: Range<i64> =
        stretch(fired_at.timestamp(), for_seconds.into(), Utc::now().timestamp());
    let explanation: Explanation =
        explain(db, &FamilyScope { buckets, tenant: None }, times).await?;
    // The causes are a few seconds behind the figures that the rule has seen.
    alert_explanations::set(db, id, &explanation, explanation.cause.is_some() || is_overdue).await
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_stretch_begins_well_before_the_threshold_was_crossed() {
        assert_eq!(super::stretch(10_000, 0, 10_002), 9925..10_002);
        assert_eq!(super::stretch(10_000, 900, 9000), 8185..10_000);
    }
}
