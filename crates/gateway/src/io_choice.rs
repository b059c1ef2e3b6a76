//! Which system calls serve clients, and whether this system allows them.

use std::{io, str::FromStr, task::Waker, thread};

use tokio::runtime::Handle;

use crate::ring_clients::ClientRing;

/// What the operator has asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum IoChoice {
    /// io_uring where it works, and else the same as `Epoll`.
    #[default]
    Auto,
    /// The gateway does not start without it.
    IoUring,
    /// On other systems than Linux, their counterpart.
    Epoll,
}

impl FromStr for IoChoice {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "auto" => Ok(Self::Auto),
            "io_uring" => Ok(Self::IoUring),
            "epoll" => Ok(Self::Epoll),
            _ => Err("write auto, io_uring or epoll"),
        }
    }
}

impl IoChoice {
    /// Whether to use io_uring, which it finds out by opening one. Call it in a tokio runtime.
    pub(crate) fn uses_io_uring(self) -> io::Result<bool> {
        if self == Self::Epoll {
            return Ok(false);
        }
        match try_ring() {
            Ok(()) => Ok(true),
            Err(error) if self == Self::IoUring => Err(error),
            Err(error) => {
                tracing::info!(%error, "The gateway does without io_uring");
                Ok(false)
            }
        }
    }
}

/// On a thread of its own, as clearing a ring away interrupts a system call of its opener's.
fn try_ring() -> io::Result<()> {
    let runtime: Handle = Handle::current();
    let trial = thread::Builder::new().spawn(move || {
        let _entered = runtime.enter();
        ClientRing::open(Waker::noop().clone()).map(drop)
    })?;
    trial.join().map_err(|_| io::Error::other("the trial of a ring has failed"))?
}

/// The back end's name in reports.
pub fn backend_name(uses_io_uring: bool) -> &'static str {
    match uses_io_uring {
        true => "io_uring",
        false if cfg!(target_os = "linux") => "epoll",
        false => "kqueue",
    }
}
