//! The gateway's side of the snapshot protocol: which snapshot to put in force, when to acknowledge
//! it, and when to pass on its release. The runtime carries out one step at a time.

use std::{
    collections::VecDeque,
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_delta::DigestedSnapshot;
use memdeck_model::{
    link::{FOLLOW_WAIT, GatewayIdentity, Position, Update},
    routing::Snapshot,
};
use memdeck_protocol::past_faults::PastFault;

use crate::{
    messages::{
        EngineCommand, EngineSettings, FollowerState, GatewayShared, SavedUsage, UsageCache,
    },
    routing::Routes,
};

/// How long the first and the last call may delay a start or a stop.
pub const BRIEF_CALL: Duration = Duration::from_secs(2);
const USUAL_CALL: Duration = FOLLOW_WAIT.saturating_add(Duration::from_secs(4));
/// After a time-out, in case it was a large snapshot on a slow line.
const LONG_CALL: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_millis(250);
/// Keeps a control server that answers at once, with no news, from being called in a tight loop.
const IDLE_PAUSE: Duration = Duration::from_millis(10);
pub const HEARTBEAT_LIMIT: Duration = IDLE_PAUSE.saturating_add(RETRY);
/// How long a slow disk may keep a snapshot from the engines.
pub const SAVE_WAIT: Duration = Duration::from_millis(250);
const MAX_PROBLEMS: usize = 10;
/// Each change takes two calls. With more nodes than this, listing those that it reaches is much of a
/// call's cost, and is done at most once in [`LIST_PAUSE`].
const SHORT_LIST: usize = 32;
const LIST_PAUSE: Duration = Duration::from_millis(200);

pub enum FollowStep {
    /// Make a follow call that takes at most this long.
    Call(Duration),
    Sleep(Duration),
    /// To every engine.
    Send(EngineCommand),
    /// Save it, marked as unreleased. Go on when that is done, or after [`SAVE_WAIT`].
    Save(Arc<Snapshot>),
    /// Open these routes' ports, and wait until the save is done and every engine has drained. A
    /// slow node can draw that out, so make a heartbeat call every [`FOLLOW_WAIT`] to stay in
    /// contact.
    Settle(Arc<Routes>),
    /// These routes are in force, and clients may come.
    Acknowledged(Arc<Routes>),
    /// Take the mark off the saved snapshot.
    MarkReleased,
    /// Clients may come, with routes or without.
    AcceptClients,
}

pub enum FollowError {
    TimedOut,
    Failed(String),
}

pub struct SavedSnapshot {
    pub snapshot: Arc<Snapshot>,
    pub is_released: bool,
}

/// What the runtime cannot do, in sentences for the operator.
#[derive(Default)]
pub struct RuntimeProblems {
    pub restart: Option<String>,
    pub file: Option<String>,
    pub certificate: Option<String>,
    pub ports: Vec<String>,
}

pub struct SnapshotFollower {
    pub problems: RuntimeProblems,
    shared: Arc<GatewayShared>,
    steps: VecDeque<FollowStep>,
    /// The routes that every engine has and that are acknowledged. Deltas apply to their snapshot.
    routes: Arc<Routes>,
    position: Position,
    /// The newest release, which enters `position` once the steps that pass it on are done.
    released: u64,
    usage: UsageCache,
    /// Until the first call has ended.
    saved: Option<SavedSnapshot>,
    is_starting: bool,
    asked: Instant,
    /// When a call last listed the nodes that it reaches.
    listed_at: Option<Instant>,
    limit: Duration,
    /// When the control server last answered.
    contact: Option<Instant>,
    has_failed: bool,
    /// Why the control server's snapshot is not taken.
    refusal: Option<String>,
}

impl SnapshotFollower {
    pub fn new(
        shared: Arc<GatewayShared>,
        identity: GatewayIdentity,
        saved: Option<SavedSnapshot>,
        usage: SavedUsage,
    ) -> Self {
        Self {
            problems: RuntimeProblems::default(),
            asked: shared.started,
            listed_at: None,
            shared,
            steps: VecDeque::new(),
            routes: Arc::default(),
            position: Position {
                gateway: identity,
                usage_version: Some(0),
                moves_buckets: true,
                ..Position::default()
            },
            released: 0,
            usage: UsageCache::new(usage),
            saved,
            is_starting: true,
            limit: USUAL_CALL,
            contact: None,
            has_failed: false,
            refusal: None,
        }
    }

    /// Gives up the steps that are left, as after a panic, and so asks anew for a snapshot that it
    /// had not acknowledged. The engines must have drained.
    pub fn restart(&mut self, saved: Option<SavedSnapshot>) {
        self.steps.clear();
        self.is_starting = self.position.installation.is_empty();
        self.saved = saved.filter(|_| self.is_starting);
        (self.position.received, self.released) =
            (self.position.acknowledged, self.position.released);
        // So that a delta which made it panic is not sent again.
        self.position.digest = None;
    }

    /// Call it only when the last step is done.
    pub fn next_step(&mut self) -> FollowStep {
        let Some(step) = self.steps.pop_front() else {
            self.position.released = self.released;
            return FollowStep::Call(if self.is_starting { BRIEF_CALL } else { self.limit });
        };
        if let FollowStep::Settle(routes) = &step {
            if self.position.installation != routes.installation {
                self.position.installation.clone_from(&routes.installation);
                self.position.acknowledged = 0;
            }
            self.position.received = routes.version;
            self.position.digest = Some(routes.source.digest());
        } else if let FollowStep::Acknowledged(routes) = &step {
            (self.position.acknowledged, self.routes) = (routes.version, Arc::clone(routes));
        }
        step
    }

    /// What to send in a follow call that begins `now`.
    pub fn call(&mut self, now: Instant) -> Position {
        let RuntimeProblems { restart, file, certificate, ports } = &self.problems;
        let all = [restart, &self.refusal, file, certificate].into_iter().flatten();
        let problems: Vec<String> =
            all.chain(&self.routes.problems).chain(ports).take(MAX_PROBLEMS).cloned().collect();
        for problem in problems.iter().filter(|new| !self.position.problems.contains(new)) {
            tracing::warn!("{problem}");
        }
        self.position.problems = problems;
        let is_recent: bool = self.listed_at.is_some_and(|at| now < at + LIST_PAUSE);
        self.position.reaches_as_before = is_recent && self.routes.nodes.len() > SHORT_LIST;
        self.position.reaches.clear();
        if !self.position.reaches_as_before {
            (self.position.reaches, self.listed_at) = (self.routes.reachable_nodes(now), Some(now));
        }
        self.asked = now;
        self.position()
    }

    /// What to send in a heartbeat.
    pub fn position(&self) -> Position {
        self.position.clone()
    }

    /// When the control server last answered a call that was not a heartbeat.
    pub fn last_contact(&self) -> Option<Instant> {
        self.contact
    }

    pub fn answered(&mut self, answer: Result<Update, FollowError>, now: Instant) {
        if mem::take(&mut self.is_starting) {
            return self.begin(answer.unwrap_or_default(), now);
        }
        let had_failed: bool = mem::replace(&mut self.has_failed, answer.is_err());
        self.limit =
            if matches!(answer, Err(FollowError::TimedOut)) { LONG_CALL } else { USUAL_CALL };
        let reason: String = match answer {
            Ok(update) => {
                if had_failed {
                    tracing::info!("The gateway has reached its control server");
                }
                return self.take(update, now);
            }
            Err(FollowError::TimedOut) => "It did not answer in time.".to_owned(),
            Err(FollowError::Failed(reason)) => reason,
        };
        if !had_failed {
            tracing::warn!(reason, "The gateway cannot reach its control server");
        }
        self.shared.lose_contact_at(self.asked);
        self.steps.push_back(FollowStep::Sleep(RETRY));
    }

    /// Goes on with the saved snapshot where the process that this one replaces has stopped, with
    /// no call. That one may yet serve on, so nothing newer may be acknowledged in its name.
    pub fn resume(&mut self, from: FollowerState, now: Instant) {
        let Some(SavedSnapshot { snapshot, is_released }) = self.saved.take() else { return };
        (self.is_starting, self.usage) = (false, UsageCache::new(from.usage));
        self.contact =
            from.contact_ms_ago.and_then(|ms| now.checked_sub(Duration::from_millis(ms)));
        if from.is_in_contact {
            self.shared.note_contact(now);
        }
        self.install(&DigestedSnapshot::new(Arc::clone(&snapshot)), !from.is_in_contact);
        if is_released {
            self.send(EngineCommand::Release(snapshot.version));
        }
    }

    /// The saved snapshot may be long out of date, so the control server gets the first word.
    fn begin(&mut self, update: Update, now: Instant) {
        let is_outdated = |saved: &Snapshot| {
            update.snapshot.as_ref().is_some_and(|offered| {
                offered.installation != saved.installation || offered.version >= saved.version
            })
        };
        let saved = self.saved.take().filter(|saved| !is_outdated(&saved.snapshot));
        if let Some(SavedSnapshot { snapshot, is_released }) = saved {
            let version = snapshot.version;
            tracing::info!(version, is_released, "The gateway serves its saved snapshot");
            self.install(&DigestedSnapshot::new(snapshot), true);
            // Otherwise another gateway may still serve an earlier one, and only the control server
            // knows.
            if is_released || PastFault::ReleaseAtRestart.is_back() {
                self.send(EngineCommand::Release(version));
            }
        } else if update.snapshot.is_some() {
            self.take(update, now);
        }
        self.steps.push_back(FollowStep::AcceptClients);
    }

    fn take(&mut self, update: Update, now: Instant) {
        // An answer that lay unread while this process was stopped is no news of the present.
        let contact = *self.contact.insert(now.min(self.asked + FOLLOW_WAIT));
        self.shared.note_contact(contact);
        let mut has_news: bool =
            self.position.usage_version.replace(update.usage_version) != Some(update.usage_version);
        let installation = update.snapshot.as_ref().map(|snapshot| &snapshot.installation);
        let is_foreign = installation.is_some_and(|offered| *offered != self.position.installation);
        if is_foreign {
            self.usage = UsageCache::default();
        }
        if !(update.sweeps.is_empty() && update.usage.is_empty()) {
            self.usage.add(update.sweeps, &update.usage);
            self.usage.apply_to(&self.routes, &Routes::default());
            self.send(EngineCommand::UsageChanged);
        }
        self.refusal = None;
        let mut held: u64 = self.position.received;
        let source: &DigestedSnapshot = &self.routes.source;
        let whole = update.snapshot.map(|snapshot| source.succeeded_by(snapshot));
        let next = whole.or_else(|| source.patched(update.delta.as_ref()?));
        if let Some(delta) = update.delta.filter(|_| next.is_none()) {
            let version = delta.version;
            tracing::warn!(
                version,
                "A delta does not fit, so the gateway asks for a whole snapshot"
            );
            self.position.digest = None;
            return self.steps.push_back(FollowStep::Sleep(IDLE_PAUSE));
        }
        if let Some(next) = next {
            let offered: u64 = next.snapshot().version;
            if is_foreign || offered > held {
                (self.position.released, self.released, held, has_news) = (0, 0, offered, true);
                // Saved before it is acknowledged: a restart must not bring back what a flush
                // removed. Requests are held from the swap on, so the disk goes first.
                self.steps.push_back(FollowStep::Save(Arc::clone(next.snapshot())));
                self.install(&next, false);
            } else if offered < held {
                self.refusal = Some(format!(
                    "The control server's snapshot, {offered}, is older than the gateway's, {held}. If \
                     its database was restored, delete the gateway's snapshot file and restart it."
                ));
                return self.steps.push_back(FollowStep::Sleep(RETRY));
            }
        }
        self.extend_service();
        if update.released > self.released {
            self.released = update.released;
            self.send(EngineCommand::Release(update.released));
            self.steps.extend((update.released >= held).then_some(FollowStep::MarkReleased));
        } else if !has_news {
            self.steps.push_back(FollowStep::Sleep(IDLE_PAUSE));
        }
    }

    fn install(&mut self, source: &DigestedSnapshot, is_overdue: bool) {
        let EngineSettings { threads, zone, .. } = &self.shared.settings;
        let mut routes = self.routes.succeeded_by(source, *threads, zone.as_deref());
        routes.is_overdue = is_overdue;
        let routes = Arc::new(routes);
        self.usage.keep(|id| source.snapshot().clusters.get(id).is_some());
        self.usage.apply_to(&routes, &self.routes);
        self.send(EngineCommand::Swap(Arc::clone(&routes)));
        self.extend_service();
        self.steps
            .extend([FollowStep::Settle(Arc::clone(&routes)), FollowStep::Acknowledged(routes)]);
    }

    /// Call only after the swap to the snapshot that the last contact brought.
    fn extend_service(&mut self) {
        if let Some((contact, limit)) = self.contact.zip(self.shared.settings.stop_after) {
            self.send(EngineCommand::ServeUntil(contact.checked_add(limit)));
        }
    }

    fn send(&mut self, command: EngineCommand) {
        self.steps.push_back(FollowStep::Send(command));
    }
}
