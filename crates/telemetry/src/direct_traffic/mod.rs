//! Measures what reaches each adopting bucket's old servers from anyone but Memdeck, and warns of
//! direct writes that a take-over would miss. All of it is in memory, and begins afresh with each
//! leader.

mod arithmetic;
mod servers;
#[cfg(test)]
mod tests;

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use chrono::{DateTime, Utc};
use memdeck_distribution::Hub;
use memdeck_model::{
    adoption::DirectTraffic,
    events::Severity,
    format::number,
    link::Report,
    names::{BucketId, NodeId},
    routing::{BucketRoute, Snapshot},
    routing_clients::bucket_of_client,
};
use memdeck_node_io::meter::CommandMeters;
use memdeck_store::{Author, Result, Store, buckets, events};
use memdeck_supervisor::lock;

use self::{
    arithmetic::{DirectMeasurement, GatewayHistories, KEPT_SECONDS, measure},
    servers::OldServerReader,
};

const KIND: &str = "bucket.direct_writes";
const QUIET: Duration = Duration::from_secs(600);
const EVENTS_IN_A_STEP: usize = 50;
/// Figures that have not been renewed for so long are unknown.
const FIGURES_LIFE: Duration = Duration::from_secs(5);
/// How long before a step first sees a mirror the last reading without it was taken.
const MIRROR_LEAD_MILLIS: i64 = 2_500;
const MAX_GATEWAY_RUNS: usize = 10_000;

/// The direct traffic of each adopting bucket.
pub struct DirectTrafficBoard {
    hub: Arc<Hub>,
    meters: Arc<CommandMeters>,
    servers: tokio::sync::Mutex<OldServerReader>,
    gateways: Mutex<GatewayHistories>,
    buckets: Mutex<HashMap<BucketId, AdoptingBucket>>,
}

#[derive(Default)]
struct AdoptingBucket {
    measured: Option<(Instant, DirectMeasurement)>,
    /// Since when it has had a mirror, in Unix milliseconds.
    mirrored_since: Option<i64>,
    warned_at: Option<Instant>,
}

impl AdoptingBucket {
    fn measurement(&self) -> Option<DirectMeasurement> {
        self.measured.filter(|(at, _)| at.elapsed() < FIGURES_LIFE).map(|(_, it)| it)
    }

    /// The direct writes a second, if a warning is due. Those from while it was sharing are welcome.
    fn writes_to_warn_of(&self) -> Option<f64> {
        let DirectMeasurement { traffic, since } = self.measurement()?;
        let is_due = since >= self.mirrored_since?
            && traffic.writes_per_second > 0.0
            && self.warned_at.is_none_or(|at| at.elapsed() >= QUIET);
        is_due.then_some(traffic.writes_per_second)
    }
}

/// False for a routing client whose bucket is on none of `nodes`. Applications come and go, and each
/// that is waited for leaves some seconds without a figure.
fn may_use_any(snapshot: &Snapshot, gateway: &str, nodes: &HashSet<NodeId>) -> bool {
    bucket_of_client(gateway).and_then(|id| snapshot.bucket(id)).is_none_or(|bucket| {
        bucket.old_servers.is_some() || snapshot.nodes_of(bucket).any(|id| nodes.contains(&id))
    })
}

impl DirectTrafficBoard {
    pub(crate) fn new(hub: Arc<Hub>, meters: Arc<CommandMeters>) -> Self {
        let (servers, gateways, buckets) = Default::default();
        Self { hub, meters, servers, gateways, buckets }
    }

    /// None unless the bucket adopts, and all its old servers and all gateways have reported for
    /// the last ten seconds or so.
    pub fn of(&self, bucket: BucketId) -> Option<DirectTraffic> {
        Some(lock(&self.buckets).get(&bucket)?.measurement()?.traffic)
    }

    /// Takes a gateway's report, which arrived at `now`. It may have been sent before.
    pub(crate) fn note(&self, report: &Report, now: DateTime<Utc>) {
        if lock(&self.buckets).is_empty() {
            return;
        }
        let (mut gateways, run) = (lock(&self.gateways), (report.gateway.clone(), report.run));
        if gateways.len() < MAX_GATEWAY_RUNS || gateways.contains_key(&run) {
            let history = gateways.entry(run).or_default();
            for second in &report.seconds {
                let age: i64 = (report.sent_at - second.at).num_milliseconds().max(0);
                history.add(second, now.timestamp_millis() - age);
            }
        }
    }

    /// A worker's step, once a second. It does not wait for Postgres.
    pub(crate) async fn refresh(&self) -> Result<()> {
        let (snapshot, mut servers) = (self.hub.snapshot(), self.servers.lock().await);
        servers.read(&snapshot, &self.meters).await;
        let contacts = self.hub.contacts().into_iter().filter(|contact| !contact.stopped);
        let old: HashSet<NodeId> = servers.histories().flat_map(|(_, it)| it.ids.clone()).collect();
        let counts = |id: &String| may_use_any(&snapshot, id, &old);
        let serving: Vec<String> = contacts.map(|it| it.identity.id).filter(counts).collect();
        let now: i64 = Utc::now().timestamp_millis();
        let mut gateways = lock(&self.gateways);
        gateways.retain(|(id, _), it| it.end() > now - 1000 * KEPT_SECONDS as i64 && counts(id));
        let measured: HashMap<NodeId, DirectMeasurement> = (servers.histories())
            .filter_map(|(id, history)| Some((id, measure(history, &gateways, &serving, now)?)))
            .collect();
        drop(gateways);
        self.update(&snapshot, &measured, now);
        Ok(())
    }

    fn update(&self, snapshot: &Snapshot, measured: &HashMap<NodeId, DirectMeasurement>, now: i64) {
        let mut buckets = lock(&self.buckets);
        let mut before = std::mem::take(&mut *buckets);
        for route in &snapshot.buckets {
            let Some(old) = &route.old_servers else { continue };
            let mut bucket: AdoptingBucket = before.remove(&route.id).unwrap_or_default();
            let mut ids: Vec<NodeId> = old.servers.iter().map(|server| server.node.id).collect();
            ids.sort_unstable();
            ids.dedup();
            let all: Option<Vec<DirectMeasurement>> =
                ids.iter().map(|id| measured.get(id).copied()).collect();
            let total = all.and_then(|all| all.into_iter().reduce(sum));
            bucket.measured = total.map(|total| (Instant::now(), total));
            bucket.mirrored_since = (route.mirror.is_some() || !old.decides)
                .then(|| bucket.mirrored_since.unwrap_or(now - MIRROR_LEAD_MILLIS));
            buckets.insert(route.id, bucket);
        }
    }

    /// A worker's step.
    pub(crate) async fn warn(&self, store: &Store) -> Result<()> {
        let snapshot = self.hub.snapshot();
        let adopting = snapshot.buckets.iter().filter(|route| route.old_servers.is_some());
        let due: Vec<(&BucketRoute, f64)> = adopting
            .filter_map(|it| Some((it, lock(&self.buckets).get(&it.id)?.writes_to_warn_of()?)))
            .take(EVENTS_IN_A_STEP)
            .collect();
        for (route, writes) in due {
            let mut db = store.connect().await?;
            let bucket = buckets::find(&mut db, None, &route.name).await?;
            let has_prefix = route.old_servers.as_ref().is_some_and(|it| !it.prefix.is_empty());
            let message = format!(
                "The old servers of the bucket {} get {} writes a second that bypass the gateways. \
                 The bucket does not see those, and can serve stale values. Switch their clients to \
                 the bucket, or go back to sharing.{}",
                bucket.name,
                number(writes),
                if has_prefix {
                    " The figure includes writes to keys without its prefix."
                } else {
                    ""
                }
            );
            let entry = buckets::event(KIND, &bucket, message).severity(Severity::Warning);
            events::record(&mut db, &Author::MEMDECK, entry).await?;
            if let Some(bucket) = lock(&self.buckets).get_mut(&route.id) {
                bucket.warned_at = Some(Instant::now());
            }
        }
        Ok(())
    }
}

fn sum(a: DirectMeasurement, b: DirectMeasurement) -> DirectMeasurement {
    let traffic = DirectTraffic {
        reads_per_second: a.traffic.reads_per_second + b.traffic.reads_per_second,
        writes_per_second: a.traffic.writes_per_second + b.traffic.writes_per_second,
        gateway_ops_per_second: a.traffic.gateway_ops_per_second + b.traffic.gateway_ops_per_second,
    };
    DirectMeasurement { traffic, since: a.since.min(b.since) }
}
