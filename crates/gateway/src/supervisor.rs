//! Keeps a worker running on its thread. It passes messages on, and starts another worker after a
//! panic, which it first gives the commands that still stand.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use memdeck_gateway_core::engine::CommandJournal;
use tokio::{sync::mpsc, time::sleep};

use crate::{
    control::ControlCalls,
    worker::{WorkerMessage, new_worker},
};

/// Runs until its worker has stopped on a command.
pub async fn supervise(
    thread: usize,
    calls: Arc<ControlCalls>,
    is_alive: Arc<AtomicBool>,
    mut inbox: mpsc::UnboundedReceiver<WorkerMessage>,
) {
    let (name, mut journal) = (format!("thread {}", thread + 1), CommandJournal::default());
    while !journal.is_stopping {
        // Each worker has a channel of its own, so that no answer for a client of the last one
        // reaches a client of this one.
        let (messages, worker) = new_worker(thread, &calls, &journal, None);
        let mut worker = tokio::spawn(worker);
        is_alive.store(true, Relaxed);
        calls.restarts.resume(&name);
        let ended = loop {
            tokio::select! {
                ended = &mut worker => break ended,
                Some(message) = inbox.recv() => {
                    note(&mut journal, &message);
                    messages.send(message).ok();
                }
            }
        };
        is_alive.store(false, Relaxed);
        if ended.is_ok() {
            return;
        }
        // No request is in flight meanwhile, so a swap has drained as soon as it is noted.
        let mut pause = pin!(sleep(calls.restarts.fail(&name, Instant::now())));
        while !journal.is_stopping {
            tokio::select! {
                () = &mut pause => break,
                Some(message) = inbox.recv() => note(&mut journal, &message),
            }
        }
    }
}

fn note(journal: &mut CommandJournal, message: &WorkerMessage) {
    if let WorkerMessage::Command(command, _) = message {
        journal.note(command);
    }
}
