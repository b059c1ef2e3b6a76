//! Reading the log.
//!
//! A name in a filter means the bucket, tenant or cluster that has it now. If none does, it means
//! all that ever had it.

use chrono::{DateTime, Utc};
use memdeck_model::{
    events::{AuditEvent, EventFilter, FieldChange, Severity},
    page::{Page, PageRequest},
};
use sqlx::{FromRow, PgConnection, Postgres, QueryBuilder};

use crate::{Actor, Control, Result, access::Permission, store::OrProblem};

/// Holds for an event whose `subject` is a bucket's name.
const NAMES_BUCKET: &str = "(bucket_ids is not null
    and split_part(kind, '.', 1) not in ('tenant', 'application', 'cluster', 'node', 'operation'))";
const NAMES_TENANT: &str = "split_part(kind, '.', 1) = 'tenant'";
const NAMES_CLUSTER: &str = "(split_part(kind, '.', 1) = 'cluster'
    or (bucket_ids is null and split_part(kind, '.', 1) = 'key' and cluster = subject))";

#[derive(FromRow)]
struct EventRow {
    id: i64,
    at: DateTime<Utc>,
    actor: Option<String>,
    kind: String,
    #[sqlx(try_from = "String")]
    severity: Severity,
    cluster: Option<String>,
    subject: String,
    bucket: Option<String>,
    message: String,
    source: Option<String>,
    #[sqlx(json)]
    changes: Vec<FieldChange>,
}

impl From<EventRow> for AuditEvent {
    fn from(row: EventRow) -> Self {
        Self {
            id: row.id,
            at: row.at,
            actor: row.actor,
            kind: row.kind,
            severity: row.severity,
            cluster: row.cluster,
            subject: row.subject,
            bucket: row.bucket,
            message: row.message,
            source: row.source,
            changes: row.changes,
        }
    }
}

/// The ids of what has one name now.
#[derive(FromRow)]
struct Named {
    bucket: Option<i64>,
    tenant: Option<i64>,
    cluster: Option<i64>,
}

async fn named(db: &mut PgConnection, actor: &Actor, name: &str) -> Result<Named> {
    let query = sqlx::query_as(
        "select (select id from buckets where name = $1 and ($2::bigint is null or tenant_id = $2)) as bucket,
                (select id from tenants where name = $1 and ($2::bigint is null or id = $2)) as tenant,
                (select id from clusters where name = $1) as cluster",
    );
    query.bind(name).bind(actor.tenant_id()).fetch_one(db).await.or_problem()
}

/// Admits what was logged under the name, less the events of its earlier holders, and what belongs
/// to its present holder under another subject.
fn push_subject(sql: &mut QueryBuilder<Postgres>, subject: &str, now: &Named) {
    sql.push(" and (subject = ").push_bind(subject);
    if now.bucket.is_some() {
        sql.push(format!(" and not {NAMES_BUCKET}"));
    }
    if now.tenant.is_some() {
        sql.push(format!(" and not {NAMES_TENANT}"));
    }
    if let Some(id) = now.cluster {
        sql.push(format!(" and ({NAMES_CLUSTER} is not true or cluster_id = "));
        sql.push_bind(id).push(")");
    }
    if let Some(id) = now.bucket {
        sql.push(" or bucket_ids @> ").push_bind(vec![id]);
    }
    if let Some(id) = now.tenant {
        sql.push(format!(" or {NAMES_TENANT} and tenant_id = ")).push_bind(id);
    }
    sql.push(")");
}

async fn push_names(
    sql: &mut QueryBuilder<Postgres>,
    db: &mut PgConnection,
    actor: &Actor,
    filter: &EventFilter,
) -> Result<()> {
    if let Some(name) = &filter.cluster {
        let id: Option<i64> = named(db, actor, name).await?.cluster;
        sql.push(" and (cluster is null or ");
        match id {
            Some(id) => sql.push("cluster_id = ").push_bind(id).push(")"),
            None => sql.push("cluster = ").push_bind(name).push(")"),
        };
    }
    if let Some(name) = &filter.bucket {
        let id: Option<i64> = named(db, actor, name).await?.bucket;
        match id {
            Some(id) => sql.push(" and bucket_ids @> ").push_bind(vec![id]),
            None => sql.push(format!(" and {NAMES_BUCKET} and subject = ")).push_bind(name),
        };
    }
    if let Some(name) = &filter.subject {
        let now: Named = named(db, actor, name).await?;
        push_subject(sql, name, &now);
    }
    Ok(())
}

impl Control {
    /// Events, newest first.
    pub async fn events(
        &self,
        actor: &Actor,
        filter: &EventFilter,
        page: &PageRequest,
    ) -> Result<Page<AuditEvent>> {
        actor.require(Permission::ViewBuckets)?;
        let before = page.below_id()?;
        let events = self.select_events(actor, filter, before, page.size() + 1).await?;
        Ok(page.close(events, |event| event.id.to_string()))
    }

    /// Events about users and tokens, and all source addresses, are for admins alone.
    pub(super) async fn select_events(
        &self,
        actor: &Actor,
        filter: &EventFilter,
        before: i64,
        limit: usize,
    ) -> Result<Vec<AuditEvent>> {
        let mut db = self.read_with(actor, Permission::ViewBuckets).await?;
        let is_admin: bool = actor.may(Permission::Administer);
        let source: &str = if is_admin { "source" } else { "null::text" };
        let mut sql: QueryBuilder<Postgres> = QueryBuilder::new(format!(
            "select id, at, actor, kind, severity, cluster, subject, message, changes, {source} as source,
                    (select name from buckets b where {NAMES_BUCKET} and b.id = bucket_ids[1]
                                                  and b.tenant_id = coalesce("
        ));
        sql.push_bind(actor.tenant_id()).push(", b.tenant_id)) as bucket from events where id < ");
        sql.push_bind(before);
        if let Some(tenant) = actor.tenant_id() {
            sql.push(" and tenant_id = ").push_bind(tenant);
        }
        if !is_admin {
            sql.push(" and split_part(kind, '.', 1) not in ('user', 'token')");
        }
        push_names(&mut sql, &mut db, actor, filter).await?;
        if let Some(kind) = &filter.kind {
            sql.push(" and ").push_bind(kind).push(" in (kind, split_part(kind, '.', 1))");
        }
        if let Some(text) = &filter.search {
            sql.push(format!(
                " and strpos(lower(concat_ws(' ', kind, message, actor, {source},
                      jsonb_path_query_array(changes, '$[*].* ? (@ != null)'))), lower("
            ));
            sql.push_bind(text).push(")) > 0");
        }
        if let Some(since) = filter.since {
            sql.push(" and at >= ").push_bind(storable(since));
        }
        if let Some(until) = filter.until {
            sql.push(" and at < ").push_bind(storable(until));
        }
        sql.push(" order by id desc limit ").push_bind(limit as i64);
        // Planned anew each time: the best index depends on how busy the subject is.
        let query = sql.build_query_as::<EventRow>().persistent(false);
        let rows: Vec<EventRow> = query.fetch_all(&mut *db).await.or_problem()?;
        Ok(rows.into_iter().map(AuditEvent::from).collect())
    }
}

/// Postgres refuses times far in the past.
fn storable(at: DateTime<Utc>) -> DateTime<Utc> {
    at.max(DateTime::UNIX_EPOCH)
}
