//! One reading of all hosts' credentials and stored orders, which spares Postgres a query for each
//! agent at each snapshot.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Instant,
};

use memdeck_model::{
    agent_link::{Assignment, ProcessOrder, REPORT_WAIT},
    names::{HostId, Secret},
};
use memdeck_planner::node::ManagedProcess;
use memdeck_reconciler::pending_starts::all_orders;
use memdeck_store::{Result, Store, hosts, internal, secrets};
use memdeck_supervisor::lock;
use tokio::sync::watch;

/// With 52 bits, every JSON reader holds a digest exactly.
const DIGEST_HEX_DIGITS: usize = 13;

/// Every control server gives the same orders the same digest.
pub(super) fn assignment(
    pending: &[ProcessOrder],
    stored: &[ManagedProcess],
) -> Result<Assignment> {
    let processes: Vec<ProcessOrder> = all_orders(pending, stored);
    let hash: String = secrets::hash(&serde_json::to_string(&processes).map_err(internal)?.into());
    let digest: u64 = u64::from_str_radix(&hash[..DIGEST_HEX_DIGITS], 16).map_err(internal)?;
    Ok(Assignment { digest, processes })
}

pub(super) struct HostsReading {
    /// These three are from before the reading.
    version: u64,
    revocations: u64,
    began: Instant,
    by_credential_hash: HashMap<String, HostId>,
    processes: HashMap<HostId, Vec<ManagedProcess>>,
}

impl HostsReading {
    pub fn processes_on(&self, host: HostId) -> &[ManagedProcess] {
        self.processes.get(&host).map_or(&[], Vec::as_slice)
    }
}

#[derive(Default)]
pub(super) struct AgentCache {
    last: Mutex<Option<Arc<HostsReading>>>,
    loading: tokio::sync::Mutex<()>,
    /// How many credentials have ended.
    revocations: watch::Sender<u64>,
}

impl AgentCache {
    pub fn note_revocation(&self) {
        self.revocations.send_modify(|count| *count += 1);
    }

    pub fn revocations(&self) -> watch::Receiver<u64> {
        self.revocations.subscribe()
    }

    /// The last reading, unless a credential has ended since.
    fn last(&self) -> Option<Arc<HostsReading>> {
        let revocations: u64 = *self.revocations.borrow();
        lock(&self.last).clone().filter(|reading| reading.revocations == revocations)
    }

    /// It needs no Postgres, so agents stay in contact while that is down. None is for Postgres to judge.
    pub fn host_of(&self, credential: &Secret) -> Option<HostId> {
        self.last()?.by_credential_hash.get(&secrets::hash(credential)).copied()
    }

    /// A reading that is no older than the snapshot `version`, nor than a report's wait.
    pub async fn at(&self, store: &Store, version: u64) -> Result<Arc<HostsReading>> {
        let _alone = self.loading.lock().await;
        let is_current =
            |it: &Arc<HostsReading>| it.version >= version && it.began.elapsed() < REPORT_WAIT;
        if let Some(reading) = self.last().filter(is_current) {
            return Ok(reading);
        }
        let (revocations, began) = (*self.revocations.borrow(), Instant::now());
        let mut db = store.connect().await?;
        let credentials: Vec<(String, i64)> = hosts::credentials(&mut db).await?;
        let by_credential_hash =
            credentials.into_iter().map(|(hash, id)| (hash, HostId(id))).collect();
        let mut processes: HashMap<HostId, Vec<ManagedProcess>> = HashMap::new();
        for process in hosts::all_processes(&mut db).await? {
            processes.entry(process.host).or_default().push(process);
        }
        let reading =
            Arc::new(HostsReading { version, revocations, began, by_credential_hash, processes });
        *lock(&self.last) = Some(Arc::clone(&reading));
        Ok(reading)
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::names::ProcessId;

    use super::*;

    #[test]
    fn a_digest_follows_the_orders_and_not_the_order_in_which_they_are_read() {
        let process = |id, may_restart| {
            let (host, id, settings) = (HostId(1), ProcessId(id), Default::default());
            ManagedProcess { host, id, port: 11211, settings, run: 0, may_restart }
        };
        let digest = |stored: &[ManagedProcess]| assignment(&[], stored).unwrap().digest;
        let both = digest(&[process(1, false), process(2, false)]);
        assert_eq!(both, digest(&[process(2, false), process(1, false)]));
        assert_ne!(both, digest(&[process(1, false), process(2, true)]));
        assert_ne!(both, digest(&[process(1, false)]));
    }
}
