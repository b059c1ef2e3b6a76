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

use memdeck_model::{adoption::KeyListing, names::NodeId};
use memdeck_supervisor::lock;
use tokio::{
    io::AsyncReadExt,
    runtime::{Builder, Handle, Runtime},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    buffer::{CHUNK, DumpBuffer},
    watchdog::WatchedSocket,
};
use crate::{
    admin::{AdminConnection, NODE_WAIT, NodeError, within},
    catalog::CatalogNode,
    error::ScanError,
};

pub const DUMP_COMMAND: &[u8] = b"lru_crawler metadump hash\r\n";
/// For a server before 1.6.9. It walks the LRUs, and can miss a key that moves in them meanwhile.
const PARTIAL_DUMP_COMMAND: &[u8] = b"lru_crawler metadump all\r\n";
/// A list may be twice as long as the node's count of items, and this much more.
const SPARE_ROWS: u64 = 100_000;
/// For a node that does not count its items.
const ASSUMED_ITEMS: u64 = 500_000_000;
/// A row with a key of 250 bytes, all of them escaped, has under 900.
const MAX_ROW_BYTES: u64 = 1024;
const MAX_BACKLOG_BYTES: u64 = 1 << 30;

/// A dump that is being read. Dropping it ends the connection.
pub(super) struct DumpReader {
    pub backlog: Arc<DumpBuffer>,
    pub max_rows: u64,
    _task: AbortOnDropHandle<()>,
}

impl DumpReader {
    pub async fn start(node: NodeId, known: CatalogNode, folder: &Path) -> Result<Self, ScanError> {
        let cannot = |cause: String| {
            ScanError::Transient(node, format!("The control server cannot read its keys: {cause}."))
        };
        let runtime = runtime().map_err(|error| cannot(error.to_string()))?;
        let command: &[u8] =
            if known.listing == KeyListing::Partial { PARTIAL_DUMP_COMMAND } else { DUMP_COMMAND };
        // A socket is polled by the runtime that opened it.
        let opening = AbortOnDropHandle::new(runtime.spawn(async move {
            let connected = memdeck_dial::connect_with_socket(&known.endpoint, NODE_WAIT).await;
            let (stream, socket) =
                connected.map_err(NodeError::from).map_err(ScanError::of(node))?;
            let mut admin = AdminConnection::over(stream);
            let items = known.verify(node, &mut admin).await?.facts.items;
            Ok::<_, ScanError>((admin, socket, items.unwrap_or(ASSUMED_ITEMS)))
        }));
        let (admin, socket, items) = opening.await.map_err(|error| cannot(error.to_string()))??;

        let max_rows = items.saturating_mul(2).saturating_add(SPARE_ROWS);
        let backlog = Arc::new(DumpBuffer::new(folder, MAX_BACKLOG_BYTES));
        let own = Arc::clone(&backlog);
        let task = runtime.spawn(async move {
            let max_bytes: u64 = max_rows.saturating_mul(MAX_ROW_BYTES);
            own.end(read(node, admin, socket, command, max_bytes, &own).await);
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

pub(super) fn endless(node: NodeId) -> ScanError {
    ScanError::Transient(node, "Its list of keys does not end.".to_owned())
}

/// Reads until it cannot go on, and says why. Only the taker knows where the list ends.
async fn read(
    node: NodeId,
    mut admin: AdminConnection,
    socket: OwnedFd,
    command: &[u8],
    max_bytes: u64,
    backlog: &DumpBuffer,
) -> ScanError {
    let _watched = WatchedSocket::new(socket);
    let ask = async { Ok(admin.send(command).await?) };
    if let Err(error) = within(NODE_WAIT, ask).await {
        return ScanError::of(node)(error);
    }
    let mut stream = admin.into_stream().take(max_bytes);
    let mut chunk: Vec<u8> = vec![0; CHUNK];
    while let Ok(length @ 1..) = stream.read(&mut chunk).await {
        match backlog.add(&chunk[..length]) {
            Ok(true) => {}
            Ok(false) => {
                let cause = "The control server fell 1 GB behind its list of keys, and ended that.";
                return ScanError::Transient(node, cause.to_owned());
            }
            Err(error) => return ScanError::Disk(error),
        }
    }
    if stream.limit() == 0 {
        return endless(node);
    }
    let cause =
        "Its list of keys broke off: the connection was lost, or the control server stalled.";
    ScanError::Transient(node, cause.to_owned())
}
