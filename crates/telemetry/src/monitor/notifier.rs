//! Sends the alerts about Memdeck itself from memory. They pass by the outbox, whose table or
//! worker may be what has failed.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use chrono::Utc;
use memdeck_model::{alerts::Alert, events::Severity};
use memdeck_store::{alert_channels::ChannelRow, alert_outbox::GIVE_UP_AFTER, vault::Vault};
use memdeck_supervisor::{lock, record_once};
use tokio::{sync::mpsc, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::alerts::{channels, message::AlertMessage, outbox::pause_after};

/// For one channel. Further messages are dropped.
const MAX_WAITING: usize = 100;

/// The channels as they were last read, and the key to their secrets.
type KnownChannels = Mutex<(Vec<ChannelRow>, Option<Vault>)>;
type ChannelSender = (mpsc::Sender<AlertMessage>, AbortOnDropHandle<()>);

#[derive(Default)]
pub(super) struct Notifier {
    known: Arc<KnownChannels>,
    senders: Mutex<HashMap<i64, ChannelSender>>,
}

impl Notifier {
    pub fn configure(&self, channels: Vec<ChannelRow>, vault: Option<Vault>) {
        let mut known = lock(&self.known);
        *known = (channels, vault.or(known.1.take()));
    }

    pub fn vault(&self) -> Option<Vault> {
        lock(&self.known).1.clone()
    }

    /// Queues each alert for the channels whose least severity is among those that come with it.
    pub fn send(&self, due: Vec<(Alert, &[Severity])>) {
        let (mut rows, mut senders) = (lock(&self.known).0.clone(), lock(&self.senders));
        rows.retain(|row| row.channel.enabled);
        senders.retain(|id, (queue, _)| {
            !queue.is_closed() && rows.iter().any(|it| it.channel.id == *id)
        });
        for (alert, met) in due {
            for to in rows.iter().map(|it| &it.channel).filter(|it| met.contains(&it.min_severity))
            {
                let (queue, _) = senders.entry(to.id).or_insert_with(|| {
                    let (queue, waiting) = mpsc::channel::<AlertMessage>(MAX_WAITING);
                    let work = record_once("monitor", deliver(self.known.clone(), to.id, waiting));
                    (queue, AbortOnDropHandle::new(tokio::spawn(work)))
                });
                if queue.try_send(AlertMessage::about(alert.clone())).is_err() {
                    tracing::warn!(channel = to.name, "too many alerts wait, so one is dropped");
                }
            }
        }
    }
}

/// Sends a channel's messages in order, so that a resolution never overtakes its firing. Each is
/// tried until it has arrived, or is too old.
async fn deliver(known: Arc<KnownChannels>, id: i64, mut waiting: mpsc::Receiver<AlertMessage>) {
    while let Some(message) = waiting.recv().await {
        for attempts in (1..).take_while(|_| message.timestamp + GIVE_UP_AFTER > Utc::now()) {
            let (rows, vault) = lock(&known).clone();
            if let Some((row, vault)) = rows.into_iter().find(|it| it.channel.id == id).zip(vault) {
                let attempt = channels::send(&row, &vault, &message).await;
                if let Some(cause) = attempt.problem {
                    let channel: String = row.channel.name;
                    tracing::warn!(channel, cause, "an alert about Memdeck did not arrive");
                }
                if attempt.is_delivered {
                    break;
                }
            }
            sleep(pause_after(attempts)).await;
        }
    }
}
