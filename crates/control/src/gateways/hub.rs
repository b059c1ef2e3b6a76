//! Where gateways meet the newest snapshot: who is in contact, and how far each has come.
//! It lives in memory, so a release never waits for Postgres.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use chrono::{DateTime, Utc};
use memdeck_model::{
    gateways::{Applied, GatewayLoad},
    link::{
        BucketStats, CONTACT_LIMIT, Census, FOLLOW_WAIT, GatewayIdentity, Position, Update,
        UsageReport,
    },
    names::{BucketId, ClusterId, NodeId},
    problem::Problem,
    routing::Snapshot,
};
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

use super::clones;
use crate::{Result, Term};

/// The longest that a change waits for a gateway that keeps calling but does not acknowledge.
const ACKNOWLEDGE_WAIT: Duration = Duration::from_secs(10);
/// Contact runs out with no message, so waiters look again this often.
const RECHECK: Duration = Duration::from_millis(100);
const MAX_GATEWAYS: usize = 1000;

#[derive(Clone, Default)]
pub(crate) struct Contact {
    pub identity: GatewayIdentity,
    pub acknowledged: u64,
    /// Changes wait for it until then.
    pub awaited_until: Option<Instant>,
    /// False for one that is only remembered from before this console started.
    pub heard: bool,
    pub stopped: bool,
    pub last_contact_at: DateTime<Utc>,
    pub problems: Vec<String>,
    /// The nodes that answer it.
    pub reaches: Vec<NodeId>,
    pub load: Option<GatewayLoad>,
}

impl Contact {
    pub fn awaited(&self) -> bool {
        self.awaited_until.is_some_and(|until| Instant::now() < until)
    }
}

/// The gateways that a move waits for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Awaited {
    All,
    InContact,
}

#[derive(Default)]
struct State {
    snapshot: Arc<Snapshot>,
    released: u64,
    /// For each gateway, the newest version that was released while it had not acknowledged it.
    lapsed: BTreeMap<String, u64>,
    contacts: BTreeMap<String, Contact>,
    censuses: BTreeMap<ClusterId, Arc<Census>>,
    usage: BTreeMap<ClusterId, Arc<UsageReport>>,
    /// The version of the newest census or report of usage.
    census: u64,
    term: Option<Term>,
}

impl State {
    /// The newest version that every awaited gateway has acknowledged.
    fn acknowledged(&self) -> u64 {
        let awaited = self.contacts.values().filter(|contact| contact.awaited());
        awaited.map(|contact| contact.acknowledged).fold(self.snapshot.version, u64::min)
    }

    fn behind(&self, version: u64) -> impl Iterator<Item = &Contact> {
        self.contacts
            .values()
            .filter(move |contact| !contact.stopped && contact.acknowledged < version)
    }

    fn next_census(&mut self) -> u64 {
        // From the clock, so that a number from before a restart is not given again.
        self.census = (self.census + 1).max(Utc::now().timestamp_millis().unsigned_abs());
        self.census
    }

    fn release(&mut self) -> bool {
        let version = self.acknowledged();
        if version <= self.released {
            return false;
        }
        if self.behind(version).next().is_some() {
            // A gateway that is silent here may be following a new leader.
            if !self.term.as_ref().is_some_and(Term::is_sure) {
                return false;
            }
            let behind: Vec<String> =
                self.behind(version).map(|contact| contact.identity.id.clone()).collect();
            self.lapsed.retain(|id, _| self.contacts.contains_key(id));
            self.lapsed.extend(behind.into_iter().map(|id| (id, version)));
        }
        self.released = version;
        true
    }
}

pub(crate) struct Hub {
    state: watch::Sender<State>,
}

impl Hub {
    pub fn during(term: Term) -> Self {
        Self { state: watch::Sender::new(State { term: Some(term), ..State::default() }) }
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(&self.state.borrow().snapshot)
    }

    pub fn contacts(&self) -> Vec<Contact> {
        self.state.borrow().contacts.values().cloned().collect()
    }

    pub fn publish(&self, snapshot: Snapshot) {
        self.state.send_if_modified(|state| {
            let newer = snapshot.version > state.snapshot.version;
            if newer {
                state.snapshot = Arc::new(snapshot);
            }
            newer
        });
    }

    /// Numbers `census` and sends it to the gateways. `begins` names a new sweep in it.
    pub fn publish_census(&self, census: &mut Census, begins: bool) {
        self.state.send_modify(|state| {
            census.version = state.next_census();
            if begins {
                census.begun = state.census;
            }
            census.gateways =
                state.contacts.values().filter(|contact| contact.awaited()).count().max(1) as u32;
            state.censuses.insert(census.cluster, Arc::new(census.clone()));
            let clusters = &state.snapshot.clusters;
            state.censuses.retain(|id, _| clusters.iter().any(|cluster| cluster.id == *id));
        });
    }

    /// Sends the figures of a cluster's buckets to the gateways, unless they are as before.
    pub fn publish_usage(&self, cluster: ClusterId, buckets: Vec<(BucketId, BucketStats)>) {
        self.state.send_if_modified(|state| {
            if state.usage.get(&cluster).is_some_and(|last| last.buckets == buckets) {
                return false;
            }
            let report = UsageReport { cluster, version: state.next_census(), buckets };
            state.usage.insert(cluster, Arc::new(report));
            let clusters = &state.snapshot.clusters;
            state.usage.retain(|id, _| clusters.iter().any(|cluster| cluster.id == *id));
            true
        });
    }

    pub fn remember(&self, contact: Contact) {
        self.state
            .send_modify(|state| drop(state.contacts.insert(contact.identity.id.clone(), contact)));
    }

    pub fn forget(&self, id: &str) {
        self.state.send_modify(|state| drop(state.contacts.remove(id)));
    }

    pub fn note_load(&self, id: &str, load: &GatewayLoad) {
        self.state.send_if_modified(|state| {
            if let Some(contact) = state.contacts.get_mut(id) {
                contact.load = Some(load.clone());
            }
            false
        });
    }

    /// Notes where a gateway stands, and answers when there is news for it.
    pub async fn follow(&self, mut position: Position) -> Result<Update> {
        if position.installation != self.snapshot().installation {
            (position.received, position.acknowledged, position.released) = (0, 0, 0);
        }
        let given_id = position.gateway.id.clone();
        self.note(&mut position)?;
        let new_id = Some(position.gateway.id.clone()).filter(|id| *id != given_id);
        let has_news = |state: &State| {
            state.snapshot.version > position.received
                || state.released > position.released
                || position.census.is_some_and(|seen| seen != state.census)
        };
        if !position.leaving {
            self.wait(FOLLOW_WAIT, has_news).await;
        }
        let state = self.state.borrow();
        let snapshot =
            (state.snapshot.version > position.received).then(|| Arc::clone(&state.snapshot));
        let is_news = |version: u64| {
            position.census.is_some_and(|seen| version > seen || seen > state.census)
        };
        let censuses = state.censuses.values().filter(|it| is_news(it.version)).cloned().collect();
        let usage = state.usage.values().filter(|it| is_news(it.version)).cloned().collect();
        Ok(Update {
            snapshot,
            released: state.released,
            census: state.census,
            censuses,
            usage,
            new_id,
        })
    }

    /// Gives `position` an id of its own, if another gateway has the one in it.
    fn note(&self, position: &mut Position) -> Result<()> {
        let mut full = false;
        self.state.send_if_modified(|state| {
            position.gateway.id = clones::id_of(&position.gateway, &state.contacts);
            let id = &position.gateway.id;
            full = state.contacts.len() >= MAX_GATEWAYS && !state.contacts.contains_key(id);
            if full {
                return false;
            }
            let contact = state.contacts.entry(id.clone()).or_default();
            let moved = contact.acknowledged != position.acknowledged || position.leaving;
            *contact = Contact {
                identity: position.gateway.clone(),
                acknowledged: position.acknowledged,
                awaited_until: (!position.leaving).then(|| Instant::now() + CONTACT_LIMIT),
                heard: true,
                stopped: position.leaving,
                last_contact_at: Utc::now(),
                problems: position.problems.clone(),
                reaches: position.reaches.clone(),
                load: contact.load.take(),
            };
            moved
        });
        if full {
            let message = format!(
                "The console knows {MAX_GATEWAYS} gateways already. Forget those that are gone."
            );
            return Err(Problem::conflict("gateway", message));
        }
        Ok(())
    }

    /// Waits until every gateway in contact has acknowledged `version`, and names the others.
    pub async fn await_acknowledgements(&self, version: u64) -> Applied {
        self.wait(ACKNOWLEDGE_WAIT, |state| state.acknowledged() >= version).await;
        let state = self.state.borrow();
        let behind = state.behind(version).map(|contact| contact.identity.name.clone());
        Applied { gateways_out_of_contact: behind.collect() }
    }

    /// Waits until every gateway in contact has acknowledged the newest snapshot, and names those
    /// of the `awaited` that have not, or that are out of contact.
    pub async fn await_everyone(&self, awaited: Awaited) -> Vec<String> {
        let version = self.snapshot().version;
        self.await_acknowledgements(version).await;
        let state = self.state.borrow();
        let missing = (state.contacts.values()).filter(|contact| {
            let is_missing = if contact.awaited() {
                contact.acknowledged < version
            } else {
                awaited == Awaited::All
            };
            is_missing && !contact.stopped
        });
        missing.map(|contact| contact.identity.name.clone()).collect()
    }

    /// The ids of the gateways that the next step of a move may leave behind.
    pub fn excused(&self, awaited: Awaited) -> Vec<String> {
        let state = self.state.borrow();
        let absent = state.contacts.values().filter(|contact| !contact.awaited());
        let excused = absent.filter(|_| awaited == Awaited::InContact);
        excused.map(|contact| contact.identity.id.clone()).collect()
    }

    /// Whether `version`, just published, came into force together at all gateways but the `excused`:
    /// none went on without it, and none had time to give up waiting for its release.
    pub async fn await_unanimous(&self, version: u64, excused: &[String]) -> bool {
        self.wait(CONTACT_LIMIT - RECHECK, |state| state.released >= version).await;
        let state = self.state.borrow();
        let is_left_behind =
            |(id, lapsed): (&String, &u64)| *lapsed >= version && !excused.contains(id);
        state.released >= version && !state.lapsed.iter().any(is_left_behind)
    }

    pub async fn await_newer_than(&self, version: u64) {
        // The sender lives as long as `self`, so this cannot fail.
        let _ = self.state.subscribe().wait_for(|state| state.snapshot.version > version).await;
    }

    async fn wait(&self, limit: Duration, done: impl Fn(&State) -> bool) {
        let deadline = Instant::now() + limit;
        let mut changes = self.state.subscribe();
        loop {
            self.state.send_if_modified(State::release);
            if done(&changes.borrow_and_update()) || Instant::now() >= deadline {
                return;
            }
            let _ = timeout_at(deadline.min(Instant::now() + RECHECK), changes.changed()).await;
        }
    }
}
