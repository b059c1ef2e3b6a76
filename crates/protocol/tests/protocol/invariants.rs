//! What must hold for any bytes at all. The property tests and the fuzz targets both check these.

use memdeck_protocol::{
    binary::Opcode,
    clock::Clocks,
    decoder::Decoder,
    keys::{Form, KeyPrefix, MAX_KEY, PLACEHOLDER_FLAGS, StoredKey, slot},
    limits::Lifetimes,
    node::{self, NodeReply},
    refusal,
    reply::{KeyReply, ReplyContext},
    request::{ClientCommand, ClientRequest, KeyAction, Style, Verb},
    sync::{Cause, KeySync, SyncCommands},
};

const MAX_VALUE: usize = 64;
const PREFIX: KeyPrefix = KeyPrefix { namespace: 0xabcd_ef01_2345, slot: 77, epoch: 5 };

/// Decodes `bytes` as they would arrive `chunk` at a time, and returns how many were consumed.
fn decode(bytes: &[u8], chunk: usize, mut visit: impl FnMut(ClientRequest<'_>)) -> usize {
    let (mut decoder, mut start, mut end) = (Decoder::default(), 0, 0);
    loop {
        let mut key = [0; MAX_KEY];
        let step = decoder.step(&bytes[start..end], MAX_VALUE, &mut key);
        (decoder, start) = (step.next, start + step.consumed);
        if let Some(request) = step.request {
            assert!(step.consumed > 0, "a request came of no bytes");
            visit(request);
            if matches!(request.command, ClientCommand::Refused(refusal) if refusal.fatal) {
                return start;
            }
        } else if step.consumed == 0 && end == bytes.len() {
            return start;
        } else if step.consumed == 0 {
            end = bytes.len().min(end.saturating_add(chunk));
        }
    }
}

/// A client's stream means the same however it is cut, and no request in it becomes anything but
/// one command for its own key at a node.
pub fn client_stream(bytes: &[u8], chunk: usize) {
    let (mut whole, mut cut) = (Vec::new(), Vec::new());
    decode(bytes, usize::MAX, |request| {
        whole.push(format!("{request:?}"));
        if let ClientCommand::Keyed { key, action } = request.command {
            assert!((1..=MAX_KEY).contains(&key.len()), "{request:?}");
            is_one_command(key, &action, request.style);
            is_one_command(key, &action.for_a_copy(), request.style);
            let lifetimes = Lifetimes { default: Some(60), longest: Some(90), now: 1 << 30 };
            is_one_command(key, &action.within(lifetimes, &mut Vec::new()), request.style);
            if let KeyAction::Store(store) = action {
                assert_ne!(store.flags, PLACEHOLDER_FLAGS);
            }
        }
    });
    decode(bytes, chunk.max(1), |request| cut.push(format!("{request:?}")));
    assert_eq!(whole, cut);
}

fn is_one_command(key: &[u8], action: &KeyAction<'_>, style: Style) {
    let (mut stored, mut sent) = (Vec::new(), Vec::new());
    PREFIX.write_key(key, &mut stored);
    let clocks = || Clocks { gateway: 1_800_000_000, node: 1_800_003_600 };
    node::write_command(action, style, (&stored, PREFIX.epoch), clocks, &mut sent);
    let noops = usize::from(node::may_be_silent(action.verb(), style));
    let mut seen = (0, 0);
    let consumed = decode(&sent, usize::MAX, |request| match (request.command, request.style) {
        (_, Style::Line { noreply: true }) => panic!("unanswered: {}", sent.escape_ascii()),
        (ClientCommand::Keyed { key, .. }, _) if key == stored => seen.0 += 1,
        (ClientCommand::Noop("MN"), _) => seen.1 += 1,
        _ => panic!("{request:?} in {}", sent.escape_ascii()),
    });
    assert_eq!((seen, consumed), ((1, noops), sent.len()), "{}", sent.escape_ascii());
}

/// A node's reply is read only when it is whole, and can be passed on in any style.
pub fn node_stream(mut bytes: &[u8]) {
    while let Ok(Some((reply, length))) = node::read_reply(bytes) {
        assert_eq!(node::read_reply(&bytes[..length]), Ok(Some((reply, length))));
        for cut in [length / 2, length - 1] {
            assert_eq!(node::read_reply(&bytes[..cut]), Ok(None));
        }
        bytes = &bytes[length..];
        let answer = |verb: Verb| match reply {
            NodeReply::Item(item) => KeyReply::of_item(item),
            NodeReply::Status(status) => KeyReply::of_status(verb, status),
            NodeReply::End | NodeReply::Noop => KeyReply::Miss,
        };
        let binary = |opcode: u8| Style::Binary { opcode: Opcode(opcode), opaque: 1 };
        for (verb, style) in [
            (Verb::Get, Style::Value { cas: true, last: true }),
            (Verb::Store, Style::LINE),
            (Verb::MetaGet, Style::Meta { quiet: false, base64: true }),
            (Verb::Get, binary(0x0c)),
            (Verb::Increment, binary(0x05)),
        ] {
            let mut out = Vec::new();
            ReplyContext { verb, style, key: b"k", meta_flags: b"k", epoch: 9 }
                .write_reply(&answer(verb), &mut out);
            let size = out[8.min(out.len())..].first_chunk();
            if let (Style::Binary { .. }, Some(size)) = (style, size) {
                assert_eq!(out.len(), 24 + u32::from_be_bytes(*size) as usize);
            } else {
                assert!(out.is_empty() || out.ends_with(b"\r\n"));
            }
        }
    }
}

/// Whatever its nodes answer, a sync sends one command at a time, for its own key.
pub fn sync_stream(mut bytes: &[u8], cause: Cause) {
    let mut sync = KeySync::new(cause);
    while let Ok(Some((NodeReply::Status(status), length))) = node::read_reply(bytes) {
        bytes = &bytes[length..];
        if sync.take(&status, &mut SyncCommands::default()).is_some() {
            return;
        }
        let mut sent = Vec::new();
        sync.write_command(b"key", 1 << 30, &mut sent);
        let mut key = [0; MAX_KEY];
        let step = Decoder::default().step(&sent, usize::MAX, &mut key);
        match step.request.map(|request| request.command) {
            Some(ClientCommand::Keyed { key: b"key", .. }) => assert_eq!(step.consumed, sent.len()),
            // Only a sync may store a placeholder, so a client's decoder refuses it.
            Some(ClientCommand::Refused(refusal)) if *refusal == refusal::RESERVED_FLAGS => {}
            other => panic!("{other:?} in {}", sent.escape_ascii()),
        }
    }
}

/// Any key has a stored form that is safe in a command and reads back, and whatever reads as a
/// stored key has only that spelling.
pub fn key(bytes: &[u8], epoch: u32) {
    if let Some(parsed) = StoredKey::parse(bytes) {
        let mut again = Vec::new();
        parsed.write_at(parsed.place.epoch, &mut again);
        assert_eq!(again, bytes);
        assert!(parsed.client_key().len() <= MAX_KEY);
    }
    if !(1..=MAX_KEY).contains(&bytes.len()) {
        return;
    }
    let place = KeyPrefix { slot: slot(1, bytes), epoch, ..PREFIX };
    let (mut stored, mut moved, mut written_there) = (Vec::new(), Vec::new(), Vec::new());
    place.write_key(bytes, &mut stored);
    assert!(stored.len() <= MAX_KEY && stored.iter().all(|byte| *byte > b' ' && *byte != 0x7f));
    let parsed = StoredKey::parse(&stored).expect("a stored key reads back");
    assert_eq!(parsed.place, place);
    assert!(bytes.starts_with(&parsed.client_key()));
    assert!(parsed.form == Form::Hashed || parsed.client_key() == bytes);

    parsed.write_at(!epoch, &mut moved);
    KeyPrefix { epoch: !epoch, ..place }.write_key(bytes, &mut written_there);
    assert_eq!(moved, written_there);
}
