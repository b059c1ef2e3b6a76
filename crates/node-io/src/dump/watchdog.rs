//! Ends a key dump that the control server has stopped reading, even while the control server is paused.
//!
//! A node has no time-out for a reader, and TCP has none for a peer that acknowledges but takes no
//! data. So a child process holds a second handle on each dump's socket, and resets the connection
//! once the unread bytes stay the same. It never reads, so the control server sees a list that broke off,
//! and never one with a gap.
//!
//! The control server sends it a dump's number with the socket to begin, and the number alone to finish.

use std::{
    collections::HashMap,
    io::{self, IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::{net::UnixStream, process::CommandExt},
    },
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use memdeck_supervisor::lock;
use rustix::{
    cmsg_space,
    io::{Errno, ioctl_fionread},
    net::{
        RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
        SendAncillaryMessage, SendFlags, Shutdown, recvmsg, sendmsg, shutdown,
    },
};

/// With this as its first argument, the program must call [`run_dump_watchdog`].
pub const DUMP_WATCHDOG_ARGUMENT: &str = "--dump-watchdog";

const CHECK_EVERY: Duration = Duration::from_millis(100);
/// Counted in checks, so that a pause of the whole machine is not held against the control server.
const CHECKS_TO_STALL: u32 = 5;
/// With less than this unread, a socket's buffer has room, and the node is not waiting.
const STALL_BYTES: u64 = 8 * 1024;
const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// Ends the connection for every handle on it, so that the node's next write fails.
fn end(socket: BorrowedFd<'_>) {
    // Either call fails only if the connection has ended already, or needs no such step.
    let _ = shutdown(socket, Shutdown::Both);
    // Linux resets it when more data arrives, which a full buffer prevents.
    #[cfg(target_os = "linux")]
    if ioctl_fionread(socket).is_ok_and(|unread| unread > 0) {
        let _ = rustix::net::connect_unspec(socket);
    }
}

/// A dump's socket, which the watchdog watches until this is dropped. That ends the connection.
pub(super) struct WatchedSocket {
    number: u64,
    socket: OwnedFd,
}

impl WatchedSocket {
    pub fn new(socket: OwnedFd) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let number = NEXT.fetch_add(1, Relaxed);
        lock(&STARTER).watch(number, socket.as_fd());
        Self { number, socket }
    }
}

impl Drop for WatchedSocket {
    fn drop(&mut self) {
        end(self.socket.as_fd());
        lock(&STARTER).tell(self.number, None);
    }
}

static STARTER: Mutex<WatchdogStarter> =
    Mutex::new(WatchdogStarter { watchdog: None, started: None });

/// Starts the watchdog with the first dump, and again if it has died or stopped listening.
struct WatchdogStarter {
    watchdog: Option<Watchdog>,
    started: Option<Instant>,
}

impl WatchdogStarter {
    fn watch(&mut self, number: u64, socket: BorrowedFd<'_>) {
        self.tell(number, Some(socket));
        if self.watchdog.is_none() && self.started.is_none_or(|at| at.elapsed() >= RESTART_PAUSE) {
            self.started = Some(Instant::now());
            // Without dumps there are no quotas and no repairs, so they go on unwatched.
            let started = Watchdog::start().inspect_err(|error| {
                tracing::warn!(%error, "cannot start the watchdog of key dumps");
            });
            self.watchdog = started.ok();
            self.tell(number, Some(socket));
        }
    }

    fn tell(&mut self, number: u64, socket: Option<BorrowedFd<'_>>) {
        if let Some(Err(error)) = self.watchdog.as_ref().map(|it| it.send(number, socket)) {
            tracing::warn!(%error, "lost the watchdog of key dumps");
            self.watchdog = None;
        }
    }
}

struct Watchdog {
    child: Child,
    /// The child's standard input. It exits when this closes, however the control server ends.
    channel: UnixStream,
}

impl Watchdog {
    fn start() -> io::Result<Self> {
        let (channel, theirs) = UnixStream::pair()?;
        channel.set_nonblocking(true)?;
        // This name holds even after an upgrade has replaced the file.
        let own = Some(PathBuf::from("/proc/self/exe")).filter(|path| path.exists());
        let child = Command::new(own.map_or_else(std::env::current_exe, Ok)?)
            .arg0("memdeck")
            .arg(DUMP_WATCHDOG_ARGUMENT)
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // So that Ctrl-Z at the control server's terminal does not pause it too.
            .process_group(0)
            .spawn()?;
        Ok(Self { child, channel })
    }

    fn send(&self, number: u64, socket: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(1))];
        let mut attached = SendAncillaryBuffer::new(&mut space);
        if socket.is_some() {
            attached.push(SendAncillaryMessage::ScmRights(socket.as_slice()));
        }
        let message = number.to_le_bytes();
        sendmsg(&self.channel, &[IoSlice::new(&message)], &mut attached, SendFlags::empty())?;
        Ok(())
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        // Both fail only if it has been reaped already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A dump, as the watchdog sees it.
struct WatchedDump {
    socket: OwnedFd,
    unread: u64,
    same_checks: u32,
}

impl WatchedDump {
    /// False once it has been ended.
    fn check(&mut self) -> bool {
        let unread = ioctl_fionread(&self.socket).unwrap_or(0);
        let is_stuck = unread >= STALL_BYTES && unread == self.unread;
        (self.unread, self.same_checks) = (unread, if is_stuck { self.same_checks + 1 } else { 0 });
        if self.same_checks == CHECKS_TO_STALL {
            end(self.socket.as_fd());
        }
        self.same_checks < CHECKS_TO_STALL
    }
}

/// The watchdog's whole life. It returns when the control server has ended.
pub fn run_dump_watchdog() -> io::Result<()> {
    let channel = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    channel.set_read_timeout(Some(CHECK_EVERY))?;
    let mut dumps: HashMap<u64, WatchedDump> = HashMap::new();
    let mut checked = Instant::now();
    loop {
        let mut space = [MaybeUninit::uninit(); cmsg_space!(ScmRights(1))];
        let mut attached = RecvAncillaryBuffer::new(&mut space);
        let mut message = [0; size_of::<u64>()];
        let parts = &mut [IoSliceMut::new(&mut message)];
        match recvmsg(&channel, parts, &mut attached, RecvFlags::empty()) {
            Ok(received) if received.bytes == 0 => return Ok(()),
            Ok(_) => {
                let number = u64::from_le_bytes(message);
                dumps.remove(&number);
                if let Some(RecvAncillaryMessage::ScmRights(sockets)) = attached.drain().next() {
                    let watched = |socket| WatchedDump { socket, unread: 0, same_checks: 0 };
                    dumps.extend(sockets.map(|socket| (number, watched(socket))));
                }
            }
            Err(Errno::AGAIN | Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        if checked.elapsed() >= CHECK_EVERY {
            checked = Instant::now();
            dumps.retain(|_, dump| dump.check());
        }
    }
}
