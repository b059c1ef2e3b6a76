//! Races syncs against a model of two nodes that hold one key.

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::*;
use crate::node::{NodeOutcome, NodeReply, StatusLine, read_reply};

#[derive(Default)]
struct Node {
    /// CAS, flags and value.
    item: Option<(u64, u64, String)>,
    last_cas: u64,
}

impl Node {
    fn store(&mut self, flags: u64, value: &str) -> String {
        self.last_cas += 1;
        self.item = Some((self.last_cas, flags, value.to_owned()));
        format!("HD c{}\r\n", self.last_cas)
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

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    /// At every moment the copy is what the primary was at the newest acknowledged write, or later.
    #[test]
    fn a_copy_is_never_behind_an_acknowledged_write(moves in vec((0..24_u8, 0..5_usize), 1..150)) {
        let (mut primary, mut copy) = (Node::default(), Node::default());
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
