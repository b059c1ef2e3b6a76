//! Finds the process at the other end of a connection, and pauses a process with its children.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    net::TcpStream,
    path::PathBuf,
};

use crate::{prelude::*, running::family};

/// The kernel's list of sockets can skip a row while it changes.
const LOOKS: usize = 3;

/// Whether the process `pid` holds the other end of `stream`, a loopback connection.
pub fn is_peer(pid: u32, stream: &TcpStream) -> bool {
    let Some(socket) = (0..LOOKS).find_map(|_| peer_socket(stream)) else { return false };
    let files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    files.filter_map(|file| fs::read_link(file.path()).ok()).any(|target| target == socket)
}

/// The name that the other end of `stream` has among its owner's open files.
fn peer_socket(stream: &TcpStream) -> Option<PathBuf> {
    let (theirs, ours) = (stream.peer_addr().ok()?.port(), stream.local_addr().ok()?.port());
    let loopback: u32 = u32::from_ne_bytes([127, 0, 0, 1]);
    let ends: String = format!("{loopback:08X}:{theirs:04X} {loopback:08X}:{ours:04X}");
    let mut rows =
        BufReader::new(File::open("/proc/net/tcp").unwrap()).lines().map_while(Result::ok);
    let row: String = rows.find(|row| row.contains(&ends))?;
    Some(format!("socket:[{}]", row.split_whitespace().nth(9)?).into())
}

/// A process and its children, stopped until this is dropped.
pub struct Paused(Vec<u32>);

impl Paused {
    pub fn postgres_of(memdeck: &Memdeck) -> Self {
        let pid: u32 = memdeck.postgres.pid().unwrap();
        // The parent goes first, so that it starts no more children.
        send_signal(pid, Signal::SIGSTOP);
        let family: Vec<u32> = family(pid);
        family.iter().for_each(|pid| send_signal(*pid, Signal::SIGSTOP));
        Self(family)
    }
}

impl Drop for Paused {
    fn drop(&mut self) {
        self.0.iter().rev().for_each(|pid| send_signal(*pid, Signal::SIGCONT));
    }
}
