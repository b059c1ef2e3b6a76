//! Several consoles on one database: one leads, and the others pass their requests on to it.

mod address;
mod desk;
mod election;
mod relay;
mod trust;

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use axum::Router;
use memdeck_control::{Control, ServerIdentity, Term};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use self::{
    address::candidate,
    desk::router,
    election::Election,
    relay::Relay,
    trust::{Identity, PROTOCOL},
};

/// Marks a call that a console makes for itself. Only another console can send it.
pub const OWN_CALL: &str = "x-memdeck-own-call";
const TERM_PATH: &str = "/console/term";
const KEY_PATH: &str = "/console/key";

/// The leader of one term.
pub struct Post {
    pub holder: Holder,
    /// Cancelled once this console knows that the term is over.
    pub ended: CancellationToken,
}

pub enum Holder {
    Here(Office),
    There(Relay),
}

/// What a console has while it leads.
pub struct Office {
    pub term: Term,
    pub control: Control,
    routes: Router,
}

/// What this console knows of them all.
pub struct Consoles {
    pub identity: Identity,
    key_file: PathBuf,
    post: watch::Sender<Option<Arc<Post>>>,
    others: watch::Sender<Vec<ServerIdentity>>,
    /// Whether the last call on Postgres failed.
    cut_off: AtomicBool,
    /// Cancelled when no further post will come.
    closed: CancellationToken,
}

impl Consoles {
    pub fn new(key_file: PathBuf) -> anyhow::Result<Self> {
        let others = watch::Sender::default();
        Ok(Self {
            identity: Identity::generate(others.subscribe())?,
            key_file,
            post: watch::Sender::default(),
            others,
            cut_off: AtomicBool::new(false),
            closed: CancellationToken::new(),
        })
    }

    /// Waits until there is a leader. None once this console is stopping.
    pub async fn post(&self) -> Option<Arc<Post>> {
        let mut posts = self.post.subscribe();
        let filled = async { posts.wait_for(Option::is_some).await.ok()?.clone() };
        self.closed.run_until_cancelled(filled).await.flatten()
    }

    /// Whether another console may be running.
    pub fn has_company(&self) -> bool {
        !self.others.borrow().is_empty()
    }

    fn is_cut_off(&self) -> bool {
        self.cut_off.load(Relaxed)
    }
}
