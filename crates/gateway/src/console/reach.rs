//! Pings every node, so that a console that loses sight of them can ask whether the gateway has too.
//! The pings have connections of their own, and never wait behind clients' requests.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use memdeck_dial::{DialError, Stream};
use memdeck_model::{address::NodeAddress, names::NodeId};
use memdeck_protocol::node::{NOOP, NOOP_REPLY};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    greeting::{self, Failure, Greeted, Incarnation},
    routes::{Node, Routes},
};

const PAUSE: Duration = Duration::from_millis(500);
/// How long an answer counts, and how long one is waited for.
const RECENT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Reach(HashMap<NodeId, Pinger>);

struct Pinger {
    node: Arc<Node>,
    /// The run of memcached that the console knows.
    expected: Option<Incarnation>,
    answered: Arc<LastAnswer>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Clone, Copy)]
struct Answer {
    at: Instant,
    /// None if the node does not tell.
    incarnation: Option<Incarnation>,
}

#[derive(Default)]
struct LastAnswer(Mutex<Option<Answer>>);

impl LastAnswer {
    fn lock(&self) -> MutexGuard<'_, Option<Answer>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Reach {
    /// Pings the nodes of `routes` from now on, and no others.
    pub fn match_up(&mut self, routes: &Routes) {
        let mut before = std::mem::take(&mut self.0);
        for (node, &expected) in routes.nodes.iter().zip(&routes.incarnations) {
            let known = before.remove(&node.id).filter(|known| Arc::ptr_eq(&known.node, node));
            let pinger = known.unwrap_or_else(|| Pinger::start(node));
            self.0.insert(node.id, Pinger { expected, ..pinger });
        }
    }

    /// The nodes that have answered lately, in order.
    pub fn nodes(&self) -> Vec<NodeId> {
        let reached = self.0.values().filter(|pinger| pinger.reaches());
        let mut nodes: Vec<NodeId> = reached.map(|pinger| pinger.node.id).collect();
        nodes.sort_unstable();
        nodes
    }
}

impl Pinger {
    fn start(node: &Arc<Node>) -> Self {
        let answered = Arc::<LastAnswer>::default();
        let task = tokio::spawn(keep_pinging(Arc::clone(node), Arc::clone(&answered)));
        let _task = AbortOnDropHandle::new(task);
        Self { node: Arc::clone(node), expected: None, answered, _task }
    }

    /// A node that has restarted without the console's knowledge does not count: it is empty, and
    /// the gateway cannot use it for a slot that has copies.
    fn reaches(&self) -> bool {
        self.answered.lock().is_some_and(|Answer { at, incarnation }| {
            let restarted = incarnation.zip(self.expected).is_some_and(|(is, was)| is != was);
            at.elapsed() < RECENT && !restarted
        })
    }
}

async fn keep_pinging(node: Arc<Node>, answered: Arc<LastAnswer>) {
    loop {
        let opened = greeting::open(&node, RECENT).await;
        // A node at its connection limit is alive.
        let is_full = matches!(opened, Err(Failure::Dial(DialError::ConnectionLimit)));
        if let Ok(Greeted { mut stream, incarnation }) = opened {
            while let Ok(Ok(true)) = timeout(RECENT, ping(&mut stream)).await {
                *answered.lock() = Some(Answer { at: Instant::now(), incarnation });
                sleep(PAUSE).await;
            }
        }
        // At once, as an old answer would hold up the failover of a node that has died.
        *answered.lock() = is_full.then(|| Answer { at: Instant::now(), incarnation: None });
        if node.info.ip().is_none() {
            timeout(RECENT, resolve(&node)).await.ok();
        }
        sleep(PAUSE).await;
    }
}

/// Finds the address that discovery lists for a node which has never taken a connection.
async fn resolve(node: &Node) {
    let NodeAddress::Tcp { host, port } = &node.endpoint.address else { return };
    let found = memdeck_dial::resolve(host, *port).await.unwrap_or_default();
    if let Some(address) = found.iter().min_by_key(|address| address.is_ipv6()) {
        node.info.set_ip(address.ip());
    }
}

async fn ping(stream: &mut Box<dyn Stream>) -> io::Result<bool> {
    stream.write_all(NOOP).await?;
    stream.flush().await?;
    let mut reply = [0; NOOP_REPLY.len()];
    stream.read_exact(&mut reply).await?;
    Ok(reply == NOOP_REPLY)
}
