//! Clients on their way to another process. TLS cannot move, so it goes on in the old process, and
//! the new one gets a plain socket that is relayed to it.

use std::{
    future::pending,
    io,
    os::{
        fd::{AsFd, BorrowedFd},
        unix::net,
    },
    sync::Arc,
    time::Duration,
};

use memdeck_dial::Stream;
use memdeck_gateway_core::messages::ClientState;
use tokio::{
    io::{AsyncWriteExt, copy, split},
    net::UnixStream,
    time::sleep,
};
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use super::wire::{HandoverMessage, HandoverPeer};
use crate::{pool::WorkerPool, socket::Transport, worker::WorkerMessage};

/// How long a relay that is ended may take over the replies that are owed.
const LAST_REPLIES: Duration = Duration::from_secs(5);

/// A client that no engine has.
pub struct DetachedClient {
    worker: usize,
    transport: Transport,
    state: ClientState,
    /// This process' end of the relay.
    relay: Option<net::UnixStream>,
}

impl DetachedClient {
    pub fn new(worker: usize, transport: Transport, state: ClientState) -> Self {
        Self { worker, transport, state, relay: None }
    }

    /// The peer gets a copy, so that this process can still serve it.
    pub async fn send(&mut self, peer: &HandoverPeer) -> io::Result<()> {
        let theirs: net::UnixStream;
        let fd: BorrowedFd<'_> = match &self.transport {
            Transport::Plain(fd) => fd.as_fd(),
            Transport::Layered(_) => {
                let ours: net::UnixStream;
                (ours, theirs) = net::UnixStream::pair()?;
                ours.set_nonblocking(true).and(theirs.set_nonblocking(true))?;
                self.relay = Some(ours);
                theirs.as_fd()
            }
        };
        peer.send(&HandoverMessage::Client(self.state.clone()), Some(fd)).await
    }

    /// For a handover that has failed.
    pub fn put_back(self, pool: &WorkerPool) {
        let message = WorkerMessage::Attach(self.transport, Box::new(self.state));
        pool.workers[self.worker].messages.send(message).ok();
    }
}

/// What a process still does once it has been replaced.
#[derive(Clone)]
pub struct RelayTasks {
    /// Its threads watch the TLS connections.
    pub pool: Arc<WorkerPool>,
    pub tasks: TaskTracker,
    pub end: CancellationToken,
}

impl RelayTasks {
    /// Lets go of a client that the new process has.
    pub fn release(&self, client: DetachedClient) {
        if let (Transport::Layered(stream), Some(gateway)) = (client.transport, client.relay) {
            let runtime = &self.pool.workers[client.worker].runtime;
            self.tasks.spawn_on(relay(stream, gateway, self.end.clone()), runtime);
        }
    }
}

/// The TLS connections of a gateway that has been replaced. Dropping it ends them.
#[derive(Default)]
pub struct TlsRelays(Option<(RelayTasks, DropGuard)>);

impl TlsRelays {
    pub(super) fn new(relays: RelayTasks) -> Self {
        let guard: DropGuard = relays.end.clone().drop_guard();
        relays.tasks.close();
        Self(Some((relays, guard)))
    }

    /// Waits until their clients have closed them all. After `limit` it takes no more requests,
    /// and closes each when it has its replies.
    pub async fn finish(self, limit: impl Future<Output = ()>) {
        let Some((RelayTasks { pool, tasks, .. }, end)) = self.0 else { return };
        tokio::select! {
            () = tasks.wait() => {}
            () = limit => {}
        }
        drop(end);
        tasks.wait().await;
        pool.stop().await;
    }
}

async fn relay(
    client: Box<dyn Stream>,
    gateway: net::UnixStream,
    end: CancellationToken,
) -> io::Result<()> {
    let (mut from_client, mut to_client) = split(client);
    let (mut from_gateway, mut to_gateway) = UnixStream::from_std(gateway)?.into_split();
    let requests = async {
        end.run_until_cancelled(copy(&mut from_client, &mut to_gateway)).await;
        // The gateway answers what it has, and then closes its end.
        to_gateway.shutdown().await.ok();
        pending().await
    };
    let replies = async {
        // TLS may hold a part of the last reply that this process wrote itself.
        to_client.flush().await?;
        copy(&mut from_gateway, &mut to_client).await?;
        to_client.shutdown().await
    };
    tokio::select! {
        never = requests => never,
        ended = replies => ended,
        () = async { end.cancelled().await; sleep(LAST_REPLIES).await } => Ok(()),
    }
}
