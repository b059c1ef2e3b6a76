//! Reading the log.
//!
//! A name in a filter means the bucket, tenant or cluster that has it now. If none does, it means
//! all that ever had it.

use chrono::{DateTime, Utc};
use memdeck_model::events::{AuditEvent, EventFilter};
use sqlx::FromRow;

use crate::{Db, Result, sql};

/// Holds for an event whose `subject` is a bucket's name.
macro_rules! names_bucket {
    () => {
        "(bucket_ids is not null and split_part(kind, '.', 1)
            not in ('tenant', 'application', 'cluster', 'node', 'operation'))"
    };
}

/// A subject (`$9`) admits what was logged under the name, less the events of its earlier holders,
/// and what belongs to its present holders (`$10` to `$12`) under another subject.
const SEARCH: &str = concat!(
    "select to_jsonb(found) from (select id, at, actor, kind, severity, cluster, subject,
            message, changes, case when $4 then source end as source,
            (select name from buckets b where ", names_bucket!(), " and b.id = bucket_ids[1]
                and b.tenant_id = coalesce($3::bigint, b.tenant_id)) as bucket
     from events where id < $1 and ($3 is null or tenant_id = $3)
        and ($4 or split_part(kind, '.', 1) not in ('user', 'token'))
        and ($5::text is null or cluster is null or cluster_id = $6 or $6 is null and cluster = $5)
        and ($7::text is null or $8::bigint is not null and bucket_ids @> array[$8]
            or $8 is null and subject = $7 and ", names_bucket!(), ")
        and ($9::text is null or subject = $9
                and ($10::bigint is null or not ", names_bucket!(), ")
                and ($11::bigint is null or split_part(kind, '.', 1) <> 'tenant')
                and ($12::bigint is null or cluster_id = $12 or (split_part(kind, '.', 1) = 'cluster'
                    or bucket_ids is null and split_part(kind, '.', 1) = 'key' and cluster = subject)
                    is not true)
            or $10 is not null and bucket_ids @> array[$10]
            or split_part(kind, '.', 1) = 'tenant' and tenant_id = $11)
        and ($13::text is null or $13 in (kind, split_part(kind, '.', 1)))
        and ($14::text is null or strpos(lower(concat_ws(' ', kind, message, actor,
            case when $4 then source end,
            jsonb_path_query_array(changes, '$[*].* ? (@ != null)'))), lower($14)) > 0)
        and ($15::timestamptz is null or at >= $15) and ($16::timestamptz is null or at < $16)
     order by id desc limit $2) as found order by id desc"
);

/// What may be read of the log.
#[derive(Clone, Copy)]
pub struct EventScope {
    /// None is the events of all tenants, and of none.
    pub tenant: Option<i64>,
    /// Whether it includes the events about users and tokens, and source addresses.
    pub is_sensitive: bool,
}

/// The ids of what has one name now.
#[derive(Default, FromRow)]
struct NameHolders {
    bucket: Option<i64>,
    tenant: Option<i64>,
    cluster: Option<i64>,
}

async fn holders(db: &mut Db, tenant: Option<i64>, name: &Option<String>) -> Result<NameHolders> {
    let Some(name) = name else { return Ok(NameHolders::default()) };
    const SQL: &str = "
        select (select id from buckets where name = $1 and ($2::bigint is null
            or tenant_id = $2)) as bucket,
            (select id from tenants where name = $1 and ($2::bigint is null or id = $2)) as tenant,
            (select id from clusters where name = $1) as cluster";
    sql!(SQL, name, tenant).one(db).await
}

/// Postgres refuses times far in the past.
fn within_range(at: DateTime<Utc>) -> DateTime<Utc> {
    at.max(DateTime::UNIX_EPOCH)
}

/// Up to `limit` events with ids below `before`, newest first.
pub async fn search(
    db: &mut Db,
    EventScope { tenant, is_sensitive }: EventScope,
    filter: &EventFilter,
    before: i64,
    limit: usize,
) -> Result<Vec<AuditEvent>> {
    let cluster: Option<i64> = holders(db, tenant, &filter.cluster).await?.cluster;
    let bucket: Option<i64> = holders(db, tenant, &filter.bucket).await?.bucket;
    let subject: NameHolders = holders(db, tenant, &filter.subject).await?;
    let query = sql!(
        SEARCH,
        before,
        limit as i64,
        tenant,
        is_sensitive,
        &filter.cluster,
        cluster,
        &filter.bucket,
        bucket,
        &filter.subject,
        subject.bucket,
        subject.tenant,
        subject.cluster,
        &filter.kind,
        &filter.search,
        filter.since.map(within_range),
        filter.until.map(within_range)
    );
    // The best index depends on which filters are given, and on how busy the subject is.
    query.planned_anew().objects(db).await
}
