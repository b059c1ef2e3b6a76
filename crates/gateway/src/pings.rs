//! Pings every node, so that a control server that loses sight of them can ask whether the gateway
//! has too. The pings have connections of their own, and never wait behind clients' requests.

use std::{
    collections::HashMap,
    io, mem,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use memdeck_dial::{DialError, Stream};
use memdeck_gateway_core::{
    lock,
    routing::{PING_LIMIT, Pong, RoutedNode, Routes},
};
use memdeck_model::{address::NodeAddress, names::NodeId};
use memdeck_protocol::node::{NOOP, NOOP_REPLY};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{sleep, timeout, timeout_at},
};
use tokio_util::task::AbortOnDropHandle;

use crate::dial::{ConnectError, NodeStream, connect_to_node};

/// Pings go out together on each beat, so that they and their answers share wake-ups.
const BEAT: Duration = Duration::from_millis(500);
/// Pings are most of an idle gateway's work. So with more nodes than this, they take turns.
const NODES_PER_BEAT: usize = 250;
/// A node's answer must come before its last one is [`PING_LIMIT`] old.
const MAX_TURNS: usize = 3;

/// A task for each node.
#[derive(Default)]
pub struct NodePings {
    tasks: HashMap<NodeId, (Arc<RoutedNode>, AbortOnDropHandle<()>)>,
    schedule: Arc<PingSchedule>,
}

struct PingSchedule {
    start: Instant,
    nodes: AtomicUsize,
}

impl Default for PingSchedule {
    fn default() -> Self {
        Self { start: Instant::now(), nodes: AtomicUsize::new(0) }
    }
}

impl PingSchedule {
    /// The first beat after `now` on which it is the turn of `node`.
    fn next(&self, node: NodeId, now: Instant) -> Instant {
        let turns = self.nodes.load(Relaxed).div_ceil(NODES_PER_BEAT).clamp(1, MAX_TURNS) as i64;
        let beat = (now.duration_since(self.start).as_millis() / BEAT.as_millis()) as i64 + 1;
        self.start + BEAT * (beat + (node.0 % turns - beat).rem_euclid(turns)) as u32
    }
}

impl NodePings {
    /// Pings the nodes of `routes` from now on, and no others.
    pub fn update(&mut self, routes: &Routes) {
        self.schedule.nodes.store(routes.nodes.len(), Relaxed);
        let mut before = mem::take(&mut self.tasks);
        for node in &routes.nodes {
            let known = before.remove(&node.id).filter(|(known, _)| Arc::ptr_eq(known, node));
            let pinging = || keep_pinging(Arc::clone(node), Arc::clone(&self.schedule));
            let start = || (Arc::clone(node), AbortOnDropHandle::new(tokio::spawn(pinging())));
            self.tasks.insert(node.id, known.unwrap_or_else(start));
        }
    }
}

async fn keep_pinging(node: Arc<RoutedNode>, schedule: Arc<PingSchedule>) {
    loop {
        let began = Instant::now();
        let opened = connect_to_node(&node, PING_LIMIT).await;
        // A node at its connection limit is alive.
        let is_full = matches!(opened, Err(ConnectError::Dial(DialError::ConnectionLimit)));
        // It may only have closed an idle connection. The next dial tells.
        if let Ok(opened) = opened
            && ping_until_closed(opened, &node, &schedule).await.is_some()
            && began.elapsed() >= BEAT
        {
            continue;
        }
        node.info.note_ping(is_full.then(|| Pong { at: Instant::now(), incarnation: None }));
        if lock(&node.info.ip).is_none() {
            timeout(PING_LIMIT, resolve(&node)).await.ok();
        }
        sleep(BEAT).await;
    }
}

/// Ends when the node hangs up between two pings, or with none when it fails one.
async fn ping_until_closed(
    NodeStream { mut stream, incarnation }: NodeStream,
    node: &RoutedNode,
    schedule: &PingSchedule,
) -> Option<()> {
    loop {
        timeout(PING_LIMIT, ping(&mut stream)).await.ok()?.ok().filter(|is_right| *is_right)?;
        let at = Instant::now();
        node.info.note_ping(Some(Pong { at, incarnation }));
        if timeout_at(schedule.next(node.id, at).into(), stream.read_u8()).await.is_ok() {
            return Some(());
        }
    }
}

/// Finds the address that discovery lists for a node which has never taken a connection.
async fn resolve(node: &RoutedNode) {
    let NodeAddress::Tcp { host, port } = &node.endpoint.address else { return };
    let found = memdeck_dial::resolve(host, *port).await.unwrap_or_default();
    if let Some(address) = found.iter().min_by_key(|address| address.is_ipv6()) {
        *lock(&node.info.ip) = Some(address.ip());
    }
}

async fn ping(stream: &mut Box<dyn Stream>) -> io::Result<bool> {
    stream.write_all(NOOP).await?;
    stream.flush().await?;
    // A read that leaves room shows tokio that the socket is empty, which spares a system call.
    let (mut reply, mut length) = ([0; NOOP_REPLY.len() + 1], 0);
    while length < NOOP_REPLY.len() {
        match stream.read(&mut reply[length..]).await? {
            0 => break,
            more => length += more,
        }
    }
    Ok(&reply[..length] == NOOP_REPLY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_take_turns_and_each_is_pinged_before_its_last_answer_lapses() {
        for (nodes, turns) in [(3, 1), (250, 1), (251, 2), (1000, 3), (20_000, 3)] {
            let schedule = PingSchedule { nodes: nodes.into(), ..PingSchedule::default() };
            let now = schedule.start + Duration::from_millis(7_001);
            let mut beats = Vec::new();
            for node in [-2, -1, 1, 2, 3, i64::MAX, i64::MIN].map(NodeId) {
                let first = schedule.next(node, now);
                assert!(now < first && first + BEAT <= now + PING_LIMIT);
                assert_eq!(schedule.next(node, first) - first, BEAT * turns);
                beats.push(first);
            }
            beats.sort();
            beats.dedup();
            assert_eq!(beats.len(), turns as usize);
        }
    }
}
