//! The spread of a bucket's sizes and times to live, and its biggest prefixes. It takes a listing
//! of every node, so it is counted only while someone asks.

use std::{
    ops::ControlFlow,
    time::{Duration, Instant},
};

use chrono::Utc;
use memdeck_model::{
    keys::{Band, BucketContents, KeySpace, Prefix, key_text},
    people::Permission,
    usage::Amount,
};
use memdeck_store::Result;
use memdeck_supervisor::lock;

use super::{
    KeyHolder, KeyScope, KeyService, ListedKey,
    background::CountedContents,
    heavy_hitters::{HeavyHitters, Weight},
    redaction,
};
use crate::Actor;

const SIZES: [u64; 7] = [128, 512, 2 << 10, 8 << 10, 32 << 10, 128 << 10, 512 << 10];
const TTLS: [u64; 6] = [60, 600, 3600, 6 * 3600, 24 * 3600, 7 * 24 * 3600];
const BY_BYTES: [Weight<Amount>; 1] = [|amount| amount.bytes];
const PREFIXES_SHOWN: usize = 20;
const MAX_PREFIX_BYTES: usize = 64;
/// A count is good for this many times as long as it took, and at least for [`MIN_FRESH`].
const FRESH_FACTOR: u32 = 20;
const MIN_FRESH: Duration = Duration::from_secs(10);
/// How long a script waits for a count, and how often it looks.
const COUNT_WAIT: Duration = Duration::from_secs(10);
const RECHECK: Duration = Duration::from_millis(50);
const MAX_RUNNING: usize = 2;
const MAX_KEPT: usize = 200;

impl KeyService {
    /// The last count. If that is old, or there is none, it starts another.
    pub async fn bucket_contents(&self, actor: &Actor, name: &str) -> Result<BucketContents> {
        Ok(self.last_count(actor, name).await?.0)
    }

    /// [`Self::bucket_contents`], after waiting a while for the count that it starts.
    pub async fn fresh_bucket_contents(&self, actor: &Actor, name: &str) -> Result<BucketContents> {
        let deadline = Instant::now() + COUNT_WAIT;
        loop {
            let (contents, is_fresh) = self.last_count(actor, name).await?;
            if is_fresh || Instant::now() >= deadline {
                return Ok(contents);
            }
            tokio::time::sleep(RECHECK).await;
        }
    }

    /// With whether it is fresh.
    async fn last_count(&self, actor: &Actor, name: &str) -> Result<(BucketContents, bool)> {
        let space =
            self.space(actor, &KeySpace::Bucket(name.to_owned()), Permission::ViewBuckets).await?;
        let KeyHolder::Bucket(id) = space.holder else { return Ok((Default::default(), true)) };
        let mut counts = lock(&self.jobs.contents);
        let contents = counts.get(&id).map(|count| count.contents.clone()).unwrap_or_default();
        let is_due = |it: &CountedContents| it.fresh_until.is_some_and(|end| end <= Instant::now());
        let is_fresh =
            counts.get(&id).is_some_and(|count| count.fresh_until.is_some() && !is_due(count));
        let running = counts.values().filter(|count| count.fresh_until.is_none()).count();
        if running < MAX_RUNNING && counts.get(&id).is_none_or(is_due) {
            let stalest =
                counts.iter().filter_map(|(id, count)| Some((count.fresh_until?, *id))).min();
            if let Some((_, stalest)) = stalest.filter(|_| counts.len() >= MAX_KEPT) {
                counts.remove(&stalest);
            }
            counts.insert(id, CountedContents { contents: contents.clone(), fresh_until: None });
            let service = self.clone();
            self.jobs.spawn(async move {
                let started = Instant::now();
                let contents = service.count(&space).await;
                let fresh_until =
                    Some(Instant::now() + MIN_FRESH.max(started.elapsed() * FRESH_FACTOR));
                lock(&service.jobs.contents).insert(id, CountedContents { contents, fresh_until });
                service.store.announce();
            });
        }
        let problem = contents.problem.map(|problem| redaction::sentence(actor, problem));
        Ok((BucketContents { problem, ..contents }, is_fresh))
    }

    async fn count(&self, space: &KeyScope) -> BucketContents {
        let failed = |problem| BucketContents { problem, ..BucketContents::default() };
        let listing = match self.listing(space).await {
            Ok(listing) => listing,
            Err(problem) => return failed(Some(problem.message)),
        };
        let (sizes, ttls) = (bands(&SIZES), bands(&TTLS));
        let mut contents = BucketContents { sizes, ttls, ..BucketContents::default() };
        let (mut total, mut never_expiring) = (Amount::default(), Amount::default());
        let mut has_listed = false;
        let mut prefixes = HeavyHitters::new(&BY_BYTES);
        for &node in &listing.nodes {
            let now = Utc::now().timestamp().unsigned_abs();
            let mut visit = |listed: ListedKey<'_>| {
                let amount = Amount { items: 1, bytes: listed.item.size.into() };
                total += amount;
                add(&mut contents.sizes, amount.bytes, amount);
                match listed.item.expires {
                    Some(at) => add(&mut contents.ttls, u64::from(at).saturating_sub(now), amount),
                    None => never_expiring += amount,
                }
                prefixes.update(prefix_of(&listed.key), |sum| *sum += amount);
                ControlFlow::Continue(())
            };
            match listing.read(node, &mut visit, &|_| ()).await {
                Ok(_) => has_listed = true,
                Err(problem) => _ = contents.problem.get_or_insert(problem.message),
            }
        }
        if !has_listed && contents.problem.is_some() {
            return failed(contents.problem);
        }
        let describe = |(key, &amount)| Prefix { prefix: key_text(key), amount };
        let biggest = prefixes.top(BY_BYTES[0], PREFIXES_SHOWN).into_iter();
        BucketContents {
            counted_at: Some(Utc::now()),
            total: Some(total),
            never_expiring: Some(never_expiring),
            prefixes: biggest.map(describe).collect(),
            ..contents
        }
    }
}

fn bands(bounds: &[u64]) -> Vec<Band> {
    let bounds = bounds.iter().copied().map(Some).chain([None]);
    bounds.map(|up_to| Band { up_to, amount: Amount::default() }).collect()
}

fn add(bands: &mut [Band], figure: u64, amount: Amount) {
    if let Some(band) = bands.iter_mut().find(|it| it.up_to.is_none_or(|bound| figure <= bound)) {
        band.amount += amount;
    }
}

/// The first part of a key, and the second too if that looks like a word and not like an id. A key
/// of one part is cut at its first digit.
fn prefix_of(key: &[u8]) -> &[u8] {
    let head = &key[..key.len().min(MAX_PREFIX_BYTES)];
    let mut ends =
        head.iter().enumerate().filter(|(_, byte)| b":/|".contains(byte)).map(|(at, _)| at + 1);
    let length = match (ends.next(), ends.next()) {
        (Some(first), Some(end)) if !head[first..end].iter().any(u8::is_ascii_digit) => end,
        (Some(first), _) => first,
        (None, _) => head.iter().position(u8::is_ascii_digit).unwrap_or(0),
    };
    &head[..length]
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_prefix_ends_before_what_looks_like_an_id() {
        for (key, prefix) in [
            ("user:42:cart", "user:"),
            ("app:user:42", "app:user:"),
            ("v2/page/home/en", "v2/page/"),
            ("session:abcdef", "session:"),
            ("row_123", "row_"),
            ("settings", ""),
        ] {
            assert_eq!(super::prefix_of(key.as_bytes()), prefix.as_bytes(), "{key}");
        }
    }
}
