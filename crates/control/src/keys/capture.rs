//! Watches a node for a while: the traffic that goes straight to it, and what it evicts.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use chrono::Utc;
use memdeck_model::{
    key_samples::RequestKind,
    keys::{CAPTURE_SECONDS, Capture, CapturedKey, EvictedKey, KeySpace, key_text},
    names::{BucketId, NodeId},
    people::Permission,
    problem::{Problem, ProblemKind, in_range},
    routing::Snapshot,
    stats::hit_ratio,
};
use memdeck_node_io::{
    admin::{AdminConnection, NODE_WAIT, NodeError, within},
    catalog::{Catalog, KeyOwner},
};
use memdeck_protocol::{admin::watch::WatchLine, keys::StoredKey};
use memdeck_store::Result;
use memdeck_supervisor::lock;
use tokio::{
    sync::watch,
    time::{Instant, interval, sleep},
};
use tokio_util::sync::CancellationToken;

use super::{
    KeyService,
    background::Captures,
    heavy_hitters::{HeavyHitters, Weight},
    scan_problem,
};
use crate::{
    Actor,
    watch_log::{PendingReads, WatchedRequest, dropped_lines, open_watch, why_unwatchable},
};

const MAX_RUNNING: usize = 4;
const MAX_KEPT: usize = 50;
const SHOWN: usize = 20;
const PUBLISH_EVERY: Duration = Duration::from_millis(500);

impl KeyService {
    /// Replaces the node's last capture.
    pub async fn start_capture(&self, actor: &Actor, id: NodeId, seconds: i64) -> Result<Capture> {
        let space = self.space(actor, &KeySpace::Guests(id), Permission::Manage).await?;
        let seconds = in_range("seconds", seconds, CAPTURE_SECONDS)?;
        // `register` decides, but by then the audit log says that the capture began.
        check_capacity(&lock(&self.jobs.captures), id)?;
        let catalog = self.catalogs.load(space.cluster).await?;
        let (mut admin, _) =
            catalog.connect(id).await.map_err(|error| scan_problem(&catalog, &error))?;
        let opening = async {
            let dropped = dropped_lines(&admin.stats().await?);
            open_watch(&mut admin, "fetchers mutations evictions").await.map(|()| dropped)
        };
        let dropped_before = within(NODE_WAIT, opening)
            .await
            .map_err(|error| Problem::conflict("state", why_unwatchable(&error)))?;
        let message = format!("Began to capture the traffic of {} for {seconds} s.", space.title);
        self.audit(actor, space.entry("key.captured", message)).await?;

        let capture =
            Capture { started_at: Utc::now(), seconds, running: true, ..Capture::default() };
        let ((sender, receiver), stop) =
            (watch::channel(capture.clone()), CancellationToken::new());
        register(&mut lock(&self.jobs.captures), id, receiver, stop.clone())?;
        let (service, mut counts) =
            (self.clone(), CaptureState::new(id, self.hub.snapshot(), capture.clone()));
        self.jobs.spawn(async move {
            let timed = async {
                tokio::select! {
                    error = counts.follow(&mut admin, &catalog, &sender) => Some(error),
                    () = sleep(Duration::from_secs(seconds.into())) => None,
                }
            };
            let error = stop.run_until_cancelled(timed).await.flatten();
            drop(admin);
            let mut capture = counts.finish();
            capture.problem = error.map(|_| "The node stopped sending.".to_owned());
            if let Ok((mut admin, _)) = catalog.connect(id).await {
                let dropped =
                    within(NODE_WAIT, admin.stats()).await.map_or(0, |it| dropped_lines(&it));
                capture.lost = capture.lost.saturating_add(dropped.saturating_sub(dropped_before));
            }
            sender.send_replace(capture);
            service.store.announce();
        });
        Ok(capture)
    }

    /// The node's running or last capture.
    pub async fn capture(&self, actor: &Actor, id: NodeId) -> Result<Option<Capture>> {
        self.space(actor, &KeySpace::Guests(id), Permission::Manage).await?;
        Ok(lock(&self.jobs.captures).get(&id).map(|(capture, _)| capture.borrow().clone()))
    }

    /// Ends a capture early. What it has seen stays.
    pub async fn stop_capture(&self, actor: &Actor, id: NodeId) -> Result<()> {
        self.space(actor, &KeySpace::Guests(id), Permission::Manage).await?;
        if let Some((_, stop)) = lock(&self.jobs.captures).get(&id) {
            stop.cancel();
        }
        Ok(())
    }
}

fn check_capacity(captures: &Captures, id: NodeId) -> Result<()> {
    let others = captures.iter().filter(|(node, _)| **node != id);
    if others.filter(|(_, (capture, _))| capture.borrow().running).count() >= MAX_RUNNING {
        let message =
            format!("{MAX_RUNNING} captures are running. Wait for one to end, or stop it.");
        return Err(Problem::new(ProblemKind::Throttled, message));
    }
    Ok(())
}

fn register(
    captures: &mut Captures,
    id: NodeId,
    new: watch::Receiver<Capture>,
    stop: CancellationToken,
) -> Result<()> {
    check_capacity(captures, id)?;
    let others = captures.iter().filter(|(node, _)| **node != id);
    let age = |capture: &Capture, node: NodeId| (capture.running, capture.started_at, node);
    let oldest = others.map(|(node, (capture, _))| age(&capture.borrow(), *node)).min();
    if let Some((.., node)) = oldest.filter(|_| captures.len() >= MAX_KEPT) {
        captures.remove(&node);
    }
    if let Some((_, replaced)) = captures.insert(id, (new, stop)) {
        replaced.cancel();
    }
    Ok(())
}

#[derive(Default)]
struct KeyTraffic {
    hits: u64,
    misses: u64,
    stores: u64,
    bytes: u64,
    largest: u64,
}

const WEIGHTS: [Weight<KeyTraffic>; 3] =
    [|key| key.hits + key.misses + key.stores, |key| key.misses, |key| key.largest];

struct CaptureState {
    node: NodeId,
    snapshot: Arc<Snapshot>,
    started: Instant,
    capture: Capture,
    keys: HeavyHitters<KeyTraffic>,
    pending: PendingReads,
    evicted: VecDeque<(Option<BucketId>, EvictedKey)>,
}

impl CaptureState {
    fn new(node: NodeId, snapshot: Arc<Snapshot>, capture: Capture) -> Self {
        let (keys, pending, evicted) =
            (HeavyHitters::new(&WEIGHTS), PendingReads::default(), VecDeque::new());
        Self { node, snapshot, started: Instant::now(), capture, keys, pending, evicted }
    }

    /// Returns only if the node breaks off.
    async fn follow(
        &mut self,
        admin: &mut AdminConnection,
        catalog: &Catalog,
        sender: &watch::Sender<Capture>,
    ) -> NodeError {
        let (mut ticks, mut key): (_, Vec<u8>) = (interval(PUBLISH_EVERY), Vec::new());
        loop {
            tokio::select! {
                line = admin.read_line() => match line {
                    Ok(line) => self.take(catalog, WatchLine::parse(line, &mut key), &key),
                    Err(error) => return error,
                },
                _ = ticks.tick() => drop(sender.send_replace(self.summary())),
            }
            // Lines come out of a buffer, with no wait at which other tasks would get their turn.
            tokio::task::consume_budget().await;
        }
    }

    fn take(&mut self, catalog: &Catalog, line: WatchLine, key: &[u8]) {
        let owner = catalog.owner(self.node, key);
        match (line, owner) {
            (line @ (WatchLine::Get { .. } | WatchLine::Store { .. }), KeyOwner::Unmanaged) => {
                self.pending.take(&line, key).into_iter().for_each(|request| self.count(request));
            }
            (WatchLine::Eviction { fetched: was_read, idle_seconds, size: value_bytes }, _) => {
                self.capture.evictions += 1;
                self.capture.evictions_never_read += u64::from(!was_read);
                let own = StoredKey::parse(key).filter(|_| !matches!(owner, KeyOwner::Unmanaged));
                let key = own.map_or_else(|| key_text(key), |own| key_text(&own.client_key()));
                let bucket = match owner {
                    KeyOwner::Bucket(index) => Some(catalog.buckets[index].id),
                    _ => None,
                };
                self.evicted.truncate(SHOWN - 1);
                let evicted = EvictedKey { key, bucket: None, value_bytes, idle_seconds, was_read };
                self.evicted.push_front((bucket, evicted));
            }
            (WatchLine::Skipped(lines), _) => {
                self.capture.lost = self.capture.lost.saturating_add(lines)
            }
            _ => {}
        }
    }

    fn count(&mut self, WatchedRequest { key, kind, size, .. }: WatchedRequest) {
        self.capture.ops += 1;
        self.keys.update(&key, |figures| {
            match kind {
                RequestKind::Hit => figures.hits += 1,
                RequestKind::Miss => figures.misses += 1,
                RequestKind::Store => figures.stores += 1,
            }
            (figures.bytes, figures.largest) =
                (figures.bytes.saturating_add(size), figures.largest.max(size));
        });
    }

    fn finish(mut self) -> Capture {
        self.pending.finish().into_iter().for_each(|read| self.count(read));
        Capture { running: false, ..self.summary() }
    }

    fn summary(&self) -> Capture {
        let seconds = self.started.elapsed().max(PUBLISH_EVERY).as_secs_f64();
        let describe = |(key, figures): (&[u8], &KeyTraffic)| CapturedKey {
            key: key_text(key),
            ops_per_second: WEIGHTS[0](figures) as f64 / seconds,
            hit_ratio: hit_ratio(figures.hits, figures.misses),
            misses_per_second: figures.misses as f64 / seconds,
            bytes_per_second: figures.bytes as f64 / seconds,
            value_bytes: figures.largest,
        };
        let [hottest, most_missed, largest] =
            WEIGHTS.map(|weight| self.keys.top(weight, SHOWN).into_iter().map(describe).collect());
        let named = |(id, key): &(Option<BucketId>, EvictedKey)| {
            let route = id.and_then(|id| self.snapshot.bucket(id));
            EvictedKey { bucket: route.map(|route| route.name.clone()), ..key.clone() }
        };
        let evicted: Vec<EvictedKey> = self.evicted.iter().map(named).collect();
        Capture { hottest, most_missed, largest, evicted, ..self.capture.clone() }
    }
}
