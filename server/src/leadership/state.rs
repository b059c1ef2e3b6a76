//! Who leads, as far as this control server knows.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use axum::{Router, extract::Request, response::Response};
use memdeck_control::{Control, ServerIdentity, Term};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tower::Service;

use super::{peer::PeerClient, peer_tls::PeerIdentity};

/// The leader of one term.
pub struct CurrentLeader {
    pub location: LeaderLocation,
    /// Cancelled once this control server knows that the term is over.
    pub ended: CancellationToken,
}

pub enum LeaderLocation {
    Local(LocalLeader),
    Remote(PeerClient),
}

/// What a control server has while it leads.
pub struct LocalLeader {
    pub term: Term,
    pub control: Control,
    pub(super) routes: Router,
}

impl LocalLeader {
    pub(super) async fn serve(&self, request: Request) -> Response {
        // A router is always ready.
        let Ok(response) = self.routes.clone().call(request).await;
        response
    }
}

/// What this control server knows of the leader and the others.
pub struct LeaderState {
    pub identity: PeerIdentity,
    pub(super) key_file: PathBuf,
    pub(super) leader: watch::Sender<Option<Arc<CurrentLeader>>>,
    pub(super) others: watch::Sender<Vec<ServerIdentity>>,
    /// Whether the last call on Postgres failed.
    pub(super) cut_off: AtomicBool,
    /// Cancelled when no further leader will come.
    pub(super) closed: CancellationToken,
}

impl LeaderState {
    pub fn new(key_file: PathBuf) -> anyhow::Result<Self> {
        let others = watch::Sender::default();
        Ok(Self {
            identity: PeerIdentity::generate(others.subscribe())?,
            key_file,
            leader: watch::Sender::default(),
            others,
            cut_off: AtomicBool::new(false),
            closed: CancellationToken::new(),
        })
    }

    /// Waits until there is a leader. None once this control server is stopping.
    pub async fn leader(&self) -> Option<Arc<CurrentLeader>> {
        let mut leaders = self.leader.subscribe();
        let filled = async { leaders.wait_for(Option::is_some).await.ok()?.clone() };
        self.closed.run_until_cancelled(filled).await.flatten()
    }

    /// Whether another control server may be running.
    pub fn has_peers(&self) -> bool {
        !self.others.borrow().is_empty()
    }

    pub(super) fn is_cut_off(&self) -> bool {
        self.cut_off.load(Relaxed)
    }
}
