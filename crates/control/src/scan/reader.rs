//! Reads key dumps off their sockets at full speed, on a thread that does nothing else.
//!
//! Up to 1.6.18, a node waits for a slow reader while it holds a lock on its items, and so stops
//! serving. No page, query or caller may therefore set the pace.

use std::{
    io,
    os::fd::OwnedFd,
    path::Path,
    sync::{Arc, Mutex},
};

use memdeck_model::names::NodeId;
use tokio::{
    io::AsyncReadExt,
    runtime::{Builder, Handle, Runtime},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Setback,
    backlog::{Backlog, CHUNK},
    catalog::Known,
    link::NODE_WAIT,
    watchdog::Watched,
};
use crate::{
    lock,
    nodes::admin::{Admin, NodeError, within},
};

/// A list may be twice as long as the node's count of items, and this much more.
const SPARE_ROWS: u64 = 100_000;
/// For a node that does not count its items.
const ASSUMED_ITEMS: u64 = 500_000_000;
/// A row with a key of 250 bytes, all of them escaped, has under 900.
const MAX_ROW_BYTES: u64 = 1024;
const MAX_BACKLOG_BYTES: u64 = 1 << 30;

/// A dump that is being read. Dropping it ends the connection.
pub(super) struct Reader {
    pub backlog: Arc<Backlog>,
    pub max_rows: u64,
    _task: AbortOnDropHandle<()>,
}

impl Reader {
    pub async fn start(node: NodeId, known: Known, folder: &Path) -> Result<Self, Setback> {
        let cannot = |cause: String| {
            Setback::Passing(node, format!("The console cannot read its keys: {cause}."))
        };
        let runtime = runtime().map_err(|error| cannot(error.to_string()))?;
        // A socket is polled by the runtime that opened it.
        let opening = AbortOnDropHandle::new(runtime.spawn(async move {
            let connected = memdeck_dial::connect_with_socket(&known.endpoint, NODE_WAIT).await;
            let (stream, socket) = connected.map_err(NodeError::from).map_err(Setback::of(node))?;
            let mut admin = Admin::over(stream);
            let items = known.verify(node, &mut admin).await?.facts.items;
            Ok::<_, Setback>((admin, socket, items.unwrap_or(ASSUMED_ITEMS)))
        }));
        let (admin, socket, items) = opening.await.map_err(|error| cannot(error.to_string()))??;

        let max_rows = items.saturating_mul(2).saturating_add(SPARE_ROWS);
        let backlog = Arc::new(Backlog::new(folder, MAX_BACKLOG_BYTES));
        let own = Arc::clone(&backlog);
        let task = runtime.spawn(async move {
            own.end(read(node, admin, socket, max_rows.saturating_mul(MAX_ROW_BYTES), &own).await);
        });
        Ok(Self { backlog, max_rows, _task: AbortOnDropHandle::new(task) })
    }
}

fn runtime() -> io::Result<Handle> {
    static RUNTIME: Mutex<Option<Runtime>> = Mutex::new(None);
    let mut slot = lock(&RUNTIME);
    let runtime = match slot.take() {
        Some(runtime) => runtime,
        None => Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("key-dumps")
            .enable_all()
            .build()?,
    };
    Ok(slot.insert(runtime).handle().clone())
}

pub(super) fn endless(node: NodeId) -> Setback {
    Setback::Passing(node, "Its list of keys does not end.".to_owned())
}

/// Reads until it cannot go on, and says why. Only the taker knows where the list ends.
async fn read(
    node: NodeId,
    mut admin: Admin,
    socket: OwnedFd,
    max_bytes: u64,
    backlog: &Backlog,
) -> Setback {
    let _watched = Watched::new(socket);
    let ask = async { Ok(admin.send(b"lru_crawler metadump hash\r\n").await?) };
    if let Err(error) = within(NODE_WAIT, ask).await {
        return Setback::of(node)(error);
    }
    let mut stream = admin.into_stream().take(max_bytes);
    let mut chunk: Vec<u8> = vec![0; CHUNK];
    while let Ok(length @ 1..) = stream.read(&mut chunk).await {
        match backlog.add(&chunk[..length]) {
            Ok(true) => {}
            Ok(false) => {
                let cause = "The console fell 1 GB behind its list of keys, and ended that.";
                return Setback::Passing(node, cause.to_owned());
            }
            Err(error) => return Setback::Disk(error),
        }
    }
    if stream.limit() == 0 {
        return endless(node);
    }
    let cause = "Its list of keys broke off: the connection was lost, or the console stalled.";
    Setback::Passing(node, cause.to_owned())
}
