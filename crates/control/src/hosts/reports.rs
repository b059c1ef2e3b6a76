//! An agent's long poll: it gives a report, and gets all that should run on its host.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_distribution::AgentContact;
use memdeck_model::{
    agent_link::{Assignment, HostFacts, HostReport, ProcessOrder, REPORT_WAIT},
    names::{HostId, Secret},
    problem::{Problem, ProblemKind},
};
use memdeck_store::{Result, errors::unavailable, hosts};
use memdeck_supervisor::lock;
use tokio::time::{sleep, timeout};

use super::{assignments::assignment, sanitize, service::HostService};

/// How often a host's last contact is stored.
const CONTACT_PERIOD: Duration = Duration::from_secs(30);
/// The waits for Postgres. They are short, so that an agent calls again before it counts as offline.
const WRITE_WAIT: Duration = Duration::from_secs(1);
const READ_WAIT: Duration = Duration::from_secs(4);

impl HostService {
    /// The host that `credential` speaks for.
    pub async fn authenticate(&self, credential: &Secret) -> Result<HostId> {
        if let Some(host) = self.cache.host_of(credential) {
            return Ok(host);
        }
        let host = hosts::with_credential(&mut *self.store.connect().await?, credential).await?;
        let message = "That host credential is unknown or revoked. Join again, with a new token.";
        host.map(|host| host.id).ok_or_else(|| Problem::new(ProblemKind::Unauthenticated, message))
    }

    /// Answers when the host's assignment differs from the agent's, or after [`REPORT_WAIT`].
    pub async fn report(&self, credential: &Secret, report: HostReport) -> Result<Assignment> {
        let mut revocations = self.cache.revocations();
        let mut starts = self.operations.admission.pending.changes();
        let host: HostId = self.authenticate(credential).await?;
        let is_another =
            |it: AgentContact| it.is_listening() && it.report.instance != report.instance;
        if self.hub.agents.online(host).is_some_and(is_another) {
            let message = "Another agent is reporting with this credential. If this machine is a clone, delete its agent's data folder, and join with a new token.";
            return Err(Problem::new(ProblemKind::Conflict, message));
        }
        let report: Arc<HostReport> = sanitize::report(report).into();
        let _call = self.hub.agents.record(host, Arc::clone(&report));
        let mut waited = std::pin::pin!(sleep(REPORT_WAIT));
        // The next report tries again.
        let _ = timeout(WRITE_WAIT, self.store_contact(host, &report.facts)).await;
        loop {
            let version: u64 = self.hub.nodes_changed_at();
            let read = timeout(READ_WAIT, self.read_assignment(host, version, report.assignment));
            let current: Assignment = read.await.map_err(|_| unavailable())??;
            let is_news: bool = report.assignment != Some(current.digest);
            tokio::select! {
                biased;
                _ = revocations.changed() => self.check_again(host, credential).await?,
                () = async {}, if is_news => return Ok(current),
                _ = starts.changed() => {}
                () = self.hub.await_nodes_newer_than(version) => {}
                () = &mut waited => return Ok(current),
            }
            if waited.is_elapsed() && !is_news {
                return Ok(current);
            }
        }
    }

    /// Its report may have been recorded just after its credential ended.
    async fn check_again(&self, host: HostId, credential: &Secret) -> Result<()> {
        self.authenticate(credential).await.map(drop).inspect_err(|problem| {
            if problem.kind == ProblemKind::Unauthenticated {
                self.hub.agents.forget(host);
            }
        })
    }

    /// The cache can only say that there is no news. An agent stops whatever an assignment lacks, so
    /// news comes from Postgres, which has every node and does not answer a deposed leader.
    async fn read_assignment(
        &self,
        host: HostId,
        version: u64,
        held: Option<u64>,
    ) -> Result<Assignment> {
        let pending: Vec<ProcessOrder> = self.operations.admission.pending.on(host);
        let cached =
            assignment(&pending, self.cache.at(&self.store, version).await?.processes_on(host))?;
        if held == Some(cached.digest) {
            return Ok(cached);
        }
        assignment(&pending, &hosts::processes_on(&mut *self.store.connect().await?, host).await?)
    }

    async fn store_contact(&self, host: HostId, facts: &HostFacts) -> Result<()> {
        let is_current =
            |(stored, at): &(HostFacts, Instant)| stored == facts && at.elapsed() < CONTACT_PERIOD;
        if lock(&self.stored).get(&host).is_some_and(is_current) {
            return Ok(());
        }
        hosts::note_contact(&mut *self.store.connect().await?, host, facts).await?;
        lock(&self.stored).insert(host, (facts.clone(), Instant::now()));
        Ok(())
    }
}
