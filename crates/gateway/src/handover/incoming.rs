//! The new process' side of a handover.

use std::{
    fs::File,
    io,
    os::fd::OwnedFd,
    path::Path,
    sync::{Arc, Weak},
    time::Duration,
};

use memdeck_gateway_core::messages::{ClientState, FollowerState};
use tokio::net::UnixStream;

use super::wire::{FORMAT, HandoverMessage, HandoverPeer, short_path, unexpected, within};
use crate::{
    acceptor::{AcceptState, Acceptor},
    config::GatewayStartError,
    pool::WorkerPool,
    socket::Transport,
    worker::WorkerMessage,
};

/// Longer than all the limits of the old process, which is the one to give up.
const ANSWER_LIMIT: Duration = Duration::from_secs(30);
const NO_ANSWER: &str = "the running gateway did not answer";

/// A running gateway that has agreed to be replaced. It serves on if this is dropped.
pub struct Predecessor {
    peer: HandoverPeer,
    pid: i32,
    lock: Arc<File>,
    clients: Vec<(OwnedFd, ClientState)>,
}

impl Predecessor {
    /// None if no gateway listens on `socket`. `version` is this process', for the other's log.
    pub async fn find(socket: &Path, version: &str) -> Result<Option<Self>, GatewayStartError> {
        use io::ErrorKind::{ConnectionRefused, NotFound};
        let greet = async {
            let (path, _folder) = short_path(socket)?;
            let peer = HandoverPeer(UnixStream::connect(path).await?);
            peer.check_user()?;
            let hello = HandoverMessage::Hello { format: FORMAT, version: version.to_owned() };
            peer.send(&hello, None).await?;
            let (HandoverMessage::Welcome { pid, .. }, Some(lock)) = peer.receive().await? else {
                return Err(unexpected());
            };
            Ok(Self { peer, pid, lock: Arc::new(lock.into()), clients: Vec::new() })
        };
        match within(ANSWER_LIMIT, NO_ANSWER, greet).await {
            Err(error) if [ConnectionRefused, NotFound].contains(&error.kind()) => Ok(None),
            found => found.map(Some).map_err(GatewayStartError::Takeover),
        }
    }

    pub fn pid(&self) -> i32 {
        self.pid
    }

    /// The open file by which it has locked the data folder.
    pub fn lock(&self) -> Arc<File> {
        Arc::clone(&self.lock)
    }

    /// Has it come to rest, and takes what it sends. Its clients wait from here on.
    pub(crate) async fn receive(&mut self, acceptor: &Acceptor) -> io::Result<FollowerState> {
        use HandoverMessage::*;
        acceptor.state.send_replace(AcceptState::Foreign);
        let receive = async {
            self.peer.send(&Start, None).await?;
            loop {
                match self.peer.receive().await? {
                    (Listener(name), Some(fd)) => acceptor.table.inherit(name, fd),
                    (Client(state), Some(fd)) => self.clients.push((fd, state)),
                    (Listener(_) | Client(_), None) => {
                        return Err(io::Error::other("the new process may not open so many files"));
                    }
                    (State(state), _) => return Ok(state),
                    _ => return Err(unexpected()),
                }
            }
        };
        within(ANSWER_LIMIT, NO_ANSWER, receive).await
    }

    pub(crate) async fn refuse(self, error: &GatewayStartError) {
        let reason: String = match error {
            GatewayStartError::Takeover(cause) => cause.to_string(),
            other => other.to_string(),
        };
        self.peer.refuse(reason).await;
    }

    /// Asks for its last word, and then serves its clients.
    pub(crate) async fn replace(self, acceptor: &Acceptor) -> io::Result<()> {
        let Self { peer, clients, .. } = self;
        // If it has given up meanwhile, its reason is there to be read.
        peer.send(&HandoverMessage::Prepared, None).await.ok();
        within(ANSWER_LIMIT, NO_ANSWER, peer.expect(HandoverMessage::Commit)).await?;
        tracing::info!(clients = clients.len(), "The gateway has taken over");
        let pool: Weak<WorkerPool> = Arc::downgrade(&acceptor.pool);
        let attach = move |fd: OwnedFd, state: ClientState| {
            if let Some(worker) = pool.upgrade().as_ref().and_then(|pool| pool.next_worker()) {
                worker
                    .messages
                    .send(WorkerMessage::Attach(Transport::Plain(fd), Box::new(state)))
                    .ok();
            }
        };
        clients.into_iter().for_each(|(fd, state)| attach(fd, state));
        acceptor.state.send_replace(AcceptState::Open);
        acceptor.table.close_unused();
        acceptor.arrivals.spawn(async move {
            while let Ok((HandoverMessage::Client(state), fd)) = peer.receive().await {
                if let Some(fd) = fd {
                    attach(fd, state);
                }
            }
        });
        Ok(())
    }
}
