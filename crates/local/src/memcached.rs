//! A stock memcached as a child process.

use std::{
    ffi::{OsStr, OsString},
    fs,
    io::{Read, Seek},
    net::TcpStream,
    os::unix::net::UnixStream,
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use nix::{sys::signal::Signal, unistd::Uid};
use tempfile::TempDir;

use crate::{
    ports::Port,
    process::{Process, bare_command, find_program, poll},
};

const START_LIMIT: Duration = Duration::from_secs(60);

/// How to start a [`Memcached`].
#[derive(Debug)]
pub struct MemcachedBuilder {
    port: Option<Port>,
    unix_socket: bool,
    /// None is the one that is installed.
    program: Option<PathBuf>,
    memory_mb: u64,
    /// Whom it runs as when we are root.
    user: &'static str,
    arguments: Vec<OsString>,
    /// How many seconds its clock is ahead.
    clock_offset: i32,
}

#[derive(Debug)]
enum MemcachedSocket {
    Tcp(Port),
    Unix(TempDir),
}

impl MemcachedBuilder {
    /// By default 64.
    pub fn memory_mb(mut self, memory_mb: u64) -> Self {
        self.memory_mb = memory_mb;
        self
    }

    /// By default any free one.
    pub fn port(mut self, port: Port) -> Self {
        self.port = Some(port);
        self
    }

    /// Listens on a Unix socket in a temporary folder, in place of a port.
    pub fn unix_socket(mut self) -> Self {
        self.unix_socket = true;
        self
    }

    /// Gives up root's rights, and with them the socket and any private file in the arguments.
    pub fn unprivileged(mut self) -> Self {
        self.user = "nobody";
        self
    }

    /// Runs another memcached than the one that is installed.
    pub fn program(mut self, path: PathBuf) -> Self {
        self.program = Some(path);
        self
    }

    /// Sets its clock ahead, or back, with Debian's libfaketime.
    pub fn clock_offset(mut self, seconds: i32) -> Self {
        self.clock_offset = seconds;
        self
    }

    /// Adds to its command line.
    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.arguments.extend(arguments.into_iter().map(|word| word.as_ref().to_owned()));
        self
    }

    /// Starts it, and returns once it accepts connections.
    pub fn start(mut self) -> Result<Memcached> {
        let listener = match self.port.take() {
            _ if self.unix_socket => MemcachedSocket::Unix(TempDir::new()?),
            Some(port) => MemcachedSocket::Tcp(port),
            None => MemcachedSocket::Tcp(Port::any()?),
        };
        let mut memcached = Memcached { process: None, listener, options: self };
        memcached.restart()?;
        Ok(memcached)
    }
}

/// A memcached on this machine. It keeps its address while killed, and ends when dropped.
#[derive(Debug)]
pub struct Memcached {
    process: Option<Process>,
    listener: MemcachedSocket,
    options: MemcachedBuilder,
}

impl Memcached {
    /// Starts one with 64 MB and one thread, on a free loopback port.
    pub fn start() -> Result<Self> {
        Self::builder().start()
    }

    pub fn builder() -> MemcachedBuilder {
        MemcachedBuilder {
            port: None,
            unix_socket: false,
            program: None,
            memory_mb: 64,
            user: "root",
            arguments: Vec::new(),
            clock_offset: 0,
        }
    }

    /// `127.0.0.1:port`, or its socket's path.
    pub fn address(&self) -> String {
        match &self.listener {
            MemcachedSocket::Tcp(port) => format!("127.0.0.1:{}", port.number()),
            MemcachedSocket::Unix(folder) => socket_in(folder).display().to_string(),
        }
    }

    /// Zero on a Unix socket.
    pub fn port(&self) -> u16 {
        match &self.listener {
            MemcachedSocket::Tcp(port) => port.number(),
            MemcachedSocket::Unix(_) => 0,
        }
    }

    /// Its process id, unless it has been killed.
    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(Process::id)
    }

    /// Kills it, and returns once it is gone.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Makes it hang: connections are accepted and nothing is answered.
    pub fn pause(&mut self) -> Result<()> {
        self.process.as_mut().context("memcached has been killed")?.pause()
    }

    /// Lets it go on after [`Self::pause`], with its data.
    pub fn resume(&mut self) {
        if let Some(process) = &mut self.process {
            process.signal(Signal::SIGCONT);
        }
    }

    /// Kills it if it runs, and starts an empty one at the same address.
    pub fn restart(&mut self) -> Result<()> {
        self.kill();
        let program = self.options.program.clone().or_else(|| find_program("memcached")).context(
            "memcached is not installed. On Debian or Ubuntu: apt-get install memcached",
        )?;
        let mut command = bare_command(program);
        match &self.listener {
            MemcachedSocket::Tcp(port) => {
                command.args(["-l", "127.0.0.1", "-p", &port.number().to_string()]);
            }
            MemcachedSocket::Unix(folder) => {
                let _ = fs::remove_file(socket_in(folder));
                command.arg("-s").arg(socket_in(folder));
            }
        }
        let MemcachedBuilder { memory_mb, user, arguments, clock_offset, .. } = &self.options;
        if *clock_offset != 0 {
            // The `faketime` command would stay as its parent, and take the signals meant for it.
            command.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1");
            command.env("FAKETIME", format!("{clock_offset:+}"));
            command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        }
        command.args(["-U", "0", "-m", &memory_mb.to_string(), "-t", "1"]);
        if Uid::effective().is_root() {
            command.args(["-u", user]);
        }
        let mut log = tempfile::tempfile().context("cannot make a temporary file")?;
        command.args(arguments).stderr(log.try_clone()?);

        let mut process = Process::spawn(&mut command, Signal::SIGKILL)?;
        let started = poll(START_LIMIT, || match process.exit_status() {
            Some(_) => Some(false),
            None => self.accepts().then_some(true),
        });
        if *clock_offset != 0 {
            // libfaketime leaves these behind when its process is killed.
            for name in ["faketime_shm", "sem.faketime_sem"] {
                let _ = fs::remove_file(format!("/dev/shm/{name}_{}", process.id()));
            }
        }
        if started != Some(true) {
            let mut said = String::new();
            log.rewind()?;
            let _ = log.take(2000).read_to_string(&mut said);
            bail!("memcached did not start at {}: {}", self.address(), said.trim());
        }
        self.process = Some(process);
        Ok(())
    }

    fn accepts(&self) -> bool {
        match &self.listener {
            MemcachedSocket::Tcp(_) => TcpStream::connect(self.address()).is_ok(),
            MemcachedSocket::Unix(folder) => UnixStream::connect(socket_in(folder)).is_ok(),
        }
    }
}

fn socket_in(folder: &TempDir) -> PathBuf {
    folder.path().join("memcached.sock")
}
