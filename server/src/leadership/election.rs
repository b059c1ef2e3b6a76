//! Keeps the lease, and has this control server lead or stand by as the lease says.

use std::{
    fs,
    io::ErrorKind,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use axum::Router;
use futures::future::join_all;
use memdeck_control::{
    Control, ControlSettings, Leader, Lease, Membership, Monitor, OpenError, ServerIdentity, Term,
};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{
    peer::{KEY_PATH, PeerClient, TERM_PATH},
    state::{CurrentLeader, LeaderLocation, LeaderState, LocalLeader},
};
use crate::folder::{DataFolder, KEY_FILE};

const RENEW_EVERY: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(200);
/// How long a control server that starts may try to reach the leader.
const REACH_LIMIT: Duration = Duration::from_secs(30);
/// How long the others have to say who leads, so that Postgres is soon tried again.
const POLL_LIMIT: Duration = Duration::from_millis(500);
/// How long workers and their queries have to end, in case Postgres hangs.
const CLOSE_LIMIT: Duration = Duration::from_secs(5);
/// A fault that every control server shares must not pass the lead round and round.
const HAND_OVER_PAUSE: Duration = Duration::from_secs(600);

pub struct Election<'a> {
    pub leadership: Arc<LeaderState>,
    pub folder: &'a DataFolder,
    pub settings: ControlSettings,
    /// Connects a new control plane to the rest, and gives its routes.
    pub build_routes: &'a dyn Fn(&Control) -> Router,
}

impl Election<'_> {
    /// Runs until `resign`, and then leaves the lease to the others.
    pub async fn run(&self, lease: Lease, resign: &CancellationToken) -> Result<()> {
        let ((elected, mut leaders), done) =
            (watch::channel(Leader::Nobody), CancellationToken::new());
        let monitor: Monitor = self.settings.monitor.clone();
        // A task of its own, so that nothing slow here delays a renewal.
        let renewer =
            tokio::spawn(renew(lease, self.leadership.clone(), monitor, elected, done.clone()));
        let served = self.serve_terms(&mut leaders, resign).await;
        self.leadership.closed.cancel();
        done.cancel();
        served.and(renewer.await?)
    }

    async fn serve_terms(
        &self,
        leaders: &mut watch::Receiver<Leader>,
        resign: &CancellationToken,
    ) -> Result<()> {
        // What stops a start is only tried again by a control server that is serving already.
        let mut starting = true;
        while !resign.is_cancelled() && leaders.has_changed().is_ok() {
            let elected = leaders.borrow_and_update().clone();
            let ended = CancellationToken::new();
            let watching = async {
                resign.run_until_cancelled(leaders.changed()).await;
                self.leadership.leader.send_replace(None);
                ended.cancel();
                anyhow::Ok(())
            };
            let serving = async {
                match elected {
                    Leader::Nobody => Ok(()),
                    Leader::This(term) => self.lead(term, &mut starting, &ended, resign).await,
                    Leader::Other { console, .. } => {
                        let standing_by = self.stand_by(&console, &mut starting, &ended);
                        ended.run_until_cancelled(standing_by).await.unwrap_or(Ok(()))
                    }
                }
            };
            tokio::try_join!(watching, serving)?;
        }
        Ok(())
    }

    async fn lead(
        &self,
        term: Term,
        starting: &mut bool,
        ended: &CancellationToken,
        resign: &CancellationToken,
    ) -> Result<()> {
        let Some(control) = ended.run_until_cancelled(self.open(&term, *starting)).await else {
            return Ok(());
        };
        let control = control?;
        *starting = false;
        tracing::info!(term = term.number(), "this control server leads");
        let (for_workers, until) = (control.clone(), resign.clone());
        let workers = tokio::spawn(async move { for_workers.run_workers(until).await });
        let workers = AbortOnDropHandle::new(workers);
        let routes = (self.build_routes)(&control);
        let local = LocalLeader { term, control: control.clone(), routes };
        self.set_leader(LeaderLocation::Local(local), ended);
        ended.cancelled().await;

        if !resign.is_cancelled() {
            tracing::warn!("this control server has lost the lease, and stops its workers");
            // Its sessions have been ended, and nothing that it still holds can be stored.
            tokio::spawn(async move { control.close().await });
            return Ok(());
        }
        let closing = async {
            let _ = workers.await;
            control.close().await;
        };
        if timeout(CLOSE_LIMIT, closing).await.is_err() {
            tracing::warn!("cutting off unfinished database work");
        }
        Ok(())
    }

    async fn open(&self, term: &Term, starting: bool) -> Result<Control> {
        use OpenError::{Connect, Migrate, Problem};
        let deadline = Instant::now() + REACH_LIMIT;
        loop {
            let error = match Control::open(self.settings.clone(), term).await {
                Err(error @ (Connect(_) | Problem(_) | Migrate(_))) => error,
                opened => return Ok(opened?),
            };
            if !self.settings.monitor.disk().holds_up_postgres() {
                // With Postgres there, this control server must make way for one that may do better.
                if starting || !(self.leadership.is_cut_off() || Instant::now() < deadline) {
                    return Err(error.into());
                }
                tracing::warn!(%error, "cannot take over yet");
            }
            sleep(RENEW_EVERY).await;
        }
    }

    async fn stand_by(
        &self,
        leader: &ServerIdentity,
        starting: &mut bool,
        ended: &CancellationToken,
    ) -> Result<()> {
        let peer = || PeerClient::to(leader, &self.leadership.identity);
        let was_starting = *starting;
        if was_starting {
            self.share_key(&peer()?).await?;
            *starting = false;
        }
        tracing::info!(leader = leader.address, "this control server stands by");
        self.set_leader(LeaderLocation::Remote(peer()?), ended);
        if !was_starting && let Err(error) = self.share_key(&peer()?).await {
            tracing::error!("{error:#}");
        }
        Ok(())
    }

    /// Takes the leader's key if this control server has none, and fails if it has another.
    async fn share_key(&self, leader: &PeerClient) -> Result<()> {
        let (address, deadline) = (&leader.address, Instant::now() + REACH_LIMIT);
        let key = loop {
            match leader.ask(KEY_PATH).await {
                Ok(key) => break key,
                Err(_) if Instant::now() < deadline => sleep(RETRY).await,
                Err(error) => bail!(
                    "cannot reach the leading control server at {address} ({}). Have it listen on an \
                     address that this host can reach, or name one with its --advertise",
                    error.root_cause()
                ),
            }
        };
        let file = &self.leadership.key_file;
        match fs::read(file) {
            Err(error) if error.kind() == ErrorKind::NotFound => self.folder.write(KEY_FILE, &key),
            own => {
                ensure!(
                    own.with_context(|| format!("cannot read {}", file.display()))? == key[..],
                    "the key in {} is not that of the leading control server at {address}, so one could \
                     not read the credentials that the other stores. Remove the file that is wrong, \
                     and start its control server again: it is then given the other's",
                    file.display()
                );
                Ok(())
            }
        }
    }

    fn set_leader(&self, location: LeaderLocation, ended: &CancellationToken) {
        if !ended.is_cancelled() {
            let leader = CurrentLeader { location, ended: ended.clone() };
            self.leadership.leader.send_replace(Some(Arc::new(leader)));
        }
    }
}

/// Renews the lease until `done`, and tells each change of leader.
async fn renew(
    mut lease: Lease,
    leadership: Arc<LeaderState>,
    monitor: Monitor,
    elected: watch::Sender<Leader>,
    done: CancellationToken,
) -> Result<()> {
    let mut handed_over_at: Option<Instant> = None;
    loop {
        let term = elected.borrow().term();
        if matches!(*elected.borrow(), Leader::This(_))
            && handed_over_at.is_none_or(|at| at.elapsed() >= HAND_OVER_PAUSE)
            && let Some(cause) = monitor.cause_to_hand_over()
        {
            tracing::error!(cause, "this control server gives up the lead");
            lease.hand_over();
            handed_over_at = Some(Instant::now());
        }
        let standing = lease.renew().await;
        leadership.cut_off.store(standing.is_none(), Relaxed);
        let leader = match standing {
            Some(Membership::Listed { leader, others }) => {
                leadership.others.send_replace(others);
                Some(leader)
            }
            Some(Membership::Displaced) => {
                bail!(
                    "this control server was out of touch until another took its place. Start it again"
                )
            }
            None => poll_others(&leadership).await.filter(|leader| leader.term() > term),
        };
        if let Some(leader) = leader.filter(|leader| leader.term() != term) {
            elected.send_replace(leader);
        }
        if done.run_until_cancelled(sleep(RENEW_EVERY)).await.is_none() {
            lease.leave().await;
            return Ok(());
        }
    }
}

/// Postgres may be lost to this control server alone, and another may have taken over.
async fn poll_others(leadership: &LeaderState) -> Option<Leader> {
    let others = leadership.others.borrow().clone();
    let polls = others.into_iter().map(|console| async move {
        let peer = PeerClient::to(&console, &leadership.identity).ok()?;
        let answer = timeout(POLL_LIMIT, peer.ask(TERM_PATH)).await.ok()?.ok()?;
        Some(Leader::Other { term: str::from_utf8(&answer).ok()?.parse().ok()?, console })
    });
    join_all(polls).await.into_iter().flatten().max_by_key(Leader::term)
}
