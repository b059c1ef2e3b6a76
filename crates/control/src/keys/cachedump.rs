//! Lists a bucket's keys for a client's `stats cachedump`.

use std::{collections::HashSet, ops::ControlFlow};

use memdeck_model::{
    keys::{KeySpace, key_text},
    link::{DUMP_WAIT, Dump, DumpRequest, MAX_DUMP_BYTES},
    people::Permission,
    problem::Problem,
};
use memdeck_protocol::{limits::value_length, reply::dumped_item};
use memdeck_store::Result;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{KeyService, ListedKey, SpaceListing, unavailable};
use crate::Actor;

impl KeyService {
    /// Fails if a node that has some of the keys cannot list them, as the rest would pass for all.
    pub async fn dump_for_gateway(&self, actor: &Actor, request: DumpRequest) -> Result<Dump> {
        actor.require_serving([request.bucket])?;
        let deadline = Instant::now() + DUMP_WAIT;
        let too_slow = |_| unavailable("The nodes did not list their keys in time.");
        let turn = async {
            let next = self.jobs.cachedump.lock().await;
            sleep_until(next.unwrap_or_else(Instant::now)).await;
            next
        };
        let mut next = timeout_at(deadline, turn).await.map_err(too_slow)?;
        let started = Instant::now();
        let dump = timeout_at(deadline, self.dump_bucket(&request)).await;
        *next = Some(Instant::now() + started.elapsed());
        dump.map_err(too_slow)?
    }

    async fn dump_bucket(&self, request: &DumpRequest) -> Result<Dump> {
        let listing: SpaceListing = self.listing_for(request).await?;
        let most: usize = if request.limit == 0 { usize::MAX } else { request.limit as usize };
        let (mut dump, mut bytes) = (Dump::default(), "END\r\n".len());
        let mut seen: HashSet<Vec<u8>> = HashSet::new();
        for &node in &listing.nodes {
            let ahead: i64 = self.board.clock_ahead(node).unwrap_or(0);
            let mut visit = |ListedKey { key, shortened, stored, item, .. }: ListedKey<'_>| {
                let expires = |at: u32| u32::try_from(i64::from(at).saturating_sub(ahead)).ok();
                let (length, expires) =
                    (value_length(stored, item.size), item.expires.and_then(expires));
                let mut line: Vec<u8> = Vec::new();
                dumped_item(&key, length as u32, expires.unwrap_or(0), &mut line);
                if shortened || line.is_empty() || !seen.insert(key.into_owned()) {
                    return ControlFlow::Continue(());
                }
                bytes += line.len();
                if bytes > MAX_DUMP_BYTES {
                    return ControlFlow::Break(());
                }
                dump.lines.push(key_text(&line));
                let is_full: bool = dump.lines.len() >= most;
                if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            if listing.read(node, &mut visit, &|_| ()).await?.is_break() {
                break;
            }
        }
        Ok(dump)
    }

    async fn listing_for(&self, request: &DumpRequest) -> Result<SpaceListing> {
        // To a gateway that has yet to hear of a restore, the id may mean another bucket.
        if self.namespace_of(request.bucket)? != request.namespace {
            return Err(Problem::conflict("token", "The bucket has been flushed meanwhile."));
        }
        let bucket = KeySpace::Bucket(self.route_of(request.bucket)?.name);
        let space = self.space(&Actor::system("gateway"), &bucket, Permission::ViewBuckets).await?;
        self.listing(&space).await
    }
}
