//! Random commands in all three protocols, cut at random bytes, go to a bucket and to a bare
//! memcached. The replies must agree, but for the differences that docs/reference/protocol.md lists.
//!
//! `MEMDECK_TEST_SEEDS=500` tries more seeds.

mod commands;
mod replies;

use std::{env, thread};

use memdeck_local::Memcached;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use self::commands::{Commands, keys};
use crate::rig::{Client, Rig, SHOP, loopback, packet::*};

const ROUNDS: usize = 300;

/// A cache, and what is known of its CAS values, which are its own.
struct Side {
    text: Client,
    binary: Client,
    /// For each key, the last two that were seen.
    cas: Vec<[u64; 2]>,
}

impl Side {
    fn new(connect: impl Fn() -> Client) -> Self {
        Self { text: connect(), binary: connect(), cas: vec![[1 << 60; 2]; keys().len()] }
    }

    /// Plays the round that `seed` stands for, and returns its commands and their replies.
    fn play(&mut self, seed: u64, invalidates: bool) -> (String, Vec<String>) {
        let mut random = SmallRng::seed_from_u64(seed);
        let (binary, count) = (random.random_ratio(1, 3), random.random_range(1..12));
        let mut commands = Commands { random, cas: &self.cas, counted: Vec::new(), invalidates };
        let mut bytes: Vec<u8> = Vec::new();
        for _ in 0..count {
            if commands.counted.len() < 4 {
                bytes.extend(if binary { commands.binary() } else { commands.text_or_meta() });
            }
        }
        let Commands { mut random, counted, .. } = commands;
        let last = if binary { replies::last_packet().bytes() } else { replies::LAST_LINE.into() };
        bytes.extend(last);

        let client = if binary { &mut self.binary } else { &mut self.text };
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let longest = rest.len().min([3, 40, 100_000][random.random_range(0..3)]);
            client.send(rest.split_off(..random.random_range(1..=longest)).unwrap());
            thread::yield_now();
        }
        let mut replies = if binary { replies::packets(client) } else { replies::lines(client) };

        for (key, cas) in keys().iter().zip(&mut self.cas) {
            let mut item = self.binary.exchange(Packet::new(GET, key));
            item.value.truncate(item.value.trim_ascii_end().len());
            let changed = item.status == 0 && item.cas != cas[1];
            if changed {
                *cas = [cas[1], item.cas];
            }
            replies.push(format!("{}: {} {changed}", key.escape_ascii(), replies::describe(&item)));
        }
        for key in counted.iter().filter(|key| keys().contains(key)) {
            self.binary.exchange(Packet::set(key, "10"));
        }
        (bytes.escape_ascii().to_string(), replies)
    }
}

#[test]
fn a_bucket_answers_as_a_bare_memcached_does() {
    compare(|| Rig::start(3), true);
}

/// Stale items are left out: the sync of one gives it a new CAS value.
#[test]
fn so_does_a_bucket_with_two_copies() {
    compare(|| Rig::start(2).replicated(), false);
}

fn compare(rig: fn() -> Rig, invalidates: bool) {
    let seeds = env::var("MEMDECK_TEST_SEEDS").map_or(3, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let (rig, bare) = (rig(), Memcached::start().unwrap());
        let mut ours = Side::new(|| rig.client(SHOP));
        let mut theirs = Side::new(|| Client::connect(loopback(bare.port())));
        let mut random = SmallRng::seed_from_u64(seed);
        for round in 0..ROUNDS {
            let round_seed = random.random();
            let ((commands, expected), (_, got)) =
                (theirs.play(round_seed, invalidates), ours.play(round_seed, invalidates));
            let same = got.iter().zip(&expected).take_while(|(got, expected)| got == expected);
            let at = same.count();
            let (got, expected) = (got.get(at), expected.get(at));
            assert_eq!(got, expected, "seed {seed}, round {round}, reply {at}: {commands}");
        }
    }
}
