//! Races syncs against a model of two nodes that hold one key.

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::*;
use crate::node::{NodeOutcome, NodeReply, StatusLine, read_reply};

#[derive(Default)]
struct Node {
    /// CAS, flags and value.
    item: Option<(u64, u64, String)>,
    last_cas: u64,
    /// Whether it gives no CAS value for what it stores.
    is_classic: bool,
}

impl Node {
    fn store(&mut self, flags: u64, value: &str) -> String {
        self.last_cas += 1;
        self.item = Some((self.last_cas, flags, value.to_owned()));
        if self.is_classic { "HD\r\n".into() } else { format!("HD c{}\r\n", self.last_cas) }
    }

    fn answer(&mut self, command: &str) -> String {
        let (line, data) = command.split_once("\r\n").unwrap();
        let words = StatusLine { outcome: NodeOutcome::Done, line: line.as_bytes(), value: None };
        let number = |letter| words.flag(letter);
        match (&line[..2], self.item.clone()) {
            ("mg", None) => "EN\r\n".into(),
            ("mg", Some((cas, flags, value))) if line.contains(" v") => {
                format!("VA {} f{flags} t-1 c{cas}\r\n{value}\r\n", value.len())
            }
            ("mg", Some((cas, flags, _))) => format!("HD c{cas} f{flags}\r\n"),
            ("ms", None) if line.contains(" ME") => self.store(number(b'F').unwrap(), ""),
            ("ms", Some(_)) if line.contains(" ME") => "NS\r\n".into(),
            (_, None) => "NF\r\n".into(),
            (_, Some((cas, ..))) if number(b'C') != Some(cas) => "EX\r\n".into(),
            ("ms", _) => self.store(number(b'F').unwrap(), data.trim_end()),
            _ => {
                self.item = None;
                "HD\r\n".into()
            }
        }
    }

    /// What a gateway would read.
    fn value(&self) -> Option<usize> {
        let (_, flags, value) = self.item.as_ref()?;
        (*flags != u64::from(PLACEHOLDER_FLAGS)).then(|| value.parse().unwrap())
    }
}

fn command(sync: &KeySync) -> String {
    let mut out = Vec::new();
    sync.write_command(b"k", 1_000_000_000, &mut out);
    String::from_utf8(out).unwrap()
}

fn hand(sync: &mut KeySync, reply: &str) -> SyncProgress {
    let Ok(Some((NodeReply::Status(status), _))) = read_reply(reply.as_bytes()) else { panic!() };
    sync.take(&status, &mut SyncCommands::default())
}

fn after_reading(reply: &str) -> KeySync {
    let mut sync = KeySync::new(Cause::Moving);
    assert_eq!((hand(&mut sync, "HD c7\r\n"), hand(&mut sync, reply)), (None, None));
    sync
}

#[test]
fn flags_and_the_time_left_are_kept() {
    for (left, expiry) in
        [(-1, 0), (0, 1), (20, 20), (2_592_000, 2_592_000), (5_184_000, 1_005_184_000)]
    {
        let sync = after_reading(&format!("VA 2 f9 t{left} c1\r\nhi\r\n"));
        assert_eq!(command(&sync), format!("ms k 2 F9 T{expiry} C7\r\nhi\r\n"));
    }
}

#[test]
fn a_stale_item_keeps_its_token_and_is_not_copied() {
    let mut sync = after_reading("VA 2 f0 t5 c3 X W\r\nhi\r\n");
    assert_eq!((sync.side(), command(&sync).as_str()), (SyncSide::Primary, "md k I C3\r\n"));
    assert_eq!(hand(&mut sync, "HD\r\n"), None);
    assert_eq!((sync.side(), command(&sync).as_str()), (SyncSide::Copy, "md k C7\r\n"));
    assert_eq!(command(&after_reading("VA 0 f0 t5 c3 Z\r\n\r\n")), "md k C7\r\n");
}

#[test]
fn a_copy_that_cannot_be_written_is_taken_away() {
    for (error, erased, fault) in [
        ("object too large for cache", "NF", Fault::TooLarge),
        ("out of memory storing object", "HD", Fault::NoRoom),
        ("out of memory storing object", "SERVER_ERROR busy", Fault::Failed),
        ("anything else", "HD", Fault::Failed),
    ] {
        let mut sync = after_reading("VA 2 f0 t5 c3\r\nhi\r\n");
        assert_eq!(hand(&mut sync, &format!("SERVER_ERROR {error}\r\n")), None);
        assert_eq!(command(&sync), "md k C7\r\n");
        assert_eq!(hand(&mut sync, &format!("{erased}\r\n")), Some(Err(fault)));
    }
    for (reply, fault) in [("HD c0\r\n", Fault::NoCas), ("VERSION 1.6.9\r\n", Fault::TooOld)] {
        assert_eq!(hand(&mut KeySync::new(Cause::Moving), reply), Some(Err(fault)));
    }
}

#[test]
fn a_delete_that_the_node_never_carries_out_is_no_success() {
    let mut sync = KeySync::new(Cause::Deleted);
    // What 1.6.10 answers to the look, the read and the `md`, however often it is asked.
    let mut replies = ["HD c7 f0\r\n", "EN\r\n", "EX \r\n"].into_iter().cycle();
    assert_eq!(replies.find_map(|reply| hand(&mut sync, reply)), Some(Err(Fault::TooOld)));
}

/// The commands that `sync` sends as it gets `replies`, and how it has ended by then.
fn exchange(mut sync: KeySync, replies: &[&str]) -> (Vec<String>, SyncProgress) {
    let (mut commands, mut progress) = (Vec::new(), None);
    for reply in replies {
        assert_eq!(progress, None, "it has ended after {commands:?}");
        commands.push(command(&sync).lines().next().unwrap().to_owned());
        progress = hand(&mut sync, &format!("{reply}\r\n"));
    }
    (commands, progress)
}

#[test]
fn a_time_to_live_is_assumed_only_where_the_primary_does_not_tell_it() {
    use AssumedTtl::{Known, Unknown};
    let placeholder = &format!("HD c7 f{PLACEHOLDER_FLAGS} t9");
    for (assumed, copy, told, expiry) in [
        (Known(Some(30)), "HD c7 f0", "", 30),
        (Known(Some(0)), "HD c7 f0", "", 1),
        (Known(None), "HD c7 f0", "", 0),
        (Known(Some(30)), "HD c7 f0", " t5", 5),
        (Known(Some(30)), "HD c7 f0", " t-1", 0),
        (Unknown(60), "HD c7 f0 t20", "", 20),
        (Unknown(60), "HD c7 f0 t-1", "", 0),
        (Unknown(60), "HD c7 f0", "", 60),
        (Unknown(60), placeholder, "", 60),
        (Unknown(60), "HD c7 f0 t20", " t5", 5),
        (Unknown(60), "HD c7 f0 t20", " t-1", 0),
    ] {
        let replies = [copy, &format!("VA 2 f0{told} c3\r\nhi"), "HD"];
        let (commands, end) = exchange(KeySync::new(Cause::Written).assuming(assumed), &replies);
        let look = if assumed == Unknown(60) { "mg k c f t u" } else { "mg k c f u" };
        let write = &format!("ms k 2 F0 T{expiry} C7");
        assert_eq!(commands, [look, "mg k v f t c u", write], "{assumed:?} {replies:?}");
        assert_eq!(end, Some(Ok(())));
    }
}

#[test]
fn warming_copies_only_what_the_copy_lacks() {
    let (placeholder, item) = (&format!("HD c7 f{PLACEHOLDER_FLAGS}"), "VA 2 f0 t5 c3\r\nhi");
    for (replies, last) in [
        (&["HD c7 f0"][..], "mg k c f u"),
        (&["EN", "NS", "HD c7 f0"], "mg k c f u"),
        (&["EN", "HD c7", item, "HD"], "ms k 2 F0 T5 C7"),
        (&[placeholder, item, "HD"], "ms k 2 F0 T5 C7"),
        // The key was deleted after the read that found it.
        (&["EN", "HD c7", "EN", "HD"], "md k C7"),
    ] {
        let (commands, end) = exchange(KeySync::new(Cause::Warming), replies);
        assert_eq!((commands.last().unwrap().as_str(), end), (last, Some(Ok(()))), "{replies:?}");
    }
}

#[test]
fn a_claim_that_gives_no_cas_value_is_looked_at_before_the_primary_is_read() {
    let (placeholder, item) = (&format!("HD c7 f{PLACEHOLDER_FLAGS}"), "VA 2 f0 t5 c3\r\nhi");
    let (commands, end) = exchange(KeySync::new(Cause::Moving), &["HD", placeholder, item, "HD"]);
    assert_eq!(commands[1..], ["mg k c f u", "mg k v f t c u", "ms k 2 F0 T5 C7"]);
    assert_eq!(end, Some(Ok(())));

    // Another sync has taken the placeholder away meanwhile.
    let (commands, end) = exchange(KeySync::new(Cause::Moving), &["HD", "EN", "HD"]);
    assert_eq!((&commands[2], end), (&commands[0], None));

    let (_, end) = exchange(KeySync::new(Cause::Moving), &["HD", "HD f0"]);
    assert_eq!(end, Some(Err(Fault::Failed)), "nothing is written without a condition");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    /// At every moment the copy is what the primary was at the newest acknowledged write, or later.
    #[test]
    fn a_copy_is_never_behind_an_acknowledged_write(
        moves in vec((0..26_u8, 0..5_usize), 1..150),
        is_classic: bool,
    ) {
        let (mut primary, mut copy) = (Node::default(), Node { is_classic, ..Node::default() });
        let mut history: Vec<Option<usize>> = vec![None];
        let mut acknowledged = 0;
        let mut syncs: Vec<(KeySync, usize)> = Vec::new();
        for (kind, which) in moves {
            match kind {
                0 | 1 => {
                    primary.store(0, &history.len().to_string());
                    syncs.push((KeySync::new(Cause::Written), history.len()));
                    history.push(primary.value());
                }
                2 => {
                    primary.item = None;
                    syncs.push((KeySync::new(Cause::Deleted), history.len()));
                    history.push(None);
                }
                3 => syncs.push((KeySync::new(Cause::Moving), 0)),
                5 => syncs.push((KeySync::new(Cause::Warming), 0)),
                _ if syncs.is_empty() => {}
                _ => {
                    let index = which % syncs.len();
                    let (sync, write) = &mut syncs[index];
                    let progress = match sync.side() {
                        SyncSide::Primary if kind == 4 => sync.primary_failed(),
                        SyncSide::Primary => hand(sync, &primary.answer(&command(sync))),
                        SyncSide::Copy => hand(sync, &copy.answer(&command(sync))),
                    };
                    if progress == Some(Ok(())) {
                        acknowledged = acknowledged.max(*write);
                    }
                    if progress.is_some() {
                        syncs.remove(index);
                    }
                }
            }
            prop_assert!(history[acknowledged..].contains(&copy.value()));
        }
    }
}
