//! Who Postgres runs as, and how it and its clients reach a folder that is closed to others.
//!
//! Postgres refuses to run as root, and the user it runs as instead cannot walk through `/root`
//! or a private temporary folder. A socket's path is also limited to about 100 bytes. On Linux
//! both are met by opening the folder here and naming it by its descriptor under `/proc`, so no
//! permission is widened and nothing is left outside the folder.

use std::{
    fs::{self, File},
    os::{
        fd::AsRawFd,
        unix::{
            fs::{MetadataExt, lchown},
            process::CommandExt,
        },
    },
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use nix::unistd::{Uid, User};

use crate::process::bare_command;

const HAS_PROC: bool = cfg!(target_os = "linux");
/// What `sockaddr_un` leaves for the folder, after `/.s.PGSQL.5432`, on every system.
const LONGEST_SOCKET_FOLDER: usize = 88;

/// An open Postgres data folder that belongs to the user whom Postgres runs as.
#[derive(Debug)]
pub struct PostgresFolder {
    path: PathBuf,
    handle: File,
}

impl PostgresFolder {
    pub fn open(path: &Path) -> Result<Self> {
        let handle = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        if Uid::effective().is_root() && handle.metadata()?.uid() == 0 {
            let user = (["postgres", "_postgres", "nobody"].into_iter())
                .find_map(|name| User::from_name(name).ok().flatten())
                .context("Postgres cannot run as root, and there is no user postgres or nobody")?;
            chown_all(path, &user)
                .with_context(|| format!("cannot give {} to {}", path.display(), user.name))?;
        }
        Ok(Self { path: path.to_owned(), handle })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Runs `program` as the folder's owner, who finds the folder at [`Self::path_for_server`].
    pub fn command(&self, program: &Path) -> Result<Command> {
        // The shell moves the folder from standard input to a descriptor that children keep.
        let mut command = bare_command("/bin/sh");
        command.args(["-c", r#"exec "$@" 3<&0 </dev/null"#, "sh"]).arg(program);
        command.stdin(self.handle.try_clone()?).env("TZ", "UTC").env("LC_ALL", "C");
        if Uid::effective().is_root() {
            let owner = self.handle.metadata()?;
            command.uid(owner.uid()).gid(owner.gid());
        }
        Ok(command)
    }

    pub fn path_for_server(&self) -> &Path {
        if HAS_PROC { Path::new("/proc/self/fd/3") } else { &self.path }
    }

    /// A name for the folder that is short enough to reach a socket in it.
    pub fn path_for_clients(&self) -> Result<String> {
        if let Some(path) = self.path.to_str().filter(|path| path.len() <= LONGEST_SOCKET_FOLDER) {
            return Ok(path.to_owned());
        }
        ensure!(HAS_PROC, "{} is too long a path for Postgres's socket", self.path.display());
        Ok(format!("/proc/{}/fd/{}", std::process::id(), self.handle.as_raw_fd()))
    }
}

/// Changes the folder itself last, so that an interrupted change is taken up again.
fn chown_all(path: &Path, user: &User) -> std::io::Result<()> {
    if path.symlink_metadata()?.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| chown_all(&entry?.path(), user))?;
    }
    lchown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw()))
}
