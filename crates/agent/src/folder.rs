//! What the agent keeps on disk. Agents of other versions read it, so it is only ever added to.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, ErrorKind, Write},
    net::SocketAddr,
    os::{
        fd::AsRawFd,
        unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use memdeck_local::{lock_folder, private_file};
use memdeck_model::{
    agent_link::ProcessOrder,
    memcached_settings::MemcachedSettings,
    names::{ProcessId, Secret},
};
use nix::{fcntl::OFlag, unistd::Uid};
use serde::{Deserialize, Serialize};

use crate::output::OutputFile;

const IDENTITY_FILE: &str = "identity.json";
const KEY_FILE: &str = "key.json";
const NODES_FOLDER: &str = "nodes";

#[derive(Clone, Serialize, Deserialize)]
pub struct AgentIdentity {
    /// Tells its processes and memory files from those of another agent on this machine.
    pub key: String,
    /// The one that the control server has accepted.
    pub credential: Option<Secret>,
    /// The one that it is joining with.
    pub offered: Option<Secret>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SavedNode {
    /// The newest. None while the node is being removed.
    pub order: Option<ProcessOrder>,
    /// The last that was started, saved before the start.
    pub run: Option<SavedRun>,
    /// Where it first answered, and so where the control server knows it.
    pub address: Option<SocketAddr>,
    /// The size with which it last answered, for which the host is not asked again.
    pub admitted_mb: u64,
    pub crashes: u32,
    pub problem: Option<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct SavedRun {
    pub number: u32,
    pub settings: MemcachedSettings,
    pub address: SocketAddr,
    pub has_memory_file: bool,
    /// Whether any process of this run has answered.
    pub has_answered: bool,
    /// How far its last process has come.
    pub phase: RunPhase,
    /// The boot in which that was started.
    pub boot: String,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RunPhase {
    Starting,
    Serving,
    /// Saved before the signal, so that its end is not taken for a crash.
    Stopping,
    Ended,
}

/// A folder that this agent alone uses.
pub struct AgentFolder {
    /// Leads through `_handle`. So whoever owns a folder above cannot put another in its place, and
    /// have root write to, or report, a file of their choice.
    path: PathBuf,
    /// As the operator knows it.
    shown: PathBuf,
    _handle: File,
    _lock: File,
}

/// Makes the folder if it is missing. It must be no link, and this user's alone to write to.
fn open_private(path: &Path) -> io::Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    let flags: OFlag = OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW;
    let folder: File = File::options().read(true).custom_flags(flags.bits()).open(path)?;
    let found: fs::Metadata = folder.metadata()?;
    if found.uid() != Uid::effective().as_raw() || found.mode() & 0o022 != 0 {
        return Err(io::Error::other("another user can write to it. Use chown and chmod 700"));
    }
    Ok(folder)
}

impl AgentFolder {
    pub fn claim(shown: &Path) -> Result<Self> {
        let unusable = || format!("cannot write to the data folder {}", shown.display());
        let _handle: File = open_private(shown).with_context(unusable)?;
        let path = PathBuf::from(format!("/proc/self/fd/{}", _handle.as_raw_fd()));
        let lock: File = open_private(&path.join(NODES_FOLDER))
            .and_then(|_| private_file().open(path.join("lock")))
            .with_context(unusable)?;
        lock_folder(&lock, shown, "agent")?;
        Ok(Self { path, shown: shown.to_owned(), _handle, _lock: lock })
    }

    /// The saved one, or else a new one.
    pub fn identity(&self) -> Result<AgentIdentity> {
        let file: PathBuf = self.shown.join(IDENTITY_FILE);
        match fs::read(self.path.join(IDENTITY_FILE)) {
            // The parser's own message could quote the credential.
            Ok(bytes) => serde_json::from_slice(&bytes).ok().with_context(|| {
                format!(
                    "{} is damaged. Remove it, revoke the host, and join with a new token",
                    file.display()
                )
            }),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let identity = AgentIdentity { key: self.key()?, credential: None, offered: None };
                self.save_identity(&identity)?;
                Ok(identity)
            }
            Err(error) => bail!("cannot read {}: {error}", file.display()),
        }
    }

    /// It has a file of its own too, so that an agent that has lost its identity finds its nodes.
    fn key(&self) -> Result<String> {
        let file: PathBuf = self.path.join(KEY_FILE);
        let saved: Option<u64> =
            fs::read(&file).ok().and_then(|it| serde_json::from_slice(&it).ok());
        let key: u64 = saved.unwrap_or_else(rand::random);
        replace(&file, &key, File::sync_all)
            .with_context(|| format!("cannot write to {}", self.shown.display()))?;
        Ok(format!("{key:016x}"))
    }

    pub fn save_identity(&self, identity: &AgentIdentity) -> Result<()> {
        let file: PathBuf = self.path.join(IDENTITY_FILE);
        (replace(&file, identity, File::sync_all).and_then(|_| File::open(&self.path)?.sync_all()))
            .with_context(|| format!("cannot write to {}", self.shown.display()))
    }

    fn node_file(&self, id: ProcessId, extension: &str) -> PathBuf {
        self.path.join(NODES_FOLDER).join(format!("{id}.{extension}"))
    }

    /// Every node that has a file, with None for one that cannot be read.
    pub fn nodes(&self) -> Result<Vec<(ProcessId, Option<SavedNode>)>> {
        let folder: PathBuf = self.path.join(NODES_FOLDER);
        let files = fs::read_dir(&folder)
            .with_context(|| format!("cannot read {}", self.shown.display()))?;
        let node = |file: fs::DirEntry| {
            let id = ProcessId(file.file_name().to_str()?.strip_suffix(".json")?.parse().ok()?);
            let bytes: Vec<u8> = fs::read(file.path()).unwrap_or_default();
            Some((id, serde_json::from_slice(&bytes).ok()))
        };
        Ok(files.flatten().filter_map(node).collect())
    }

    /// Clients may be waiting for the node, so the disk is not waited for.
    pub fn save_node(&self, id: ProcessId, node: &SavedNode) -> io::Result<()> {
        let file: File = replace(&self.node_file(id, "json"), node, |_| Ok(()))?;
        tokio::task::spawn_blocking(move || file.sync_all());
        Ok(())
    }

    pub fn output(&self, id: ProcessId) -> OutputFile {
        OutputFile(self.node_file(id, "log"))
    }

    pub fn remove_node(&self, id: ProcessId) {
        for extension in ["log", "new", "json"] {
            let _ = fs::remove_file(self.node_file(id, extension));
        }
    }
}

pub fn new_key() -> String {
    format!("{:016x}", rand::random::<u64>())
}

/// Replaces `file` whole or not at all.
fn replace(
    file: &Path,
    content: &impl Serialize,
    flush: fn(&File) -> io::Result<()>,
) -> io::Result<File> {
    let draft: PathBuf = file.with_extension("new");
    let mut out: File = private_file().open(&draft)?;
    out.write_all(&serde_json::to_vec_pretty(content)?)?;
    flush(&out)?;
    fs::rename(draft, file)?;
    Ok(out)
}
