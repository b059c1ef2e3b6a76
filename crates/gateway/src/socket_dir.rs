//! A Unix socket for each bucket, in one folder.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, DirBuilder},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use memdeck_gateway_core::routing::{RoutedBucket, Routes};
use memdeck_model::names::{BucketId, Name};
use nix::unistd::{AccessFlags, access};
use socket2::SockAddr;
use tokio::task::JoinHandle;

use crate::{
    acceptor::{Acceptor, ClientListener, SocketFile},
    config::{GatewayStartError, SocketDirConfig},
    listener_table::remove_if_stale,
};

/// More than the control server is told of.
const MAX_PROBLEMS: usize = 10;

pub struct BucketSockets {
    config: SocketDirConfig,
    /// Each with the bucket's name.
    open: BTreeMap<BucketId, (String, JoinHandle<()>)>,
    /// Whether what an earlier process left in the folder has been removed.
    is_tidy: bool,
}

fn name_of(path: &Path) -> String {
    format!("socket {}", path.display())
}

impl BucketSockets {
    /// Makes the folder, and refuses one in which no socket could be opened.
    pub fn prepare(config: SocketDirConfig) -> Result<Self, GatewayStartError> {
        let sockets = Self { config, open: BTreeMap::new(), is_tidy: false };
        let path: &Path = &sockets.config.path;
        let too_long = |_| io::Error::other("its path is too long for a Unix socket");
        (SockAddr::unix(sockets.path_of("a")).map_err(too_long))
            .and_then(|_| DirBuilder::new().recursive(true).mode(0o755).create(path))
            .and_then(|()| Ok(access(path, AccessFlags::W_OK | AccessFlags::X_OK)?))
            .map_err(|cause| GatewayStartError::SocketDir { path: path.to_owned(), cause })?;
        Ok(sockets)
    }

    fn path_of(&self, bucket: &str) -> PathBuf {
        self.config.path.join(format!("{bucket}.sock"))
    }

    /// Names the sockets that would not open. Clients stay connected when their bucket is renamed.
    pub async fn update(&mut self, routes: &Routes, acceptor: &Arc<Acceptor>) -> Vec<String> {
        let is_gone = |id: &BucketId, (name, _): &mut (String, JoinHandle<()>)| {
            routes.buckets.get(id).is_none_or(|bucket| bucket.name != *name)
        };
        // First, as another bucket may have taken the name.
        let closed: Vec<(String, JoinHandle<()>)> =
            self.open.extract_if(.., is_gone).map(|(_, it)| it).collect();
        for (name, task) in closed {
            acceptor.table.forget(&name_of(&self.path_of(&name)));
            task.abort();
            task.await.ok();
        }
        let mut problems: Vec<String> = Vec::new();
        for bucket in routes.buckets.values() {
            let only: &[String] = &self.config.buckets;
            let is_wanted: bool = only.is_empty() || only.contains(&bucket.name);
            if is_wanted
                && !self.open.contains_key(&bucket.id)
                && let Err(error) = self.listen(bucket, acceptor)
                && problems.len() < MAX_PROBLEMS
            {
                let (name, folder) = (bucket.name.escape_debug(), self.config.path.display());
                problems.push(format!("The bucket {name} has no socket in {folder}: {error}."));
            }
        }
        let has_socket = |name: &String| self.open.values().any(|(open, _)| open == name);
        let is_bucket = |name: &String| routes.buckets.values().any(|it| it.name == *name);
        let unknown = self.config.buckets.iter().filter(|it| !has_socket(it) && !is_bucket(it));
        let describe =
            |name| format!("It is to have a socket for {name}, but no bucket has that name.");
        problems.extend(unknown.take(MAX_PROBLEMS).map(describe));
        if !std::mem::replace(&mut self.is_tidy, true) {
            self.remove_stale_files();
        }
        problems
    }

    fn listen(&mut self, bucket: &RoutedBucket, acceptor: &Arc<Acceptor>) -> io::Result<()> {
        // The name comes over the network, and must not lead out of the folder.
        if !bucket.name.parse::<Name>().is_ok_and(|name| name.as_str() == bucket.name) {
            return Err(io::Error::other("its name cannot be that of a file"));
        }
        let path: PathBuf = self.path_of(&bucket.name);
        let listener = acceptor.open(|it| it.unix(&name_of(&path), &path, self.config.mode))?;
        let file = SocketFile(path, acceptor.state.subscribe());
        let task = acceptor.serve(ClientListener::Unix(listener, bucket.id, file));
        self.open.insert(bucket.id, (bucket.name.clone(), task));
        Ok(())
    }

    /// Those of buckets that were deleted after a gateway was killed.
    fn remove_stale_files(&self) {
        let ours: BTreeSet<PathBuf> = self.open.values().map(|(it, _)| self.path_of(it)).collect();
        let paths = fs::read_dir(&self.config.path).into_iter().flatten().flatten();
        (paths.map(|entry| entry.path()))
            .filter(|path| path.extension().is_some_and(|it| it == "sock") && !ours.contains(path))
            .for_each(|path| remove_if_stale(&path));
    }
}
