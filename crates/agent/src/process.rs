//! A running memcached, whether this agent started it or an earlier one did.

use std::{
    fs::{self, File},
    io::Read,
    net::SocketAddr,
    os::unix::{fs::MetadataExt, process::ExitStatusExt},
    process::ExitStatus,
    time::Duration,
};

use memdeck_local::send_signal;
use nix::{
    sys::signal::{Signal, killpg},
    unistd::{Pid, Uid},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    process::Child,
    time,
};

use crate::{
    command_line::MemcachedOptions,
    load,
    procfs::{self, ProcessStat},
};

/// The period of looks at a process for which clients are waiting.
pub const STEP: Duration = Duration::from_millis(5);
const PROBE_LIMIT: Duration = Duration::from_millis(500);
/// Far more than a memcached's command line.
const MAX_FILE_BYTES: u64 = 16 << 10;

pub struct NodeProcess {
    pid: u32,
    /// Tells it from a later process with the same id.
    started: Option<u64>,
    child: Option<Child>,
}

impl NodeProcess {
    pub fn of_child(child: Child) -> Option<Self> {
        let pid: u32 = child.id()?;
        Some(Self { pid, started: stat(pid).map(|stat| stat.started), child: Some(child) })
    }

    /// The process that has `marker`. Anyone can write that, so its standard error must also be
    /// `output`. Where the agent may not see that, it must be `user`'s.
    pub fn find(marker: &str, user: Uid, output: &File) -> Option<(Self, MemcachedOptions)> {
        let identity = |file: fs::Metadata| (file.dev(), file.ino());
        let output = output.metadata().ok().map(identity);
        ids_in("/proc").find_map(|pid| {
            let options = options(pid).filter(|it| it.marker.as_deref() == Some(marker))?;
            let is_ours: bool = match fs::metadata(format!("/proc/{pid}/fd/2")) {
                Ok(error) => Some(identity(error)) == output,
                Err(_) => procfs::field(&read(pid, "status")?, "Uid")? == u64::from(user.as_raw()),
            };
            let started: Option<u64> = Some(stat(pid)?.started);
            is_ours.then_some((Self { pid, started, child: None }, options))
        })
    }

    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// None once it has ended.
    fn stat(&self) -> Option<ProcessStat> {
        stat(self.pid).filter(|stat| Some(stat.started) == self.started)
    }

    /// Waits for its end, and gives its status if it is a child. Any other is looked at every
    /// `period`.
    pub async fn ended(&mut self, period: Duration) -> Option<ExitStatus> {
        if let Some(child) = &mut self.child {
            return child.wait().await.ok();
        }
        while self.stat().is_some() {
            time::sleep(period).await;
        }
        None
    }

    /// Kills it, with all that it has started if it leads a group.
    pub fn kill(&self) {
        match self.stat() {
            Some(stat) if stat.group == self.pid => {
                // It fails only if the group has ended since.
                let _ = killpg(Pid::from_raw(self.pid.cast_signed()), Signal::SIGKILL);
            }
            Some(_) => send_signal(self.pid, Signal::SIGKILL),
            None => {}
        }
    }

    /// Has it save its memory file and end. False if it has not ended within `limit`.
    pub async fn stop_warm(&mut self, address: SocketAddr, limit: Duration) -> bool {
        let stopping = async {
            self.interrupt_threads();
            // memcached notices a signal only when its main loop wakes, as it does for a connection.
            let _ = time::timeout(PROBE_LIMIT, TcpStream::connect(address)).await;
            while time::timeout(STEP, self.ended(STEP)).await.is_err() {
                self.interrupt_threads();
            }
        };
        time::timeout(limit, stopping).await.is_ok()
    }

    /// memcached waits for background threads that sleep for up to a second each. Linux delivers a
    /// signal to the thread whose id it was sent to, which cuts that sleep short.
    fn interrupt_threads(&self) {
        if self.stat().is_some() {
            for thread in ids_in(&format!("/proc/{}/task", self.pid)) {
                send_signal(thread, Signal::SIGUSR1);
            }
        }
    }

    /// For one that may have been signalled. A connection wakes it to that, and it may still answer
    /// that one. If it was paused, it may answer another before its signal handler has run.
    pub async fn keeps_answering(&self, address: SocketAddr) -> bool {
        for _ in 0..3 {
            if !self.answers(address).await {
                return false;
            }
            time::sleep(STEP * 20).await;
        }
        self.answers(address).await
    }

    /// Whether this very process answers `stats` at `address`.
    pub async fn answers(&self, address: SocketAddr) -> bool {
        let probe = async {
            let mut stream = TcpStream::connect(address).await.ok()?;
            stream.write_all(b"stats\r\n").await.ok()?;
            let mut line = String::new();
            BufReader::new(stream).take(64).read_line(&mut line).await.ok()?;
            line.strip_prefix("STAT pid ")?.trim().parse::<u32>().ok()
        };
        time::timeout(PROBE_LIMIT, probe).await == Ok(Some(self.pid))
    }
}

/// How a process ended, to follow "memcached".
pub fn ending(status: Option<ExitStatus>) -> String {
    let signal = status.and_then(|status| Signal::try_from(status.signal()?).ok());
    match (signal, status.and_then(|status| status.code())) {
        (Some(Signal::SIGKILL), _) => {
            "was killed by SIGKILL, which the kernel also sends when memory runs out".to_owned()
        }
        (Some(signal), _) => format!("was killed by {signal}"),
        (None, Some(code)) => format!("ended with exit code {code}"),
        (None, None) => "ended, and only the agent that started it could have seen how".to_owned(),
    }
}

/// The names in `folder` that are numbers.
pub fn ids_in(folder: &str) -> impl Iterator<Item = u32> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten();
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

/// The start of the file `name` of a process.
pub fn read(pid: u32, name: &str) -> Option<String> {
    let mut bytes: Vec<u8> = Vec::with_capacity(1024);
    let file = File::open(format!("/proc/{pid}/{name}")).ok()?;
    file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// None for a zombie too.
pub fn stat(pid: u32) -> Option<ProcessStat> {
    procfs::process_stat(&read(pid, "stat")?).filter(|stat| !stat.is_zombie)
}

pub fn options(pid: u32) -> Option<MemcachedOptions> {
    read(pid, "cmdline").filter(|line| !line.is_empty()).map(|line| MemcachedOptions::parse(&line))
}

pub fn resident_bytes(pid: u32) -> Option<u64> {
    load::pages(stat(pid)?.resident_pages)
}
