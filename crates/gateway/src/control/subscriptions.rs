//! Polls the control server for the buckets that have subscribers, and answers those from a log
//! each.

use std::{
    collections::HashMap,
    fmt::Write,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use memdeck_gateway_core::lock;
use memdeck_model::{
    feed::{BEAT, FeedBatch, FeedChange, FeedCursor, FeedLog, FeedPoll},
    names::BucketId,
};
use tokio::{
    sync::{Notify, watch},
    time::{sleep, sleep_until, timeout, timeout_at},
};

use super::server::ControlApi;

/// The least time from the start of one call to the next of its kind, so that a busy bucket's
/// changes share them.
pub const FEED_PAUSE: Duration = Duration::from_millis(12);
pub const FEED_CALL_LIMIT: Duration = Duration::from_secs(2);
/// How far a subscriber can fall behind without a gap, for each bucket.
const MAX_LOG_BYTES: usize = 1 << 20;
/// How long a bucket's log is kept after its last subscriber's call.
const KEPT: Duration = Duration::from_secs(10);

type SharedLog = Arc<watch::Sender<FeedLog>>;

struct BucketFeed {
    log: SharedLog,
    asked: Instant,
    is_polled: bool,
}

#[derive(Default)]
pub struct Subscriptions {
    feeds: Mutex<HashMap<BucketId, BucketFeed>>,
    opened: Notify,
}

impl Subscriptions {
    /// The reply to a client's `changes`. It comes as soon as there are some, or after a [`BEAT`].
    pub fn reply(&self, bucket: BucketId, cursor: &[u8]) -> impl Future<Output = String> + use<> {
        let (asked, cursor) = (Instant::now(), read_cursor(cursor).unwrap_or_default());
        let mut feeds = lock(&self.feeds);
        let feed = feeds.entry(bucket).or_insert_with(|| {
            self.opened.notify_one();
            let log = Arc::new(watch::Sender::new(FeedLog::new(MAX_LOG_BYTES)));
            BucketFeed { log, asked, is_polled: false }
        });
        feed.asked = asked;
        let mut log = feed.log.subscribe();
        async move {
            let has_news = |log: &FeedLog| !log.read(cursor, asked, |_| true).is_empty();
            timeout_at((asked + BEAT).into(), log.wait_for(has_news)).await.ok();
            let news = log.borrow().read(cursor, asked, |_| true);
            write_reply(&news)
        }
    }

    /// Never returns. While nobody subscribes it makes no call.
    pub async fn run(&self, control: &impl ControlApi) {
        let mut cursor = FeedCursor::default();
        loop {
            let (logs, new) = self.survey();
            if logs.is_empty() {
                cursor = FeedCursor::default();
                self.opened.notified().await;
                continue;
            }
            let (asked, news) = loop {
                let (asked, buckets) = (Instant::now(), logs.keys().copied().collect());
                match timeout(FEED_CALL_LIMIT, control.poll(FeedPoll { cursor, buckets })).await {
                    Ok(Ok(news)) => break (asked, news),
                    _ => sleep(BEAT).await,
                }
            };
            cursor = news.cursor;
            let complete_to =
                news.lag_ms.and_then(|lag| asked.checked_sub(Duration::from_millis(lag)));
            let mut changes: HashMap<BucketId, Vec<FeedChange>> = HashMap::new();
            for bucket in logs.keys().filter(|bucket| news.gap || new.contains(bucket)) {
                changes.insert(*bucket, vec![FeedChange::Gap]);
            }
            for (bucket, change) in news.changes {
                changes.entry(bucket).or_default().push(change);
            }
            for (bucket, log) in logs {
                log.send_if_modified(|log| {
                    log.complete_to = log.complete_to.max(complete_to);
                    let Some(changes) = changes.remove(&bucket) else { return false };
                    changes.into_iter().for_each(|change| log.add(bucket, change));
                    true
                });
            }
            sleep_until((asked + FEED_PAUSE).into()).await;
        }
    }

    /// The logs that are in use, and those of them that no poll has been for yet.
    fn survey(&self) -> (HashMap<BucketId, SharedLog>, Vec<BucketId>) {
        let mut feeds = lock(&self.feeds);
        feeds.retain(|_, feed| feed.asked.elapsed() < KEPT);
        let (mut logs, mut new) = (HashMap::new(), Vec::new());
        for (bucket, feed) in feeds.iter_mut() {
            logs.insert(*bucket, Arc::clone(&feed.log));
            if !std::mem::replace(&mut feed.is_polled, true) {
                new.push(*bucket);
            }
        }
        (logs, new)
    }
}

fn read_cursor(word: &[u8]) -> Option<FeedCursor> {
    let (log, position) = str::from_utf8(word).ok()?.split_once('-')?;
    Some(FeedCursor { log: u64::from_str_radix(log, 16).ok()?, position: position.parse().ok()? })
}

fn write_reply(FeedBatch { cursor, gap, changes, lag_ms }: &FeedBatch) -> String {
    let mut reply = String::new();
    for change in gap.then_some(&FeedChange::Gap).into_iter().chain(changes.iter().map(|(_, c)| c))
    {
        write!(reply, "{change}\r\n").ok();
    }
    let lag = lag_ms.map_or_else(|| "-".to_owned(), |lag| lag.to_string());
    reply + &format!("END {:x}-{} {lag}\r\n", cursor.log, cursor.position)
}
