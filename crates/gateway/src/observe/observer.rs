//! The part of observing that is on the request path. It takes no lock, and its buffers are reused.

use memdeck_model::{
    names::NodeId,
    trace::{AccessOutcome, KEY_BITS, KeyAccess, is_sampled},
};
use memdeck_protocol::{
    limits::{Demand, item_size, seconds_left},
    node::Outcome,
    reply::{KeyReply, ReplyContext},
    request::Mode,
    request::Verb,
};
use rand::{RngExt, rngs::SmallRng};

use super::{Mailbox, Notes, Pick, sampling::draws};
use crate::{meters::Tally, routes::Bucket};

/// The most in one tick. At this many picks, half of them make way for more.
const MAX_PICKS: usize = 1024;
const MAX_ACCESSES: usize = 8192;
/// The same access more often than this changes no cache: it stores, marks as read, and renews.
const MAX_REPEATS: u8 = 3;
const RECENT: usize = 256;

/// What is needed of a request when its answer comes.
#[derive(Clone, Copy, Default)]
pub struct Intent {
    /// Of the bucket and the key, in [`KEY_BITS`].
    hash: u64,
    /// The length of the value that it sends.
    value: u32,
    expiry: i32,
    extends: bool,
    /// Whether it changes the value of an item that is there, whatever that is.
    pub overwrites: bool,
}

impl Intent {
    #[inline]
    pub fn new(hash: u64, demand: Option<Demand>, expiry: i32) -> Self {
        Self {
            // The bits that are dropped are the slot.
            hash: hash >> (u64::BITS - KEY_BITS),
            value: demand.map_or(0, |demand| demand.value as u32),
            expiry,
            extends: demand.is_some_and(Demand::extends),
            overwrites: demand.is_some_and(|demand| demand.mode != Mode::Add && !demand.compares),
        }
    }
}

pub struct Observer {
    random: SmallRng,
    notes: Notes,
    /// What every chance of a pick is multiplied by until the next tick.
    thinning: f32,
    /// The last access of some keys, and how many times in a row it was made.
    recent: Box<[(KeyAccess, u8); RECENT]>,
    /// At the last tick.
    unix_time: i64,
}

impl Observer {
    pub fn new() -> Self {
        Self {
            random: rand::make_rng(),
            notes: Notes::default(),
            thinning: 1.0,
            recent: Box::new([(KeyAccess::default(), 0); RECENT]),
            unix_time: 0,
        }
    }

    /// Takes note of what `node` has answered to a client of `bucket`.
    #[inline]
    pub fn see(
        &mut self,
        (bucket, node): (&Bucket, NodeId),
        intent: &Intent,
        asked: &ReplyContext<'_>,
        answer: &KeyReply<'_>,
    ) {
        let sampling = &bucket.meters.sampling;
        let bytes = intent.value.max(answer.value().len() as u32);
        let chance = (sampling.chance() * draws(1.0, bytes as f32)).min(1.0) * self.thinning;
        if self.random.random::<f32>() < chance {
            self.pick((bucket, node), intent, asked, answer, (bytes, chance));
        }
        if is_sampled(intent.hash, sampling.shift()) {
            self.trace(bucket, intent, asked, answer);
        }
    }

    #[inline(never)]
    fn pick(
        &mut self,
        (bucket, node): (&Bucket, NodeId),
        intent: &Intent,
        asked: &ReplyContext<'_>,
        answer: &KeyReply<'_>,
        (bytes, chance): (u32, f32),
    ) {
        let Some(tally) = Tally::of(asked.verb, answer) else { return };
        let Notes { picks, keys, .. } = &mut self.notes;
        keys.extend_from_slice(asked.key);
        picks.push(Pick {
            bucket: bucket.id,
            node,
            hash: intent.hash,
            key: keys.len() - asked.key.len()..keys.len(),
            weight: chance.recip(),
            hit: matches!(tally, Tally::GetHits | Tally::GetMisses)
                .then_some(tally == Tally::GetHits),
            bytes,
            is_whole: bytes > 0 && !intent.extends,
        });
        if picks.len() >= MAX_PICKS {
            self.thinning /= 2.0;
            picks.retain_mut(|pick| {
                pick.weight *= 2.0;
                self.random.random::<bool>()
            });
        }
    }

    #[inline(never)]
    fn trace(
        &mut self,
        bucket: &Bucket,
        intent: &Intent,
        asked: &ReplyContext<'_>,
        answer: &KeyReply<'_>,
    ) {
        let Some(access) = self.access(intent, asked, answer) else { return };
        let (last, times) = &mut self.recent[intent.hash as usize % RECENT];
        *times = if *last == access { times.saturating_add(1) } else { 1 };
        *last = access;
        if *times <= MAX_REPEATS && self.notes.accesses.len() < MAX_ACCESSES {
            self.notes.accesses.push((bucket.id, access));
        }
    }

    /// None for a request that neither counts as a get nor changes what a cache holds.
    fn access(
        &self,
        intent: &Intent,
        asked: &ReplyContext<'_>,
        answer: &KeyReply<'_>,
    ) -> Option<KeyAccess> {
        let is_done =
            !matches!(answer, KeyReply::Status(status) if status.outcome != Outcome::Done);
        let whole = |value: usize| item_size(asked.key, value) as u32;
        let found = Some(answer.value().len()).filter(|length| *length > 0).map_or(0, whole);
        let ttl = seconds_left(intent.expiry.into(), self.unix_time);
        let (effect, size) = match Tally::of(asked.verb, answer)? {
            _ if matches!(asked.verb, Verb::Discard(_)) => (AccessOutcome::Delete, 0),
            Tally::GetHits => (AccessOutcome::Hit, found),
            Tally::GetMisses => (AccessOutcome::Miss, 0),
            Tally::DeleteHits | Tally::DeleteMisses => (AccessOutcome::Delete, 0),
            Tally::Stores if !is_done => return None,
            Tally::Stores if intent.extends => (AccessOutcome::Extend, intent.value),
            Tally::Stores | Tally::CasHits | Tally::TouchHits if intent.expiry != 0 && ttl <= 0 => {
                (AccessOutcome::Delete, 0)
            }
            Tally::Stores | Tally::CasHits => (AccessOutcome::Store, whole(intent.value as usize)),
            Tally::TouchHits => (AccessOutcome::Touch, found),
            _ => return None,
        };
        Some(KeyAccess { key: intent.hash, effect, size, ttl: ttl.try_into().unwrap_or(0) })
    }

    /// Call at every tick.
    pub fn hand_over(&mut self, mailbox: &Mailbox, unix_time: i64) {
        (self.thinning, self.unix_time) = (1.0, unix_time);
        if !(self.notes.picks.is_empty() && self.notes.accesses.is_empty()) {
            mailbox.put(self.notes.clone());
            self.notes.picks.clear();
            self.notes.keys.clear();
            self.notes.accesses.clear();
            self.recent.fill((KeyAccess::default(), 0));
        }
    }
}
