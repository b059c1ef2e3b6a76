//! Streams made of a protocol's own words, which get further into a parser than random bytes do.

use memdeck_protocol::sync::Cause;
use proptest::{collection::vec, prelude::*, sample::select};

use crate::invariants;

const COMMANDS: &str = "get gets gat gats set add append cas delete incr decr touch flush_all stats \
    mg ms md ma me mn version config";
const ARGUMENTS: &str = "k k k aw== 0 0 1 1 2 65 -1 4294967296 noreply b q v T1 N0 C7 F1 MA M- D2 J3 \
    I Oab F2637853125 2637853125 O\r R\t1 \0 é";
const REPLIES: &str = "VALUE VALUE VA VA HD EN ME END MN STORED NS SERVER_ERROR 12";
const SYNC_REPLIES: &[&str] = &[
    "HD c7 f0\r\n",
    "HD c18446744073709551615\r\n",
    "EN\r\n",
    "NS\r\n",
    "EX\r\n",
    "SERVER_ERROR out of memory\r\n",
    "VA 4 f1 t-1 c2\r\nmn\r\n\r\n",
    "VA 0 f4294967296 t18446744073709551615 c2\r\n\r\n",
    "VA 1 f1 t5 c2 X W\r\nx\r\n",
];

fn lines(first: &'static str) -> impl Strategy<Value = Vec<u8>> {
    let words = |list: &'static str| select(list.split(' ').collect::<Vec<_>>());
    let endings =
        select(&["\r\n", "\r\n", "\n", " \r\n", "\r\nx\r\n", "\r\nxy\r\n", "\r\n\r\n", ""]);
    let line = (words(first), vec(words(ARGUMENTS), 0..6), endings)
        .prop_map(|(name, rest, ending)| [vec![name], rest].concat().join(" ") + ending);
    vec(line, 1..8).prop_map(|lines| lines.concat().into_bytes())
}

fn packets() -> impl Strategy<Value = Vec<u8>> {
    let sizes = (select(&[0, 0, 4, 8, 20]), select(&[0, 1, 3, 250]), select(&[0, 0, 0, 2, 65]));
    let packet = (0..0x26_u8, sizes, vec(any::<u8>(), 350)).prop_map(|(opcode, sizes, noise)| {
        let (extras, key, value): (u8, u8, u8) = sizes;
        let body = u32::from(extras) + u32::from(key) + u32::from(value);
        let header = [0x80, opcode, 0, key, extras, 0, 0, 0];
        [&header[..], &body.to_be_bytes(), &noise[..12 + body as usize]].concat()
    });
    vec(packet, 1..4).prop_map(|packets| packets.concat())
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn text_and_meta_streams(bytes in lines(COMMANDS), chunk in 1..20_usize) {
        invariants::client_stream(&bytes, chunk);
    }

    #[test]
    fn binary_streams(bytes in packets(), chunk in 1..40_usize) {
        invariants::client_stream(&bytes, chunk);
    }

    #[test]
    fn node_streams(bytes in lines(REPLIES)) {
        invariants::node_stream(&bytes);
    }

    #[test]
    fn sync_streams(
        replies in vec(select(SYNC_REPLIES), 1..12),
        cause in select(&[Cause::Written, Cause::Deleted, Cause::Moving]),
    ) {
        invariants::sync_stream(replies.concat().as_bytes(), cause);
    }

    #[test]
    fn noise(bytes in vec(any::<u8>(), 0..200), chunk in 1..20_usize) {
        invariants::client_stream(&bytes, chunk);
        invariants::node_stream(&bytes);
    }
}
