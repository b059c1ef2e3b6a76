//! The last report of each host's agent, and whether that agent is in contact.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use chrono::{DateTime, Utc};
use memdeck_model::{
    agent_link::{AGENT_CONTACT_LIMIT, HostReport, ProcessStatus},
    names::{HostId, ProcessId},
};
use tokio::sync::watch;

/// An agent that runs calls again within this time of an answer.
const BETWEEN_CALLS: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct AgentContact {
    pub report: Arc<HostReport>,
    pub reported_at: DateTime<Utc>,
    heard: Instant,
    open_calls: usize,
    /// When a call last ended.
    answered: Instant,
}

impl AgentContact {
    pub fn is_online(&self) -> bool {
        self.heard.elapsed() < AGENT_CONTACT_LIMIT
    }

    /// Whether it would hear of a new order at once.
    pub fn is_listening(&self) -> bool {
        self.open_calls > 0 || self.answered.elapsed() < BETWEEN_CALLS
    }

    pub fn process(&self, id: ProcessId) -> Option<&ProcessStatus> {
        self.report.processes.iter().find(|process| process.id == id)
    }

    /// The time on the host's clock, in milliseconds of Unix time.
    pub fn clock_millis(&self) -> i64 {
        self.report.clock_millis.saturating_add(self.heard.elapsed().as_millis() as i64)
    }
}

/// Its clones share the reports.
#[derive(Clone, Default)]
pub struct AgentBoard(watch::Sender<BTreeMap<HostId, AgentContact>>);

/// Lasts as long as an agent waits for the answer to its report.
pub struct AgentCall<'a>(&'a AgentBoard, HostId);

impl Drop for AgentCall<'_> {
    fn drop(&mut self) {
        self.0.0.send_if_modified(|contacts| {
            if let Some(contact) = contacts.get_mut(&self.1) {
                contact.open_calls = contact.open_calls.saturating_sub(1);
                contact.answered = Instant::now();
            }
            false
        });
    }
}

impl AgentBoard {
    pub fn record(&self, host: HostId, report: Arc<HostReport>) -> AgentCall<'_> {
        self.0.send_modify(|contacts| {
            let open_calls: usize = contacts.get(&host).map_or(0, |it| it.open_calls) + 1;
            let (heard, reported_at) = (Instant::now(), Utc::now());
            let contact = AgentContact { report, reported_at, heard, open_calls, answered: heard };
            contacts.insert(host, contact);
        });
        AgentCall(self, host)
    }

    pub fn forget(&self, host: HostId) {
        self.0.send_modify(|contacts| drop(contacts.remove(&host)));
    }

    /// None unless its agent is online.
    pub fn online(&self, host: HostId) -> Option<AgentContact> {
        self.0.borrow().get(&host).filter(|contact| contact.is_online()).cloned()
    }

    pub fn all_online(&self) -> Vec<(HostId, AgentContact)> {
        let contacts = self.0.borrow();
        let online = contacts.iter().filter(|(_, contact)| contact.is_online());
        online.map(|(host, contact)| (*host, contact.clone())).collect()
    }

    /// Fires with each report of any agent.
    pub fn reports(&self) -> watch::Receiver<BTreeMap<HostId, AgentContact>> {
        self.0.subscribe()
    }
}
