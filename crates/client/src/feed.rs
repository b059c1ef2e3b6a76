//! Follows the bucket's changes on a connection of its own, for the local cache and subscribers.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::BytesMut;
use percent_encoding::percent_decode;
use tokio::{
    io::AsyncWriteExt,
    sync::{broadcast, watch},
    task::JoinSet,
    time::{sleep, timeout_at},
};

use crate::{
    Error, Event, Result,
    dial::Dialer,
    local::{ECHO_MARGIN, LocalCache, LocalChange},
    wire,
};

/// How long after a change was acknowledged the local cache can still return the older value, when
/// something has failed. Usually it is a few milliseconds. A subscriber hears of the change within
/// this time too, or else gets [`Event::Missed`].
pub const MAX_STALENESS: Duration = Duration::from_secs(2);
/// How far a subscriber can fall behind.
const MAX_UNREAD_EVENTS: usize = 8192;
const RETRY: Duration = Duration::from_millis(250);
/// After this long unconfirmed, another gateway is tried.
const UNCONFIRMED_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq)]
pub enum FeedHealth {
    Current,
    Unconfirmed,
    Refused(Error),
}

pub struct FeedClient {
    /// Events about it are sent while it is locked, so a reader of it sees the two agree.
    pub health: watch::Receiver<FeedHealth>,
    pub events: broadcast::Sender<Arc<Event>>,
    _task: JoinSet<()>,
}

impl FeedClient {
    pub fn start(dialer: Arc<Dialer>, local: Option<Arc<LocalCache>>) -> Self {
        let (judged, health) = watch::channel(FeedHealth::Unconfirmed);
        let events = broadcast::Sender::new(MAX_UNREAD_EVENTS);
        let mut task = JoinSet::new();
        task.spawn(FeedFollower { dialer, local, health: judged, events: events.clone() }.run());
        Self { health, events, _task: task }
    }
}

struct FeedFollower {
    dialer: Arc<Dialer>,
    local: Option<Arc<LocalCache>>,
    health: watch::Sender<FeedHealth>,
    events: broadcast::Sender<Arc<Event>>,
}

impl FeedFollower {
    async fn run(self) {
        let mut last_failure: Option<Error> = None;
        for turn in usize::from(rand::random::<u16>()).. {
            let Err(failure) = self.follow(turn).await;
            let is_refusal = matches!(failure, Error::Refused(_));
            if is_refusal && last_failure.as_ref() != Some(&failure) {
                tracing::warn!(%failure, "no notifications, so no local cache either");
            }
            let refused = is_refusal.then(|| FeedHealth::Refused(failure.clone()));
            self.set_health(refused.unwrap_or(FeedHealth::Unconfirmed));
            last_failure = Some(failure);
            sleep(if is_refusal { 4 * RETRY } else { RETRY }).await;
        }
    }

    async fn follow(&self, turn: usize) -> Result<Infallible> {
        let ended = |cause: &str| Error::Unavailable(format!("the feed has ended: {cause}"));
        let broken = |cause: std::io::Error| ended(&cause.to_string());
        let mut stream = self.dialer.dial_feed(turn).await?;
        let (mut buffer, mut cursor) = (BytesMut::new(), String::new());
        let (mut trusted_until, mut last_current) = (None::<Instant>, Instant::now());
        loop {
            let asked = Instant::now();
            let deadline = trusted_until.unwrap_or(asked + self.dialer.settings.timeout);
            let call = async {
                stream.write_all(format!("changes {cursor}\r\n").as_bytes()).await?;
                stream.flush().await?;
                loop {
                    let line = wire::read(&mut stream, &mut buffer, wire::take_line).await?;
                    if line[..] == *b"GAP" {
                        trusted_until = None;
                        self.set_health(FeedHealth::Unconfirmed);
                    } else if !self.take_change(&line) {
                        return std::io::Result::Ok(line);
                    }
                }
            };
            let answer = timeout_at(deadline.into(), call).await;
            let end = answer.map_err(|_| ended("it fell silent"))?.map_err(broken)?;
            let Some((next, lag)) = read_end(&end) else {
                let refusal = wire::error_text(&end).map(Error::Refused);
                return Err(refusal.unwrap_or_else(|| broken(wire::garbled())));
            };
            cursor = next.to_owned();
            let left = lag.and_then(|lag| (MAX_STALENESS - ECHO_MARGIN).checked_sub(lag));
            let confirmed = left.map(|left| asked + left);
            trusted_until = trusted_until.max(confirmed).filter(|end| Instant::now() < *end);
            self.set_health(trusted_until.map_or(FeedHealth::Unconfirmed, |_| FeedHealth::Current));
            if let Some(local) = &self.local {
                local.trust_until(trusted_until);
            }
            if trusted_until.is_some() {
                last_current = asked;
            } else if last_current.elapsed() > UNCONFIRMED_LIMIT
                && self.dialer.settings.gateways.len() > 1
            {
                return Err(ended("it cannot vouch for the feed"));
            }
        }
    }

    /// False if `line` is no change.
    fn take_change(&self, line: &[u8]) -> bool {
        if line == b"FLUSH" {
            self.local.iter().for_each(|local| local.empty());
            self.tell(|| Some(Event::Flushed));
            return true;
        }
        let mut words = line.split(|byte| *byte == b' ');
        let (Some(kind @ (b"SET" | b"DELETE" | b"TOUCH")), Some(key)) =
            (words.next(), words.next())
        else {
            return false;
        };
        let key: Vec<u8> = percent_decode(key).collect();
        let change = match kind {
            b"SET" => LocalChange::Heard,
            b"DELETE" => LocalChange::Delete,
            _ => LocalChange::Write,
        };
        self.local.iter().for_each(|local| local.forget(&key, change));
        self.tell(|| Event::of(&String::from_utf8_lossy(&key), change == LocalChange::Delete));
        true
    }

    fn set_health(&self, new: FeedHealth) {
        self.health.send_if_modified(|health| {
            let is_current = new == FeedHealth::Current;
            if is_current != (*health == FeedHealth::Current) {
                // Also when it is current again: a read may have begun before the gap, and ended since.
                if let Some(local) = &self.local {
                    local.trust_until(None);
                    local.empty();
                }
                self.tell(|| Some(if is_current { Event::Resumed } else { Event::Missed }));
            }
            // A refusal is news each time, for a subscriber that waits to hear whether it stands.
            let is_news = *health != new || matches!(new, FeedHealth::Refused(_));
            *health = new;
            is_news
        });
    }

    fn tell(&self, event: impl FnOnce() -> Option<Event>) {
        if let Some(event) = (self.events.receiver_count() > 0).then(event).flatten() {
            self.events.send(Arc::new(event)).ok();
        }
    }
}

/// The cursor and the lag of `END CURSOR LAG`.
fn read_end(line: &[u8]) -> Option<(&str, Option<Duration>)> {
    let mut words = str::from_utf8(line).ok()?.strip_prefix("END ")?.split(' ');
    Some((words.next()?, words.next()?.parse().ok().map(Duration::from_millis)))
}
