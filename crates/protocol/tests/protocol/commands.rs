//! What a node is sent for a client's command.

use memdeck_protocol::{
    clock::Clocks,
    decoder::Decoder,
    dialect::PROBE,
    keys::{MAX_KEY, cas_for_node},
    limits::Lifetimes,
    node::write_command,
    refusal::BAD_TOKEN,
    request::ClientCommand,
};

const NOW: i64 = 1_800_000_000;
const EPOCH: u32 = 5;

/// The first line, to a node whose clock is an hour ahead, in a bucket with this longest expiry.
fn sent(command: &str, longest: Option<u32>) -> String {
    let (input, mut key) = (format!("{command}\r\n"), [0; MAX_KEY]);
    let request = Decoder::default().step(input.as_bytes(), 100, &mut key).request.unwrap();
    let ClientCommand::Keyed { key, mut action } = request.command else { panic!("{request:?}") };
    let (mut flags, mut out): (Vec<u8>, Vec<u8>) = Default::default();
    if longest.is_some() {
        action = action.within(Lifetimes { default: None, longest, now: NOW }, &mut flags);
    }
    let clocks = || Clocks { gateway: NOW, node: NOW + 3600 };
    write_command(&action, request.style, (key, EPOCH), clocks, &mut out);
    String::from_utf8(out).unwrap().lines().next().unwrap().to_owned()
}

#[test]
fn a_unix_time_becomes_seconds_or_else_a_time_on_the_nodes_clock() {
    for (asked, expected) in [
        (0, 0),
        (-1, -1),
        (2_592_000, 2_592_000),
        (NOW, 2_592_001),
        (NOW + 1, 1),
        (NOW + 2_592_000, 2_592_000),
        (NOW + 2_592_001, NOW + 2_592_001 + 3600),
        (i32::MAX.into(), i32::MAX.into()),
    ] {
        assert_eq!(sent(&format!("touch k {asked}"), None), format!("touch k {expected}"));
    }
}

#[test]
fn newer_flags_reach_the_node_within_the_buckets_limits() {
    let cas = cas_for_node(555, EPOCH);
    assert_eq!(sent("md k I x T30", None), "md k I x T30");
    assert_eq!(sent("md k x", Some(60)), "md k x T60");
    assert_eq!(sent("ms k 2 E555\r\nhi", None), format!("ms k 2 E{cas}"));
    assert_eq!(sent("mg k C555 v x", None), format!("mg k C{cas} v f"));
}

/// A node that finds more words in an `ms` takes its value for the next command.
#[test]
fn a_store_never_grows_past_19_words() {
    let line = sent("ms k 2 N1 C1 E1 F1 MS O1 I c f h k l s t u v\r\nhi", Some(60));
    assert!(line.ends_with(" T60") && line.split(' ').count() <= 19, "{line}");
}

/// memcached 1.6.45 skips the value behind a bad number. Behind a flag that is no letter it does
/// not, and would pass for a node too old to store.
#[test]
fn the_probe_has_a_known_flag_with_a_bad_number() {
    let mut key = [0; MAX_KEY];
    let request = Decoder::default().step(PROBE, 100, &mut key).request.unwrap();
    assert_eq!(request.command, ClientCommand::Refused(&BAD_TOKEN));
}
