//! Memdeck itself in trouble: its Postgres, its workers, its disk and its key.

mod postgres;

use std::fs;

use memdeck_local::Signal;
use nix::{sys::signal::kill, unistd::Pid};
use tempfile::TempDir;

use crate::harness::{Api, Memdeck, Run};

/// A second console on the database of `leader`.
async fn standby(leader: &Memdeck) -> (Run, Api, TempDir) {
    let data = TempDir::new().unwrap();
    let url = leader.postgres.url();
    let mut run = Run::serve(data.path(), |command| command.env("MEMDECK_DATABASE_URL", url));
    let api = run.api().await;
    (run, api, data)
}

/// Every process of a Postgres, stopped until this is dropped.
struct Paused(Vec<Pid>);

impl Paused {
    fn postgres_of(memdeck: &Memdeck) -> Self {
        let server = memdeck.postgres.pid().unwrap();
        // The server first, so that it starts no further session.
        let mut paused = Self(vec![Pid::from_raw(server.cast_signed())]);
        kill(paused.0[0], Signal::SIGSTOP).unwrap();
        let children = fs::read_to_string(format!("/proc/{server}/task/{server}/children"));
        let children = children.unwrap();
        paused.0.extend(children.split_whitespace().map(|pid| Pid::from_raw(pid.parse().unwrap())));
        paused.signal(Signal::SIGSTOP);
        paused
    }

    fn signal(&self, signal: Signal) {
        // A session may have ended meanwhile.
        self.0.iter().for_each(|pid| _ = kill(*pid, signal));
    }
}

impl Drop for Paused {
    fn drop(&mut self) {
        self.signal(Signal::SIGCONT);
    }
}
