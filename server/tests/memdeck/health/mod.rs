//! Memdeck itself in trouble: its Postgres, its workers, its disk and its key.

mod alerts;
mod disk;
mod key;
mod postgres;
mod workers;

use crate::alerts::receivers::{Call, Receiver};
use crate::history::processes::Paused;
use crate::prelude::*;

async fn worker(api: &Api, name: &str) -> Value {
    let system = api.read("/system").await;
    let found = system["workers"].list().iter().find(|it| it["name"] == name);
    found.cloned().unwrap_or_default()
}

/// Waits until the leader's monitor has read all that was stored before this call.
async fn await_monitor(api: &Api) {
    for _ in 0..2 {
        let before = worker(api, "monitor").await["last_run_at"].clone();
        until("the monitor runs", async || worker(api, "monitor").await["last_run_at"] != before)
            .await;
    }
}

/// A webhook that the leader's monitor knows of.
async fn add_webhook(api: &Api) -> Receiver<Call> {
    let hook = api.add_webhook().await;
    await_monitor(api).await;
    hook
}

/// Waits for a message of `kind` about an alert of `rule`, and gives that alert.
async fn await_message(hook: &Receiver<Call>, kind: &str, rule: &str) -> Value {
    eventually(&format!("{kind} arrives for {rule}"), async || {
        let mut messages = hook.got().into_iter().map(|call| call.json());
        let found = messages.find(|it| it["type"] == kind && it["alert"]["kind"] == rule)?;
        Some(found["alert"].clone())
    })
    .await
}

/// Asserts that `memdeck status` fails with `words`.
#[track_caller]
fn status_finds(api: &Api, words: &str) {
    let mut run = Run::spawn(|command| {
        command.arg("status").env("MEMDECK_CONSOLE", &api.base).env("MEMDECK_TOKEN", ADMIN_TOKEN)
    });
    let status = run.process.wait(PATIENCE).unwrap();
    assert!(!status.success() && run.output().contains(words), "{}", run.output());
}

/// A second console on the database of `leader`.
async fn standby(leader: &Memdeck) -> (Run, Api, TempDir) {
    let data = TempDir::new().unwrap();
    let mut run = Run::console(leader.postgres.url(), data.path());
    let api = run.api().await;
    (run, api, data)
}
