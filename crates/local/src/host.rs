//! A host for one `memdeck agent`, among others on this machine.
//!
//! Managed nodes outlive their agent, so no [`Process`](crate::Process) can stop them. Each host has
//! memcached under a path of its own, and its processes are known by that.

use std::{
    fs::{self, Permissions},
    net::Ipv4Addr,
    os::unix::{
        fs::{PermissionsExt, symlink},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::process::{bare_command, find_program, send_signal};

const RAM_DISK: &str = "/dev/shm";
/// In the host's folder: what the agent runs, what that reads first, and what it then becomes.
const WRAPPER: &str = "memcached";
const PRELUDE: &str = "prelude";
const PROGRAM: &str = "bin/memcached";
/// There too: the arguments of each call of the wrapper, as a line.
const CALLS: &str = "calls";

/// Reads a pipe that only the owner holds, and so acts however the owner ends. It kills what has the
/// wrapper or the program on its command line, which includes an agent that would start more.
const CLEANER: &str = r#"trap '' HUP INT TERM; read -r _
for _ in 1 2 3 4 5 6 7 8 9 10; do
  found=$(printf '%s\n' "$1/$3" "$1/$4" | grep -lszxFf - /proc/[0-9]*/cmdline | cut -d/ -f3)
  [ -n "$found" ] || break
  kill -s KILL $found; sleep 0.05
done
rm -rf "$1" "$2""#;

/// Folders and a loopback address. When it is dropped, its nodes are killed and its files deleted.
#[derive(Debug)]
pub struct SandboxHost {
    cleaner: Child,
    folder: TempDir,
    memory: TempDir,
    address: Ipv4Addr,
}

/// A memcached that the agent of a [`SandboxHost`] has started.
#[derive(Clone, Debug, PartialEq)]
pub struct SandboxProcess {
    pub pid: u32,
    pub arguments: Vec<String>,
}

impl SandboxProcess {
    /// Does nothing if it has ended.
    pub fn signal(&self, signal: Signal) {
        send_signal(self.pid, signal);
    }
}

impl SandboxHost {
    pub fn new() -> Result<Self> {
        let stock: PathBuf = find_program("memcached").context("memcached is not installed")?;
        let folder: TempDir = TempDir::with_prefix("memdeck-host-")?;
        let memory: TempDir = TempDir::with_prefix_in("memdeck-host-", RAM_DISK)
            .with_context(|| format!("cannot make a folder in {RAM_DISK}"))?;
        let [wrapper, prelude, program, calls, bin] =
            [WRAPPER, PRELUDE, PROGRAM, CALLS, "bin"].map(|it| folder.path().join(it));
        fs::create_dir(&bin)?;
        symlink(stock, &program)?;
        fs::write(&prelude, "")?;
        fs::write(&calls, "")?;
        let script: String = format!(
            "#!/bin/sh\necho \"$*\" >>'{}'\n. '{}'\nexec '{}' \"$@\"\n",
            calls.display(),
            prelude.display(),
            program.display()
        );
        fs::write(&wrapper, script)?;
        // Under root, memcached runs as another user.
        fs::set_permissions(calls, Permissions::from_mode(0o622))?;
        for path in [folder.path(), memory.path(), &bin, &wrapper, &prelude] {
            fs::set_permissions(path, Permissions::from_mode(0o755))?;
        }
        let mut cleaner: Command = bare_command("/bin/sh");
        cleaner.args(["-c", CLEANER, "cleaner"]).args([folder.path(), memory.path()]);
        cleaner.args([WRAPPER, PROGRAM]).stdin(Stdio::piped()).process_group(0);
        let [a, b, c]: [u8; 3] = [(); 3].map(|()| rand::random_range(1..255));
        let cleaner: Child = cleaner.spawn().context("cannot run /bin/sh")?;
        Ok(Self { cleaner, folder, memory, address: Ipv4Addr::new(127, a, b, c) })
    }

    /// Adds the flags with which `memdeck agent` keeps to this host.
    pub fn configure<'a>(&self, agent: &'a mut Command) -> &'a mut Command {
        agent.arg("--data-dir").arg(self.data_dir()).arg("--memory-dir").arg(self.memory_dir());
        agent.arg("--memcached").arg(self.memcached());
        agent.arg("--node-address").arg(self.address.to_string())
    }

    /// Its own, so that the ports that its agent chooses collide with nobody's.
    pub fn address(&self) -> Ipv4Addr {
        self.address
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn memory_dir(&self) -> &Path {
        self.memory.path()
    }

    /// What its agent runs: a script that becomes [`Self::program`].
    pub fn memcached(&self) -> PathBuf {
        self.folder.path().join(WRAPPER)
    }

    /// A link to the installed memcached, which another program may replace.
    pub fn program(&self) -> PathBuf {
        self.folder.path().join(PROGRAM)
    }

    /// Has `sh` run `script` at each later start of memcached, with its arguments.
    pub fn set_prelude(&self, script: &str) -> Result<()> {
        let next: PathBuf = self.folder.path().join("next");
        fs::write(&next, script)?;
        fs::set_permissions(&next, Permissions::from_mode(0o644))?;
        Ok(fs::rename(next, self.folder.path().join(PRELUDE))?)
    }

    /// How often a memcached server has been started on it.
    pub fn starts(&self) -> Result<usize> {
        let calls: String = fs::read_to_string(self.folder.path().join(CALLS))?;
        Ok(calls.lines().filter(|line| line.contains(&self.address.to_string())).count())
    }

    /// Its memcached servers that run now or are still in their prelude, by process id.
    pub fn processes(&self) -> Result<Vec<SandboxProcess>> {
        let paths: [PathBuf; 2] = [self.program(), self.memcached()];
        let address: String = self.address.to_string();
        let read = |entry: fs::DirEntry| {
            let pid: u32 = entry.file_name().to_str()?.parse().ok()?;
            let line: String = fs::read_to_string(entry.path().join("cmdline")).ok()?;
            let words: Vec<&str> = line.split_terminator('\0').collect();
            // A script's path follows its shell's.
            let at = words.iter().zip(&paths).position(|(word, path)| Path::new(word) == path)?;
            let arguments: Vec<String> = words[at + 1..].iter().map(ToString::to_string).collect();
            // One that is only asked for its version has no address.
            arguments.contains(&address).then_some(SandboxProcess { pid, arguments })
        };
        let mut found: Vec<SandboxProcess> =
            fs::read_dir("/proc")?.flatten().filter_map(read).collect();
        found.sort_unstable_by_key(|process| process.pid);
        Ok(found)
    }
}

impl Drop for SandboxHost {
    fn drop(&mut self) {
        // This closes its input first.
        let _ = self.cleaner.wait();
    }
}
