//! The files on a RAM disk in which memcached keeps its items through a restart.
//!
//! Anyone may write to `/dev/shm`. So the agent has a folder there that only it can change, and in
//! that a folder for each node, which only memcached's user can enter.

use std::{
    fs::{self, DirBuilder, Permissions},
    io::{self, ErrorKind},
    os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, lchown},
    path::{Path, PathBuf},
};

use memdeck_model::{MB, memcached_settings::MemcachedSettings, names::ProcessId};
use nix::{sys::statvfs::statvfs, unistd::Uid};

use crate::program::NodeUser;

/// memcached's smallest and largest chunks, and its most slab classes.
const SMALLEST_CHUNK: u32 = 96;
const LARGEST_CHUNK: u32 = 512 << 10;
const MAX_CLASSES: u64 = 63;

pub struct MemoryFiles {
    pub disk: PathBuf,
    pub folder: PathBuf,
}

impl MemoryFiles {
    pub fn new(disk: PathBuf, agent_key: &str) -> Self {
        Self { folder: disk.join(format!("memdeck-{agent_key}")), disk }
    }

    fn node_folder(&self, id: ProcessId) -> PathBuf {
        self.folder.join(id.to_string())
    }

    pub fn file(&self, id: ProcessId) -> PathBuf {
        self.node_folder(id).join("memory")
    }

    /// Whether the agent's folder is there, and neither a link nor somebody else's.
    fn is_ours(&self) -> bool {
        fs::symlink_metadata(&self.folder).is_ok_and(|found| {
            found.is_dir() && found.uid() == Uid::effective().as_raw() && found.mode() & 0o022 == 0
        })
    }

    /// Makes the folder for a node's file.
    pub fn prepare(&self, id: ProcessId, user: NodeUser) -> io::Result<()> {
        let make = |folder: &Path| match DirBuilder::new().mode(0o700).create(folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            made => made,
        };
        make(&self.folder)?;
        if !self.is_ours() {
            return Err(io::Error::other(format!("{} is not the agent's", self.folder.display())));
        }
        fs::set_permissions(&self.folder, Permissions::from_mode(0o711))?;
        make(&self.node_folder(id))?;
        if !self.file(id).exists() {
            self.forget_items(id);
        }
        lchown(self.node_folder(id), Some(user.uid.as_raw()), Some(user.gid.as_raw()))
    }

    /// Makes the next start a cold one. memcached aborts at a half-written `.meta` file.
    pub fn forget_items(&self, id: ProcessId) {
        if self.is_ours() {
            let _ = fs::remove_file(self.file(id).with_extension("meta"));
        }
    }

    pub async fn remove(&self, id: ProcessId) {
        if self.is_ours() {
            // Freeing gigabytes takes seconds.
            let _ = tokio::fs::remove_dir_all(self.node_folder(id)).await;
            // It stays while it holds another node's.
            let _ = fs::remove_dir(&self.folder);
        }
    }

    /// Whether the RAM disk can take these files at these sizes. memcached would die of SIGBUS
    /// when it first touched a page that does not fit.
    pub fn has_room(&self, files: impl Iterator<Item = (PathBuf, u64)>) -> io::Result<bool> {
        let disk = statvfs(&self.disk)?;
        let free = u128::from(disk.blocks_available()) * u128::from(disk.fragment_size());
        let to_come = files.map(|(file, size)| {
            let taken: u64 = fs::symlink_metadata(file).map_or(0, |file| file.blocks() * 512);
            // The last is room for its `.meta` file.
            u128::from(size.saturating_sub(taken)) + u128::from(MB / 16)
        });
        Ok(to_come.sum::<u128>() <= free)
    }
}

/// The least memory with which a node gets a file. With one, memcached gives each slab class a page
/// of 1 MB at the start and never takes it back. A third of the memory must be left after that.
pub fn least_memory_mb(settings: &MemcachedSettings) -> u64 {
    (slab_classes(settings.growth_factor) * 3).div_ceil(2)
}

fn slab_classes(growth_factor: f64) -> u64 {
    let (mut chunk, mut classes) = (SMALLEST_CHUNK, 1);
    while classes < MAX_CLASSES && f64::from(chunk) < f64::from(LARGEST_CHUNK) / growth_factor {
        chunk = (f64::from(chunk.next_multiple_of(8)) * growth_factor) as u32;
        classes += 1;
    }
    classes
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn slab_classes_are_counted_as_memcached_counts_them() {
        let memcached = memdeck_local::find_program("memcached").unwrap();
        for factor in [1.05, 1.13, 1.25, 1.5, 2.0, 4.0] {
            // It lists its classes, and then ends for want of a socket.
            let words = format!("-vv -u nobody -s /nonexistent/socket -f {factor}");
            let said = Command::new(&memcached).args(words.split(' ')).output().unwrap().stderr;
            let listed = String::from_utf8(said).unwrap().matches("slab class").count();
            assert_eq!(slab_classes(factor), listed as u64, "{factor}");
        }
    }
}
