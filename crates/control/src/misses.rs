//! The causes of a bucket's misses, its families of keys, and why a hit ratio fell.

use std::ops::Range;

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_insight::{
    families::{ByFamily, causes_of, describe_families},
    patterns::parse_patterns,
    sums::{FamilySums, WHOLE_BUCKET},
};
use memdeck_model::{
    events::{AuditEvent, EventFilter, FieldChange},
    misses::{Explanation, Families, FamilyPatterns, MissCause, MissCauses},
    names::BucketId,
    people::Permission,
    stats::{Subject, Window},
};
use memdeck_store::{
    Db, Result, Store, buckets, clusters,
    event_search::{self, EventScope},
    families::{self, FamilyScope},
    history::{
        SampleKind, subjects,
        tiers::{LAST_TIME, time},
    },
    nodes, tenants,
};
use memdeck_telemetry::insight::causes::explaining::explain;

use crate::access::actor::Actor;

/// Events from this long before a fall are named with it.
const EVENTS_BEFORE: TimeDelta = TimeDelta::minutes(5);
/// How many events are read, and how many of those are named.
const MAX_EVENTS: (usize, usize) = (200, 8);

pub struct MissService {
    /// For changes, and for reading the history.
    pub(crate) store: Store,
    pub(crate) history: Store,
}

/// A window's end is rounded up, so that it takes in the second that it falls in.
fn times_of(window: Window) -> Range<i64> {
    let until: DateTime<Utc> = window.until.unwrap_or_else(Utc::now);
    let end: i64 = until.timestamp().clamp(0, LAST_TIME);
    end - i64::from(window.range.seconds())..end + i64::from(until.timestamp_subsec_millis() > 0)
}

/// The kinds of event that can be behind a cause.
fn kinds_behind(cause: MissCause) -> &'static [&'static str] {
    match cause {
        MissCause::Flushed => {
            &["bucket.flushed", "tenant.flushed", "application.flushed", "node.flushed"]
        }
        MissCause::NodeLost => &[
            "node.failed_over",
            "node.restarted",
            "node.removed",
            "node.fenced",
            "cluster.keys_lost",
            "operation.keys_lost",
        ],
        MissCause::EvictedByNode => {
            &["node.removed", "node.changed", "node.failed_over", "node.maintenance_began"]
        }
        MissCause::EvictedByQuota | MissCause::Refused | MissCause::Expired => &["bucket.changed"],
        MissCause::Deleted | MissCause::NeverStored | MissCause::Unknown => &[],
    }
}

/// A change of a bucket counts only if it is of a setting that bears on the cause.
fn can_be_behind(cause: MissCause, event: &AuditEvent) -> bool {
    let settings: &[&str] = match cause {
        MissCause::Expired => &["TTL"],
        MissCause::EvictedByQuota => &["quota", "copies"],
        _ => &["quota", "largest value", "mode", "a second"],
    };
    let bears = |change: &FieldChange| settings.iter().any(|it| change.field.contains(it));
    kinds_behind(cause).contains(&event.kind.as_str())
        && (event.kind != "bucket.changed" || event.changes.iter().any(bears))
}

/// The bucket's sampled families, its counted total, and the time that both are of.
async fn traffic(
    db: &mut Db,
    actor: &Actor,
    bucket: BucketId,
    window: Window,
) -> Result<(ByFamily<FamilySums>, FamilySums, Range<i64>)> {
    let (times, _) = families::stored_span(times_of(window), Utc::now().timestamp());
    let scope = FamilyScope { buckets: vec![bucket.0], tenant: actor.tenant_id() };
    let mut found =
        families::traffic(db, &scope, &times).await?.remove(&bucket).unwrap_or_default();
    let counted: FamilySums = found.remove(WHOLE_BUCKET).unwrap_or_default();
    Ok((found, counted, times))
}

impl MissService {
    pub async fn causes(&self, actor: &Actor, name: &str, window: Window) -> Result<MissCauses> {
        let mut db = actor.read(&self.history, Permission::ViewBuckets).await?;
        let bucket: BucketId = buckets::find(&mut db, actor.tenant_id(), name).await?.id;
        let (found, counted, times) = traffic(&mut db, actor, bucket, window).await?;
        Ok(MissCauses {
            items: causes_of(&found, counted.misses),
            next: None,
            gets: counted.gets() as u64,
            misses: counted.misses as u64,
            from: time(times.start),
            to: time(times.end),
        })
    }

    pub async fn families(&self, actor: &Actor, name: &str, window: Window) -> Result<Families> {
        let mut db = actor.read(&self.history, Permission::ViewBuckets).await?;
        let bucket: BucketId = buckets::find(&mut db, actor.tenant_id(), name).await?.id;
        let (found, _, times) = traffic(&mut db, actor, bucket, window).await?;
        let (swept_at, memory) = families::memory(&mut db, bucket).await?.unzip();
        let items =
            describe_families(&found, memory.as_ref(), &patterns_of(&mut db, bucket).await?);
        Ok(Families { items, next: None, from: time(times.start), to: time(times.end), swept_at })
    }

    pub async fn patterns(&self, actor: &Actor, name: &str) -> Result<FamilyPatterns> {
        let mut db = actor.read(&self.store, Permission::ViewBuckets).await?;
        let bucket: BucketId = buckets::find(&mut db, actor.tenant_id(), name).await?.id;
        Ok(FamilyPatterns { patterns: patterns_of(&mut db, bucket).await? })
    }

    /// Patterns that merge families apply to the past too. Those that split one apply from now on.
    pub async fn set_patterns(
        &self,
        actor: &Actor,
        name: &str,
        new: FamilyPatterns,
    ) -> Result<FamilyPatterns> {
        let mut change = actor.change(&self.store, Permission::ManageBuckets).await?;
        let bucket = buckets::find(change.db(), actor.tenant_id(), name).await?;
        let patterns: Vec<String> = parse_patterns(&new.patterns)?;
        if patterns != patterns_of(change.db(), bucket.id).await? {
            families::set_patterns(change.db(), bucket.id, &patterns).await?;
            let message = format!("Changed the families of the bucket {}.", bucket.name);
            change.log(buckets::event("bucket.families_changed", &bucket, message)).await?;
        }
        change.commit().await.map(|()| FamilyPatterns { patterns })
    }

    /// That of a cluster or a node is of the cluster's buckets, and so not of direct clients.
    pub async fn explain(
        &self,
        actor: &Actor,
        subject: &Subject,
        window: Window,
    ) -> Result<Explanation> {
        let is_of_servers: bool = matches!(subject, Subject::Cluster(_) | Subject::Node(_));
        let needed = if is_of_servers { Permission::View } else { Permission::ViewBuckets };
        let db: &mut Db = &mut *actor.read(&self.history, needed).await?;
        let tenant: Option<i64> = actor.tenant_id();
        let buckets: Vec<i64> = match subject {
            Subject::Bucket(name) => vec![buckets::find(db, tenant, name).await?.id.0],
            Subject::Cluster(name) => {
                let cluster = clusters::id_of(db, name).await?;
                clusters::bucket_ids(db, cluster).await?
            }
            Subject::Node(id) => {
                let cluster = nodes::find(db, *id).await?.cluster_id;
                clusters::bucket_ids(db, cluster).await?
            }
            Subject::Tenant(name) => {
                tenants::find_for(db, actor.tenant(), name).await?;
                buckets::ids_of_tenant(db, name).await?
            }
            Subject::Application(name) => {
                subjects::of_application(db, name, tenant, SampleKind::Bucket).await?.0
            }
        };
        let mut explanation =
            explain(db, &FamilyScope { buckets, tenant }, times_of(window)).await?;
        add_events(db, actor, &mut explanation).await?;
        Ok(explanation)
    }
}

async fn patterns_of(db: &mut Db, bucket: BucketId) -> Result<Vec<String>> {
    Ok(families::patterns(db, Some(&[bucket.0])).await?.remove(&bucket).unwrap_or_default())
}

/// Those of the bucket and of its cluster's nodes that `actor` may see. The last that can be behind
/// the cause goes into the summary.
async fn add_events(db: &mut Db, actor: &Actor, explanation: &mut Explanation) -> Result<()> {
    let (Some(fell_at), Some(name)) = (explanation.fell_at, &explanation.bucket) else {
        return Ok(());
    };
    let cluster: String = buckets::find(db, actor.tenant_id(), name).await?.cluster;
    let scope = EventScope { tenant: actor.tenant_id(), is_sensitive: false };
    let (since, until) = (Some(fell_at - EVENTS_BEFORE), Some(explanation.to));
    let of_bucket =
        EventFilter { bucket: Some(name.clone()), since, until, ..EventFilter::default() };
    let of_nodes = EventFilter {
        cluster: Some(cluster),
        kind: Some("node".to_owned()),
        bucket: None,
        ..of_bucket.clone()
    };
    let mut events: Vec<AuditEvent> = Vec::new();
    for filter in [of_bucket, of_nodes] {
        events.extend(event_search::search(db, scope, &filter, i64::MAX, MAX_EVENTS.0).await?);
    }
    events.retain(|event| !event.kind.starts_with("alert."));
    events.sort_by_key(|event| ((event.at - fell_at).abs(), event.id));
    events.dedup_by_key(|event| event.id);
    let cause: MissCause = explanation.cause.unwrap_or(MissCause::Unknown);
    if let Some(event) = events.iter().find(|event| can_be_behind(cause, event)) {
        let at = event.at.format("%H:%M UTC");
        explanation.summary = format!("{} At {at}: {}", explanation.summary, event.message);
    }
    events.truncate(MAX_EVENTS.1);
    events.sort_by_key(|event| std::cmp::Reverse(event.id));
    explanation.events = events;
    Ok(())
}
