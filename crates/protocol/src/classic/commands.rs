//! Writes the classic commands that do the work of one of Memdeck's.

use super::awaited::{AwaitedReply, ReplyFlags, SeparateTouch};
use crate::{
    dialect::ClassicCommands,
    keys::MAX_KEY,
    limits::MAX_RELATIVE_TIME,
    words::{Put, Words, digits, length, signed},
};

/// In the past by any clock. It goes in place of a negative time, which memcached can take for
/// never: in any command before 1.4.7, and in `touch` for much longer.
const EXPIRED: i32 = MAX_RELATIVE_TIME as i32 + 1;

/// Appends what the server is to get for `line`, which is without its ending.
pub(super) fn translate(line: &[u8], server: ClassicCommands, out: &mut Vec<u8>) -> AwaitedReply {
    let start: usize = out.len();
    write(line, server, out).unwrap_or_else(|| {
        out.truncate(start);
        out.put(b"version\r\n");
        if line == b"mn" { AwaitedReply::Noop } else { AwaitedReply::Refusal }
    })
}

/// None if classic commands cannot do it. Every part of a store is checked, because a server that
/// refuses the line runs the value as commands.
fn write(line: &[u8], server: ClassicCommands, out: &mut Vec<u8>) -> Option<AwaitedReply> {
    let mut words = Words(line);
    let name: &[u8] = words.next()?;
    let touch: Option<i32> = if name == b"gats" { Some(expiry(words.next()?)?) } else { None };
    let key: &[u8] = words.next().filter(|key| key.len() <= MAX_KEY && !key.contains(&0))?;
    match name {
        b"get" | b"gets" => {
            out.put(line).end_line();
            return Some(AwaitedReply::Items);
        }
        b"mg" => {
            let meta = MetaOptions::read(key, words, b"vfckOsutqT")?;
            let touch: SeparateTouch = fetch(key, meta.expiry, server, out);
            return Some(AwaitedReply::Read(touch, Some(meta.reply)));
        }
        b"ms" => {
            let size: usize = length(words.next()?)?;
            return meta_set(key, size, MetaOptions::read(key, words, b"FTCMcqkO")?, out);
        }
        b"md" => return Some(meta_delete(key, MetaOptions::read(key, words, b"CqkO")?, out)),
        b"ma" => return meta_count(key, MetaOptions::read(key, words, b"vcMDJNtqkO")?, out),
        b"gats" if words.next().is_none() => {
            return Some(AwaitedReply::Read(fetch(key, touch, server, out), None));
        }
        b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas" => {
            let flags: u32 = digits(words.next()?)?.try_into().ok()?;
            let (expiry, size): (i32, usize) = (expiry(words.next()?)?, length(words.next()?)?);
            let cas: Option<u64> = if name == b"cas" { Some(digits(words.next()?)?) } else { None };
            store(name, key, (flags, expiry, size), cas, out);
        }
        b"touch" => put_touch(key, expiry(words.next()?)?, out),
        b"incr" | b"decr" => put_count(name, key, digits(words.next()?)?, out),
        b"delete" => _ = out.put(b"delete ").put(key).end_line(),
        _ => return None,
    }
    // Anything more, such as `noreply`, would change how it is answered.
    words.next().is_none().then_some(AwaitedReply::Line)
}

/// The flags of a meta command.
#[derive(Default)]
struct MetaOptions {
    reply: ReplyFlags,
    client_flags: u32,
    expiry: Option<i32>,
    cas: Option<u64>,
    mode: Option<u8>,
    delta: Option<u64>,
    initial: u64,
    /// The expiry time of a counter that is created.
    create: Option<i32>,
}

impl MetaOptions {
    /// None if there is a flag that is not `allowed`, or has a bad token.
    fn read(key: &[u8], words: Words<'_>, allowed: &[u8]) -> Option<Self> {
        let mut meta = Self::default();
        for word in words {
            let (letter, token) = word.split_first().filter(|(it, _)| allowed.contains(it))?;
            match letter {
                b'v' => meta.reply.value = true,
                b'q' => meta.reply.quiet = true,
                b'f' | b'c' | b's' => _ = meta.reply.returned.put(&[b' ', *letter]),
                b'k' => _ = meta.reply.returned.put(b" k").put(key),
                b'O' => _ = meta.reply.returned.put(b" ").put(word),
                b'F' => meta.client_flags = digits(token)?.try_into().ok()?,
                b'T' => meta.expiry = Some(expiry(token)?),
                b'C' => meta.cas = Some(digits(token)?),
                b'M' => meta.mode = Some(*token.first()?),
                b'D' => meta.delta = Some(digits(token)?),
                b'J' => meta.initial = digits(token)?,
                b'N' => meta.create = Some(expiry(token)?),
                // `t` cannot be known, and `u` only keeps an item's place in the LRU.
                _ => {}
            }
        }
        Some(meta)
    }
}

fn expiry(word: &[u8]) -> Option<i32> {
    signed(word).map(|expiry| if expiry < 0 { EXPIRED } else { expiry })
}

fn fetch(
    key: &[u8],
    expiry: Option<i32>,
    server: ClassicCommands,
    out: &mut Vec<u8>,
) -> SeparateTouch {
    match expiry {
        None => {
            out.put(b"gets ").put(key).end_line();
            SeparateTouch::None
        }
        Some(expiry) if server.has_gats => {
            out.put(b"gats ").put_number(expiry).put(b" ").put(key).end_line();
            SeparateTouch::None
        }
        Some(EXPIRED) => {
            put_touch(key, EXPIRED, out.put(b"gets ").put(key).end_line());
            SeparateTouch::After
        }
        Some(expiry) => {
            put_touch(key, expiry, out);
            out.put(b"gets ").put(key).end_line();
            SeparateTouch::Before
        }
    }
}

fn meta_set(key: &[u8], size: usize, meta: MetaOptions, out: &mut Vec<u8>) -> Option<AwaitedReply> {
    let (name, cas): (&[u8], Option<u64>) = match (meta.mode.unwrap_or(b'S'), meta.cas) {
        (b'S' | b'R', Some(cas)) => (b"cas", Some(cas)),
        (b'S', None) => (b"set", None),
        (b'R', None) => (b"replace", None),
        (b'E', _) => (b"add", None),
        (b'A', None | Some(0)) => (b"append", None),
        (b'P', None | Some(0)) => (b"prepend", None),
        _ => return None,
    };
    store(name, key, (meta.client_flags, meta.expiry.unwrap_or(0), size), cas, out);
    Some(AwaitedReply::Write(meta.reply))
}

fn meta_delete(key: &[u8], meta: MetaOptions, out: &mut Vec<u8>) -> AwaitedReply {
    match meta.cas {
        // To store an item that has expired already is to delete it.
        Some(_) => store(b"cas", key, (0, EXPIRED, 0), meta.cas, out),
        None => out.put(b"delete ").put(key),
    }
    .end_line();
    AwaitedReply::Write(meta.reply)
}

fn meta_count(key: &[u8], meta: MetaOptions, out: &mut Vec<u8>) -> Option<AwaitedReply> {
    let name: &[u8] = match meta.mode {
        None | Some(b'I' | b'+') => b"incr",
        Some(b'D' | b'-') => b"decr",
        Some(_) => return None,
    };
    put_count(name, key, meta.delta.unwrap_or(1), out);
    if let Some(expiry) = meta.create {
        let mut buffer = itoa::Buffer::new();
        let value: &[u8] = buffer.format(meta.initial).as_bytes();
        store(b"add", key, (0, expiry, value.len()), None, out).put(value).end_line();
    }
    Some(AwaitedReply::Count { initial: meta.create.map(|_| meta.initial), flags: meta.reply })
}

fn store<'a>(
    name: &[u8],
    key: &[u8],
    (flags, expiry, size): (u32, i32, usize),
    cas: Option<u64>,
    out: &'a mut Vec<u8>,
) -> &'a mut Vec<u8> {
    out.put(name).put(b" ").put(key).put(b" ").put_number(flags);
    out.put(b" ").put_number(expiry).put(b" ").put_number(size);
    if let Some(cas) = cas {
        out.put(b" ").put_number(cas);
    }
    out.end_line()
}

fn put_touch(key: &[u8], expiry: i32, out: &mut Vec<u8>) {
    out.put(b"touch ").put(key).put(b" ").put_number(expiry).end_line();
}

fn put_count(name: &[u8], key: &[u8], delta: u64, out: &mut Vec<u8>) {
    out.put(name).put(b" ").put(key).put(b" ").put_number(delta).end_line();
}
