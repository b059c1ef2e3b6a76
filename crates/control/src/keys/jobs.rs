//! Searches and deletions, which run in the background while their callers watch.

use std::{
    collections::{BTreeMap, HashSet},
    ops::ControlFlow,
    sync::{Arc, Mutex},
    time::Duration,
};

use chrono::Utc;
use memdeck_model::{
    format::plural,
    keys::{FoundKey, KeyJob, KeyJobKind, KeySpace, UnmanagedKeys, key_text},
    names::NodeId,
    operations::OperationState,
    page::{Page, PageRequest},
    people::Permission,
    problem::{Problem, ProblemKind},
    routing::{BucketRoute, Snapshot},
};
use memdeck_store::{Result, usage};
use memdeck_supervisor::lock;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::{
    KeyHolder, KeyScope, KeyService, RunningJob, background::JobProgress, listing::SpaceListing,
    node_scan::NodeScan, parse_key, redaction, unavailable,
};
use crate::Actor;

/// For the whole control server, and for one bucket, node or cluster.
const MAX_RUNNING: (usize, usize) = (8, 3);
const MAX_KEPT: usize = 24;
const KEPT_FOR: Duration = Duration::from_secs(600);
const TIME_LIMIT: Duration = Duration::from_secs(6 * 3600);
/// A job begins again if slots moved meanwhile, as a key could have slipped past it.
const MAX_PASSES: usize = 4;
const MOVE_WAIT: Duration = Duration::from_secs(600);

fn permission(kind: KeyJobKind) -> Permission {
    match kind {
        KeyJobKind::Search => Permission::ViewBuckets,
        KeyJobKind::Deletion => Permission::ManageBuckets,
    }
}

impl KeyService {
    pub async fn start_key_job(
        &self,
        actor: &Actor,
        space: &KeySpace,
        kind: KeyJobKind,
        prefix: &str,
    ) -> Result<KeyJob> {
        let space = self.space(actor, space, permission(kind)).await?;
        let prefix = parse_key("prefix", prefix, usize::from(kind == KeyJobKind::Deletion))?;
        self.start_job(actor, space, kind, prefix)
    }

    fn start_job(
        &self,
        actor: &Actor,
        space: KeyScope,
        kind: KeyJobKind,
        prefix: Vec<u8>,
    ) -> Result<KeyJob> {
        let view = KeyJob {
            id: 0,
            kind,
            space: space.named.clone(),
            prefix: key_text(&prefix),
            state: OperationState::Running,
            progress: 0.0,
            scanned: 0,
            found: 0,
            deleted: 0,
            truncated: false,
            problem: None,
            started_at: Utc::now(),
        };
        let record =
            Mutex::new(JobProgress { view, found: Vec::new(), cancelled_by: None, ended: None });
        let job = Arc::new(RunningJob { space, prefix, cancel: CancellationToken::new(), record });
        register(&mut lock(&self.jobs.by_prefix), &job)?;

        // In a task of its own from here on, so that a caller who leaves strands no job.
        let (service, running, starter) = (self.clone(), Arc::clone(&job), actor.clone());
        self.jobs.spawn(async move {
            let (state, problem) = service.run_and_log(&starter, &running, kind).await;
            running.end(state, problem);
            service.store.announce();
        });
        Ok(redaction::job(actor, job.view()))
    }

    /// Gives how the job ended. A deletion is in the log before it begins, and its outcome before
    /// it is shown as over, unless it was cancelled.
    async fn run_and_log(
        &self,
        actor: &Actor,
        job: &RunningJob,
        kind: KeyJobKind,
    ) -> (OperationState, Option<String>) {
        let deletes: bool = kind == KeyJobKind::Deletion;
        if deletes
            && let Err(problem) = self.audit(actor, job.space.deletion_began(&job.view())).await
        {
            return (OperationState::Failed, Some(problem.message));
        }
        let work = tokio::time::timeout(TIME_LIMIT, self.run_job(job, kind));
        let (state, problem) = match job.cancel.run_until_cancelled(work).await {
            None => (OperationState::Cancelled, None),
            Some(Ok(Ok(()))) => (OperationState::Done, None),
            Some(Ok(Err(problem))) => (OperationState::Failed, Some(problem.message)),
            Some(Err(_)) => (OperationState::Failed, Some("It took six hours.".to_owned())),
        };
        if deletes {
            let stopper: Option<Actor> = lock(&job.record).cancelled_by.clone();
            let stopper = stopper.filter(|_| state == OperationState::Cancelled);
            let ended = KeyJob { state, problem: problem.clone(), ..job.view() };
            let entry = job.space.deletion_ended(&ended);
            self.log_outcome(stopper.as_ref().unwrap_or(actor), entry, None).await;
        }
        (state, problem)
    }

    pub async fn key_job(&self, actor: &Actor, id: i64) -> Result<KeyJob> {
        Ok(redaction::job(actor, self.job(actor, id).await?.view()))
    }

    /// Newest first.
    pub async fn key_jobs(&self, actor: &Actor, space: &KeySpace) -> Result<Vec<KeyJob>> {
        let space = self.space(actor, space, Permission::ViewBuckets).await?;
        let mut jobs = lock(&self.jobs.by_prefix);
        forget_old(&mut jobs);
        let own = jobs.values().rev().filter(|job| job.space.is(&space));
        Ok(own.map(|job| redaction::job(actor, job.view())).collect())
    }

    /// What a search has found, in the order of finding. While it runs, every page has a next one.
    pub async fn found_keys(
        &self,
        actor: &Actor,
        id: i64,
        page: &PageRequest,
    ) -> Result<Page<FoundKey>> {
        let job = self.job(actor, id).await?;
        let start: usize = (page.cursor.as_deref().map_or(Ok(0), str::parse))
            .map_err(|_| Problem::invalid("cursor", "Use the `next` of the page before."))?;
        let record = lock(&job.record);
        let redact = |found: &FoundKey| FoundKey {
            node_name: redaction::node_name(actor, found.node, &found.node_name),
            ..found.clone()
        };
        let items: Vec<FoundKey> =
            record.found.iter().skip(start).take(page.size()).map(redact).collect();
        let end = start.saturating_add(items.len());
        let more = end < record.found.len() || record.ended.is_none();
        Ok(Page { items, next: more.then(|| end.to_string()) })
    }

    pub async fn cancel_key_job(&self, actor: &Actor, id: i64) -> Result<KeyJob> {
        let job = self.job(actor, id).await?;
        actor.require(permission(job.view().kind))?;
        job.stop(actor);
        self.store.announce();
        Ok(redaction::job(actor, job.view()))
    }

    /// To those who cannot see its keys, a job does not exist.
    async fn job(&self, actor: &Actor, id: i64) -> Result<Arc<RunningJob>> {
        actor.require(Permission::ViewBuckets)?;
        let missing =
            || Problem::not_found("That search or deletion is over and forgotten. Start it again.");
        let job = lock(&self.jobs.by_prefix).get(&id).cloned().ok_or_else(missing)?;
        match self.space(actor, &job.space.named, Permission::ViewBuckets).await {
            Ok(space) if space.is(&job.space) => Ok(job),
            Err(problem) if problem.kind == ProblemKind::Unavailable => Err(problem),
            _ => Err(missing()),
        }
    }

    /// A deletion lists one place of a bucket's keys, so a second could bring some back. It waits
    /// for a move to end, and is refused where keys are adopted.
    async fn settled_listing(&self, job: &RunningJob, kind: KeyJobKind) -> Result<SpaceListing> {
        let settled = async {
            loop {
                let snapshot: Arc<Snapshot> = self.hub.snapshot();
                let own =
                    snapshot.buckets.iter().find(|it| job.space.holder == KeyHolder::Bucket(it.id));
                let adopting = snapshot.buckets.iter().find(|it| adopts_from(it, job, &snapshot));
                if let Some(bucket) = adopting {
                    let message = format!(
                        "The bucket {} is adopting such keys. Flush it, or finish that first.",
                        bucket.name
                    );
                    return Err(Problem::conflict("prefix", message));
                } else if own.is_none_or(|route| route.mirror.is_none()) {
                    return Ok(());
                }
                self.hub.await_newer_than(snapshot.version).await;
            }
        };
        if kind == KeyJobKind::Deletion {
            let moving = "The bucket's keys are being moved or copied. Try again after that.";
            timeout(MOVE_WAIT, settled).await.map_err(|_| unavailable(moving))??;
        }
        self.listing(&job.space).await
    }

    /// A node that fails does not keep the others from being done.
    async fn run_job(&self, job: &RunningJob, kind: KeyJobKind) -> Result<()> {
        let mut listing = self.settled_listing(job, kind).await?;
        let mut seen: HashSet<Vec<u8>> = HashSet::new();
        for _ in 0..MAX_PASSES {
            let (nodes, mut failures): (&[NodeId], Vec<Problem>) = (&listing.nodes, Vec::new());
            for (index, node) in nodes.iter().copied().enumerate() {
                let advance = |part: f64| {
                    let progress: f64 = (index as f64 + part.min(1.0)) / nodes.len() as f64;
                    job.update(|view| view.progress = progress);
                };
                let scan =
                    NodeScan { service: self, job, listing: &listing, node, advance: &advance };
                let step = match kind {
                    KeyJobKind::Search => scan.search(&mut seen).await,
                    KeyJobKind::Deletion => scan.delete().await,
                };
                match step {
                    Ok(ControlFlow::Break(())) => return outcome(failures),
                    Ok(ControlFlow::Continue(())) => advance(1.0),
                    // The bucket refuses, and would do so for every node.
                    Err(problem) if problem.kind == ProblemKind::Conflict => return Err(problem),
                    Err(problem) => failures.push(problem),
                }
                self.store.announce();
            }
            let later = self.settled_listing(job, kind).await?;
            if listing.agrees_with(&later) {
                return outcome(failures);
            }
            listing = later;
        }
        Err(unavailable(
            "Slots kept moving, so keys may have been missed. Try again when they are settled.",
        ))
    }

    /// What [`Self::delete_outside_keys`] would delete.
    pub async fn outside_keys(&self, actor: &Actor, cluster: &str) -> Result<UnmanagedKeys> {
        actor.require(Permission::Manage)?;
        Ok(UnmanagedKeys::of(&usage::of_cluster(&mut *self.store.connect().await?, cluster).await?))
    }

    /// `confirm` must repeat the cluster's name.
    pub async fn delete_outside_keys(
        &self,
        actor: &Actor,
        cluster: &str,
        confirm: &str,
    ) -> Result<KeyJob> {
        let named = KeySpace::Outside(cluster.to_owned());
        let space = self.space(actor, &named, Permission::Manage).await?;
        if confirm != cluster {
            let message = format!("Give the cluster's name, {cluster}, to confirm.");
            return Err(Problem::invalid("confirm", message));
        }
        self.start_job(actor, space, KeyJobKind::Deletion, Vec::new())
    }
}

/// Whether the deletion `job` is in a bucket that has old servers, or may take its keys from one.
fn adopts_from(bucket: &BucketRoute, job: &RunningJob, snapshot: &Snapshot) -> bool {
    let Some(old) = &bucket.old_servers else { return false };
    let cluster = snapshot.clusters.get(job.space.cluster);
    let mut nodes = cluster.into_iter().flat_map(|cluster| &cluster.nodes).filter(|node| {
        old.servers.iter().any(|server| server.node.endpoint.address == node.endpoint.address)
    });
    let prefix: &[u8] = old.prefix.as_bytes();
    let overlaps: bool = job.prefix.starts_with(prefix) || prefix.starts_with(&job.prefix);
    match job.space.holder {
        KeyHolder::Bucket(id) => id == bucket.id,
        KeyHolder::Node(id) => overlaps && nodes.any(|node| node.id == id),
        KeyHolder::Cluster => overlaps && nodes.next().is_some(),
    }
}

/// Names the first of the nodes that failed, and counts the others.
fn outcome(failures: Vec<Problem>) -> Result<()> {
    let more: usize = failures.len().saturating_sub(1);
    let Some(mut first) = failures.into_iter().next() else { return Ok(()) };
    if more > 0 {
        first.message += &format!(" It also failed on {}.", plural(more, "other node"));
    }
    Err(first)
}

fn forget_old(jobs: &mut BTreeMap<i64, Arc<RunningJob>>) {
    jobs.retain(|_, job| lock(&job.record).ended.is_none_or(|at| at.elapsed() < KEPT_FOR));
}

/// Gives `job` its id and its place.
fn register(jobs: &mut BTreeMap<i64, Arc<RunningJob>>, job: &Arc<RunningJob>) -> Result<()> {
    forget_old(jobs);
    let running = || jobs.values().filter(|other| !other.cancel.is_cancelled());
    let alike = running().filter(|other| other.space.is(&job.space)).count();
    if running().count() >= MAX_RUNNING.0 || alike >= MAX_RUNNING.1 {
        let message =
            "Too many searches and deletions are running. Wait for one to end, or cancel it.";
        return Err(Problem::new(ProblemKind::Throttled, message));
    }
    let oldest = jobs.iter().find(|(_, other)| other.cancel.is_cancelled()).map(|(id, _)| *id);
    if let Some(id) = oldest.filter(|_| jobs.len() >= MAX_KEPT) {
        jobs.remove(&id);
    }
    // From the clock, so that a link from before a restart finds no other job.
    let id = jobs.keys().next_back().map_or(0, |last| last + 1).max(Utc::now().timestamp_millis());
    job.update(|view| view.id = id);
    jobs.insert(id, Arc::clone(job));
    Ok(())
}
