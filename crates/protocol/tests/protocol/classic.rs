//! The adapter for old servers, with replies that the test writes.

use memdeck_protocol::{
    classic::{ClassicAdapter, MAX_AWAITED, OutOfStep},
    dialect::{ClassicCommands, Dialect},
    refusal::NODE_TOO_OLD,
};
use proptest::{collection::vec, prelude::*, sample::select};

use crate::seeded;

const VERSION: &str = "VERSION 1.4.15\r\n";
const TOO_OLD: &str = "SERVER_ERROR the key's node is too old for this command\r\n";

/// What Memdeck writes, what the server gets, what it answers, and what Memdeck reads.
const EXCHANGES: &[[&str; 4]] = &[
    ["mn\r\n", "version\r\n", VERSION, "MN\r\n"],
    [
        "get a b\r\n",
        "get a b\r\n",
        "VALUE a -1 5\r\nEND\r\n\r\nVALUE b 4294967295 0\r\n\r\nEND\r\n",
        "VALUE a 4294967295 5\r\nEND\r\n\r\nVALUE b 4294967295 0\r\n\r\nEND\r\n",
    ],
    [
        "mg k v f t c u s k Oab\r\n",
        "gets k\r\n",
        "VALUE k 3 7 9\r\nERROR\r\n\r\nEND\r\n",
        "VA 7 f3 c9 s7 kk Oab\r\nERROR\r\n\r\n",
    ],
    ["mg k c f u\r\n", "gets k\r\n", "VALUE k 3 1 9\r\nx\r\nEND\r\n", "HD c9 f3\r\n"],
    ["mg k v f O1\r\n", "gets k\r\n", "END\r\n", "EN O1\r\n"],
    ["mg k v q\r\n", "gets k\r\n", "END\r\n", ""],
    ["mg k v\r\n", "gets k\r\n", "SERVER_ERROR no\r\n", "SERVER_ERROR no\r\n"],
    ["mg k T5\r\n", "touch k 5\r\ngets k\r\n", "ERROR\r\nVALUE k 0 0 1\r\n\r\nEND\r\n", TOO_OLD],
    [
        "gats 5 k\r\n",
        "touch k 5\r\ngets k\r\n",
        "NOT_FOUND\r\nVALUE k 0 1 2\r\nx\r\nEND\r\n",
        "END\r\n",
    ],
    [
        "gats -1 k\r\n",
        "gets k\r\ntouch k 2592001\r\n",
        "VALUE k 0 1 2\r\nx\r\nEND\r\nTOUCHED\r\n",
        "VALUE k 0 1 2\r\nx\r\nEND\r\n",
    ],
    ["gats 5 k\r\n", "touch k 5\r\ngets k\r\n", "ERROR\r\nEND\r\n", "END\r\n"],
    ["touch k 5\r\n", "touch k 5\r\n", "ERROR\r\n", TOO_OLD],
    ["set k 1 -1 4\r\nmn\r\n\r\n", "set k 1 2592001 4\r\nmn\r\n\r\n", "STORED\r\n", "STORED\r\n"],
    ["ms k 4 c F1 T2 C3\r\nmn\r\n\r\n", "cas k 1 2 4 3\r\nmn\r\n\r\n", "EXISTS\r\n", "EX\r\n"],
    ["ms k 0 ME c k\r\n\r\n", "add k 0 0 0\r\n\r\n", "STORED\r\n", "HD kk\r\n"],
    ["md k C7\r\n", "cas k 0 2592001 0 7\r\n\r\n", "STORED\r\n", "HD\r\n"],
    ["ma k v c MD D2\r\n", "decr k 2\r\n", "10\r\n", "VA 2\r\n10\r\n"],
    ["ma k J5 N9\r\n", "incr k 1\r\nadd k 0 9 1\r\n5\r\n", "NOT_FOUND\r\nNOT_STORED\r\n", "NS\r\n"],
    ["ma k v q N0\r\n", "incr k 1\r\nadd k 0 0 1\r\n0\r\n", "8\r\nSTORED\r\n", "VA 1\r\n0\r\n"],
    ["ms k 11 I\r\nflush_all\r\n\r\n", "version\r\n", VERSION, TOO_OLD],
    ["ms k 11 MA C4\r\nflush_all\r\n\r\n", "version\r\n", VERSION, TOO_OLD],
    ["ms k 11 F4294967296\r\nflush_all\r\n\r\n", "version\r\n", VERSION, TOO_OLD],
    ["set k 0 x 11\r\nflush_all\r\n\r\n", "version\r\n", VERSION, TOO_OLD],
    ["set k 0 0 1 noreply\r\nx\r\n", "version\r\n", VERSION, TOO_OLD],
    ["flush_all 0\r\n", "version\r\n", VERSION, TOO_OLD],
    ["me k\r\n", "version\r\n", VERSION, TOO_OLD],
    ["mg k v N30\r\n", "version\r\n", VERSION, TOO_OLD],
    ["mg k v R30\r\n", "version\r\n", VERSION, TOO_OLD],
    ["md k x\r\n", "version\r\n", VERSION, TOO_OLD],
    ["md k I C1\r\n", "version\r\n", VERSION, TOO_OLD],
    ["ma k E4\r\n", "version\r\n", VERSION, TOO_OLD],
    ["ma k C4\r\n", "version\r\n", VERSION, TOO_OLD],
];

fn adapter() -> ClassicAdapter {
    ClassicAdapter::new(ClassicCommands { has_gats: false })
}

fn column(exchanges: &[[&str; 4]], index: usize) -> String {
    exchanges.iter().map(|exchange| exchange[index]).collect()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_pipeline_stays_in_step_however_the_bytes_are_cut(
        exchanges in vec(select(EXCHANGES), 1..12),
        (written, read) in (1..40_usize, 1..40_usize),
    ) {
        let (mut adapter, mut sent, mut replies) = (adapter(), Vec::new(), Vec::new());
        for piece in column(&exchanges, 0).as_bytes().chunks(written) {
            prop_assert_eq!(adapter.send(piece, &mut sent), Ok(piece.len()));
        }
        prop_assert_eq!(String::from_utf8(sent).unwrap(), column(&exchanges, 1));
        for piece in column(&exchanges, 2).as_bytes().chunks(read) {
            prop_assert_eq!(adapter.receive(piece, &mut replies), Ok(()));
        }
        prop_assert_eq!(String::from_utf8(replies).unwrap(), column(&exchanges, 3));
        prop_assert_eq!(adapter.receive(b"END\r\n", &mut Vec::new()), Err(OutOfStep));
    }

    #[test]
    fn damaged_bytes_give_the_same_however_they_are_cut(
        exchanges in vec(select(EXCHANGES), 1..8),
        damage in vec((any::<bool>(), any::<usize>(), any::<u8>()), 1..4),
        size in 1..20_usize,
    ) {
        let mut streams = [0, 2].map(|index| column(&exchanges, index).into_bytes());
        for (side, at, byte) in damage {
            let stream = &mut streams[usize::from(side)];
            let at = at % stream.len();
            stream[at] = byte;
        }
        let run = |size: usize| {
            let (mut adapter, mut sent, mut replies) = (adapter(), Vec::new(), Vec::new());
            streams[0].chunks(size).for_each(|piece| _ = adapter.send(piece, &mut sent).unwrap());
            let end = streams[1].chunks(size).try_for_each(|it| adapter.receive(it, &mut replies));
            (sent, replies, end)
        };
        prop_assert_eq!(run(size), run(usize::MAX));
    }
}

#[test]
fn the_refusal_is_that_of_a_node_which_is_too_old() {
    assert_eq!(TOO_OLD.trim_end(), NODE_TOO_OLD.line);
}

#[test]
fn the_queue_and_the_lines_are_bounded() {
    let (mut adapter, out) = (adapter(), &mut Vec::new());
    let commands = "mn\r\n".repeat(MAX_AWAITED + 2);
    assert_eq!(adapter.send(commands.as_bytes(), out), Ok(4 * MAX_AWAITED));
    assert_eq!(adapter.send(b"mn\r\n", out), Ok(0));
    adapter.receive(VERSION.as_bytes(), out).unwrap();
    assert_eq!(adapter.send(b"mn\r\nmn\r\n", out), Ok(4));
    assert_eq!(adapter.receive(&[b'x'; 4096], out), Err(OutOfStep));
    assert_eq!(self::adapter().send(&[b'x'; 20_000], out), Err(OutOfStep));
}

#[test]
fn an_old_server_goes_by_its_version() {
    for (version, has_gats) in [
        (None, Some(false)),
        (Some("unknown"), Some(false)),
        (Some("1.4.25 Ubuntu"), Some(false)),
        (Some("1.5.2"), Some(false)),
        (Some("1.5.3"), Some(true)),
        (Some("1.6.12"), Some(true)),
        (Some("1.6.13"), None),
    ] {
        let dialect = Dialect::of_old_server(version);
        assert_eq!(dialect.classic.map(|it| it.has_gats), has_gats, "{version:?}");
        assert_eq!(dialect.is_current(), has_gats.is_none(), "{version:?}");
    }
}
