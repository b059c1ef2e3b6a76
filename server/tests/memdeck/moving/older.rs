//! A node that can restart as another release of memcached, or with other flags, at one address.
//!
//! An older release is the installed one behind a relay, which answers as that release does. To run
//! the real one instead, set `MEMDECK_TEST_OLD_MEMCACHED` to a folder that has `1.6.9/memcached` and
//! `1.6.10/memcached`.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{Shutdown, TcpStream},
    path::PathBuf,
    sync::{Arc, Mutex},
    thread,
};

use crate::{harness::listen, prelude::*};

#[derive(Clone, Copy, PartialEq)]
pub enum Release {
    /// Its `ms` takes no length, its `md` no CAS value, and it says OK for HD.
    V1_6_9,
    /// Its `md` takes no CAS value.
    V1_6_10,
    Installed,
}

impl Release {
    pub fn number(self) -> &'static str {
        match self {
            Self::V1_6_9 => "1.6.9",
            Self::V1_6_10 => "1.6.10",
            Self::Installed => "",
        }
    }

    /// Turns a request's line into one that the installed release treats as this one would.
    fn request(self, line: String) -> String {
        match line.split_whitespace().collect::<Vec<&str>>()[..] {
            // A bad flag, after which the value is read as commands.
            ["ms", key, ..] if self == Self::V1_6_9 => format!("mg {key} !\r\n"),
            ["md", key, ref flags @ ..]
                if self != Self::Installed && flags.iter().any(|flag| flag.starts_with('C')) =>
            {
                format!("md {key} C0\r\n")
            }
            _ => line,
        }
    }

    fn reply(self, line: String) -> String {
        match line.strip_prefix("HD") {
            Some(rest) if self == Self::V1_6_9 => format!("OK{rest}"),
            _ if self != Self::Installed && line.starts_with("STAT version ") => {
                format!("STAT version {}\r\n", self.number())
            }
            _ => line,
        }
    }
}

/// The running memcached, and the release that the relay makes of it.
type Backend = (Memcached, Release);

pub struct ChangingNode {
    pub address: String,
    backend: Arc<Mutex<Backend>>,
}

impl ChangingNode {
    pub fn start(release: Release, flags: &[&str]) -> Self {
        let backend = Arc::new(Mutex::new(start_backend(release, flags)));
        let shared = Arc::downgrade(&backend);
        let address = listen(move |caller| {
            let Some(backend) = shared.upgrade() else { return };
            let (node, release) = &*backend.lock().unwrap();
            let _ = connect(caller, node.port(), *release);
        });
        Self { address, backend }
    }

    pub fn restart_as(&self, release: Release, flags: &[&str]) {
        let backend = start_backend(release, flags);
        *self.backend.lock().unwrap() = backend;
    }

    /// Goes straight to the node.
    pub fn direct(&self) -> Client {
        Client::connect(self.backend.lock().unwrap().0.port())
    }
}

fn start_backend(release: Release, flags: &[&str]) -> Backend {
    let builder = Memcached::builder().args(flags);
    match std::env::var_os("MEMDECK_TEST_OLD_MEMCACHED").filter(|_| release != Release::Installed) {
        Some(folder) => {
            let program = PathBuf::from(folder).join(release.number()).join("memcached");
            (builder.program(program).start().unwrap(), Release::Installed)
        }
        None => (builder.start().unwrap(), release),
    }
}

/// The tests' values are text, and none that a node stores looks like a line that is changed.
fn connect(caller: TcpStream, node_port: u16, release: Release) -> io::Result<()> {
    type Change = fn(Release, String) -> String;
    let node = TcpStream::connect(("127.0.0.1", node_port))?;
    let ways = [(&caller, &node, Release::request as Change), (&node, &caller, Release::reply)];
    for (from, to, change) in ways {
        to.set_nodelay(true)?;
        let (mut from, mut to) = (BufReader::new(from.try_clone()?), to.try_clone()?);
        thread::spawn(move || {
            let mut line = String::new();
            while from.read_line(&mut line).is_ok_and(|length| length > 0)
                && to.write_all(change(release, std::mem::take(&mut line)).as_bytes()).is_ok()
            {
            }
            let _ = (from.get_ref().shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
        });
    }
    Ok(())
}
