//! The alerts about a low hit ratio that wait to be told why it fell.

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::misses::Explanation;
use sqlx::FromRow;

use crate::{Db, Result, sql};

/// An alert's first message waits at most so long for its explanation.
pub const MAX_WAIT: Duration = Duration::from_secs(5);
/// One that has none by then stays without.
const GIVE_UP_AFTER: Duration = Duration::from_secs(60);

#[derive(FromRow)]
pub struct UnexplainedAlert {
    pub id: i64,
    pub fired_at: DateTime<Utc>,
    /// How long the trouble had lasted by then.
    pub for_seconds: i32,
    /// Its subject's. A node has those of its cluster.
    pub buckets: Vec<i64>,
    /// Whether its first message waits no longer.
    pub is_overdue: bool,
}

/// One of them, whose id is `above` one.
pub async fn next(db: &mut Db, above: i64) -> Result<Option<UnexplainedAlert>> {
    const SQL: &str = "
        select a.id, fired_at, for_seconds, fired_at <= now() - $2::interval as is_overdue,
            array(select b.id from buckets b where case subject_kind
                      when 'bucket' then b.id = subject_id
                      when 'cluster' then b.cluster_id = subject_id
                      else b.cluster_id = (select n.cluster_id from nodes n where n.id::text = a.subject)
                  end) as buckets
        from alerts a join alert_rules r on r.id = rule_id
        where resolved_at is null and explaining and a.id > $1 and fired_at > now() - $3::interval
        order by a.id limit 1";
    sql!(SQL, above, MAX_WAIT, GIVE_UP_AFTER).optional(db).await
}

/// Until it `is_final`, the alert is asked about again.
pub async fn set(db: &mut Db, id: i64, explanation: &Explanation, is_final: bool) -> Result<()> {
    const SQL: &str = "
        update alerts set explanation = $2, explained_from = $3, explained_to = $4, explaining = not $5
        where id = $1";
    let Explanation { summary, from, to, .. } = explanation;
    sql!(SQL, id, summary, from, to, is_final).execute(db).await
}
