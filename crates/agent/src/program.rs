//! The one program that the agent runs, and the user that it runs as.

use std::{
    cell::RefCell,
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Stdio,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use memdeck_local::find_program;
use nix::unistd::{Gid, Uid, User};
use tokio::{io::AsyncReadExt, process::Command, time};

const USUAL_USERS: [&str; 3] = ["memcache", "memcached", "nobody"];
const VERSION_LIMIT: Duration = Duration::from_secs(5);
/// A version that could not be read is asked for again after this, though the file is the same.
const VERSION_RETRY: Duration = Duration::from_secs(3);
const FIRST_WITH_MEMORY_FILE: [u32; 3] = [1, 5, 18];

#[derive(Clone, Copy)]
pub struct NodeUser {
    pub uid: Uid,
    pub gid: Gid,
}

impl NodeUser {
    pub fn choose(name: Option<&str>) -> Result<Self> {
        let own = Self { uid: Uid::effective(), gid: Gid::effective() };
        let find = |name: &str| User::from_name(name).ok().flatten();
        let user: User = match name {
            Some(name) => find(name).with_context(|| format!("there is no user {name}"))?,
            None if !own.uid.is_root() => return Ok(own),
            None => (USUAL_USERS.into_iter().find_map(find))
                .context("found no user for memcached to run as. Name one with --user")?,
        };
        ensure!(!user.uid.is_root(), "memcached must not run as root. Name another --user");
        ensure!(
            own.uid.is_root() || own.uid == user.uid,
            "only root can run memcached as {}. Leave out --user",
            user.name
        );
        Ok(if own.uid.is_root() { Self { uid: user.uid, gid: user.gid } } else { own })
    }
}

/// The program as it is installed at present.
#[derive(Clone)]
pub struct InstalledMemcached {
    pub path: PathBuf,
    pub version: String,
}

impl InstalledMemcached {
    pub fn has_memory_file(&self) -> bool {
        let numbers = self.version.split(|c: char| !c.is_ascii_digit());
        numbers.map_while(|number| number.parse::<u32>().ok()).ge(FIRST_WITH_MEMORY_FILE)
    }
}

struct VersionReading {
    /// Changes when the file is written or replaced.
    stamp: (u64, i64, i64),
    at: Instant,
    version: Result<String, String>,
}

pub struct MemcachedProgram {
    /// None until one is installed.
    path: RefCell<Option<PathBuf>>,
    pub user: NodeUser,
    reading: RefCell<Option<VersionReading>>,
}

impl MemcachedProgram {
    pub fn new(path: Option<&Path>, user: NodeUser) -> Result<Self> {
        let path = path.map(std::path::absolute).transpose().context("--memcached is no path")?;
        Ok(Self { path: RefCell::new(path), user, reading: RefCell::default() })
    }

    /// The error says why no node can be started, with the remedy.
    pub async fn installed(&self) -> Result<InstalledMemcached, String> {
        let path: PathBuf = (self.path.take().or_else(|| find_program("memcached"))).ok_or(
            "memcached is not installed on this host. On Debian or Ubuntu: apt-get install memcached",
        )?;
        self.path.replace(Some(path.clone()));
        let file = fs::metadata(&path).map_err(|error| {
            format!(
                "There is no memcached at {}: {error}. Install it, or correct the agent's --memcached.",
                path.display()
            )
        })?;
        let stamp = (file.ino(), file.ctime(), file.ctime_nsec());
        let is_current = |it: &VersionReading| {
            it.stamp == stamp && (it.version.is_ok() || it.at.elapsed() < VERSION_RETRY)
        };
        if let Some(known) = self.reading.borrow().as_ref().filter(|it| is_current(it)) {
            return Ok(InstalledMemcached { path, version: known.version.clone()? });
        }
        let version = self.read_version(&path).await.map_err(|cause| {
            format!(
                "{} does not run as memcached for user {}: {cause}. Repair it, or correct the \
                 agent's --memcached.",
                path.display(),
                self.user.uid
            )
        });
        let reading = VersionReading { stamp, at: Instant::now(), version: version.clone() };
        self.reading.replace(Some(reading));
        Ok(InstalledMemcached { path, version: version? })
    }

    async fn read_version(&self, path: &Path) -> Result<String, String> {
        let mut command = self.command(path);
        command.arg("-V").stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true);
        let mut child = command.spawn().map_err(|error| error.to_string())?;
        let mut said: Vec<u8> = Vec::new();
        if let Some(output) = child.stdout.take() {
            let _ = time::timeout(VERSION_LIMIT, output.take(64).read_to_end(&mut said)).await;
        }
        let said = String::from_utf8_lossy(&said);
        let version = said.strip_prefix("memcached ").and_then(|it| it.split_whitespace().next());
        let version = version.filter(|version| version.chars().all(|c| c.is_ascii_graphic()));
        version.map(str::to_owned).ok_or_else(|| "-V prints no version".to_owned())
    }

    /// Unprivileged, and with nothing of the agent's environment, which may hold a token.
    pub fn command(&self, path: &Path) -> Command {
        let mut command = Command::new(path);
        command.env_clear().current_dir("/").stdin(Stdio::null());
        if Uid::effective().is_root() {
            command.uid(self.user.uid.as_raw()).gid(self.user.gid.as_raw());
        }
        command
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_files_came_with_1_5_18() {
        for (version, has) in
            [("1.5.17", false), ("1.5.18", true), ("1.10.0-rc1", true), ("UNKNOWN", false)]
        {
            let installed = InstalledMemcached { path: PathBuf::new(), version: version.into() };
            assert_eq!(installed.has_memory_file(), has, "{version}");
        }
    }
}
