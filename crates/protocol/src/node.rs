//! The gateway's side of a node connection: the commands that it writes and the replies it reads.
//!
//! Many clients share the connection, so every command is written afresh from checked parts, and
//! every command is answered: `noreply` and quiet mode are applied on the way back.

use memchr::memchr;

use crate::{
    clock::{Clocks, expiry_for_node},
    keys::cas_for_node,
    refusal::NODE_TOO_OLD,
    request::{Arithmetic, KeyAction, MetaRequest, Storage, StoreMode, Style, Verb},
    words::{Put, Words, digits, leading_number, signed, unsigned},
};

/// Asks for [`NOOP_REPLY`], and counts as no operation on the node.
pub const NOOP: &[u8] = b"mn\r\n";
pub const NOOP_REPLY: &[u8] = b"MN\r\n";

/// Above any line that memcached answers these commands with.
pub(crate) const MAX_REPLY_LINE: usize = 2048;
/// The largest item that memcached can be set to hold.
const MAX_ITEM: u64 = 1 << 30;

/// Whether the node may leave the command unanswered, so that [`NOOP`] follows it. Only the node
/// knows whether a quiet `ma` created its item, which decides whether it is answered.
pub fn may_be_silent(verb: Verb, style: Style) -> bool {
    matches!(verb, Verb::Increment | Verb::Decrement)
        && matches!(style, Style::Meta { quiet: true, .. })
}

/// Appends the command that carries out `action` on the item stored as `key` at `epoch`.
pub fn write_command(
    action: &KeyAction<'_>,
    style: Style,
    (key, epoch): (&[u8], u32),
    clocks: impl Fn() -> Clocks,
    out: &mut Vec<u8>,
) {
    let expiry = |ttl: i32| expiry_for_node(ttl, &clocks);
    // Binary responses carry a CAS value, which of the text commands only the meta ones return.
    let binary = matches!(style, Style::Binary { .. });
    let put_cas = |out: &mut Vec<u8>, before: &[u8], cas: Option<u64>| {
        if let Some(cas) = cas {
            out.put(before).put_number(cas_for_node(cas, epoch));
        }
    };
    match *action {
        KeyAction::Get { cas } => _ = out.put(if cas { b"gets " } else { b"get " }).put(key),
        KeyAction::GetAndTouch { ttl } => {
            out.put(b"gats ").put_number(expiry(ttl)).put(b" ").put(key);
        }
        KeyAction::Touch { ttl } => {
            _ = out.put(b"touch ").put(key).put(b" ").put_number(expiry(ttl))
        }
        KeyAction::Store(Storage { mode, flags, ttl, cas, value }) => {
            let (name, letter): (&[u8], &[u8]) = match mode {
                StoreMode::Set if cas.is_some() => (b"cas ", b"S"),
                StoreMode::Set => (b"set ", b"S"),
                StoreMode::Add => (b"add ", b"E"),
                StoreMode::Replace => (b"replace ", b"R"),
                StoreMode::Append => (b"append ", b"A"),
                StoreMode::Prepend => (b"prepend ", b"P"),
            };
            if binary {
                out.put(b"ms ").put(key).put(b" ").put_number(value.len());
                out.put(b" c F").put_number(flags).put(b" T").put_number(expiry(ttl));
                out.put(b" M").put(letter);
                put_cas(out, b" C", cas);
            } else {
                out.put(name).put(key).put(b" ").put_number(flags);
                out.put(b" ").put_number(expiry(ttl)).put(b" ").put_number(value.len());
                put_cas(out, b" ", cas);
            }
            out.end_line().put(value);
        }
        KeyAction::Delete { cas: None } | KeyAction::Discard(_) => _ = out.put(b"delete ").put(key),
        KeyAction::Delete { cas } => put_cas(out.put(b"md ").put(key), b" C", cas),
        KeyAction::Count(Arithmetic { up, delta, cas, initial }) if binary => {
            out.put(b"ma ").put(key).put(if up { b" v c MI D" } else { b" v c MD D" });
            out.put_number(delta);
            if let Some((value, ttl)) = initial {
                out.put(b" J").put_number(value).put(b" N").put_number(expiry(ttl));
            }
            put_cas(out, b" C", cas);
        }
        KeyAction::Count(Arithmetic { up, delta, .. }) => {
            out.put(if up { b"incr " } else { b"decr " }).put(key).put(b" ").put_number(delta);
        }
        KeyAction::Meta(meta) => {
            meta.write(key, epoch, expiry, out);
            if may_be_silent(meta.verb, style) {
                out.put(NOOP);
            }
            return;
        }
    }
    out.end_line();
}

impl MetaRequest<'_> {
    /// Writes the command afresh, so that a node sees no spelling that was not checked here.
    fn write(&self, stored_key: &[u8], epoch: u32, expiry: impl Fn(i32) -> i32, out: &mut Vec<u8>) {
        let stores = self.stores();
        let counts = matches!(self.verb, Verb::Increment | Verb::Decrement);
        let name = match self.verb {
            Verb::MetaGet | Verb::MetaGetAndTouch => b"mg ",
            Verb::Inspect => b"me ",
            _ if stores => b"ms ",
            _ if counts => b"ma ",
            _ => b"md ",
        };
        out.put(name).put(stored_key);
        if stores {
            out.put(b" ").put_number(self.value.len());
        }
        let gets = self.verb.is_meta_get();
        let mut lacks_flags = gets;
        for word in Words(self.flags) {
            let (letter, token) = (word[0], &word[1..]);
            lacks_flags &= letter != b'f';
            let number = || unsigned(token).unwrap_or(0);
            match letter {
                b'q' if counts => out.put(b" q"),
                b'b' | b'q' | b'L' | b'P' => continue,
                // These mean nothing to `mg`, and leave room for the `f` below.
                b'D' | b'F' | b'I' | b'J' if gets => continue,
                b'x' if self.verb != Verb::Delete => continue,
                b'N' if !self.at_primary => continue,
                b'M' if !stores && !counts => continue,
                b'M' | b'O' => out.put(b" ").put(word),
                b'N' | b'R' | b'T' => {
                    out.put(&[b' ', letter]).put_number(expiry(signed(token).unwrap_or(0)))
                }
                b'D' | b'J' => out.put(&[b' ', letter]).put_number(number()),
                b'F' => out.put(b" F").put_number(number() as u32),
                b'C' | b'E' => out.put(&[b' ', letter]).put_number(cas_for_node(number(), epoch)),
                _ => out.put(&[b' ', letter]),
            };
        }
        if lacks_flags {
            out.put(b" f");
        }
        out.end_line();
        if stores {
            out.put(self.value).end_line();
        }
    }
}

/// memcached's text login is a `set` whose value is the user name and password.
pub fn login_command(user: &str, password: &str) -> Vec<u8> {
    let value: String = format!("{user} {password}");
    format!("set auth 0 0 {}\r\n{value}\r\n", value.len()).into_bytes()
}

/// Adds `key` to the `get` or `gets` that `out` ends with.
#[inline]
pub fn extend_get(key: &[u8], out: &mut Vec<u8>) {
    out.truncate(out.len().saturating_sub(2));
    out.put(b" ").put(key).end_line();
}

/// One message from a node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NodeReply<'a> {
    Item(NodeItem<'a>),
    End,
    Noop,
    Status(StatusLine<'a>),
}

/// A classic `VALUE`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NodeItem<'a> {
    pub key: &'a [u8],
    pub flags: u32,
    pub cas: Option<u64>,
    pub value: &'a [u8],
    /// All that follows the key, to the end of its line.
    pub(crate) after_key: &'a [u8],
}

/// Any other answer to a command, classic or meta.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StatusLine<'a> {
    pub outcome: NodeOutcome,
    /// Without its ending.
    pub line: &'a [u8],
    /// The data block of a `VA`.
    pub value: Option<&'a [u8]>,
}

impl StatusLine<'_> {
    /// The number after the meta flag `letter`. None also for the -1 of an item that never expires.
    #[inline]
    pub fn flag(&self, letter: u8) -> Option<u64> {
        Words(self.line).skip(1).find_map(|word| word.strip_prefix(&[letter])).and_then(digits)
    }

    /// Whether it has a meta flag that takes no number, such as `W`.
    pub(crate) fn has_mark(&self, letter: u8) -> bool {
        Words(self.line).any(|word| matches!(word, [only] if *only == letter))
    }
}

/// What a [`StatusLine`] comes to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NodeOutcome {
    Done,
    NotFound,
    NotStored,
    Exists,
    Error,
}

/// The node sent what no command of the gateway's is answered with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MalformedReply;

/// The same as [`read_reply`], if `input` starts with all of an item under `key` and in memcached's
/// usual spelling. With the key known, it searches for nothing.
#[inline]
pub fn read_item_of<'a>(key: &[u8], input: &'a [u8]) -> Option<(NodeItem<'a>, usize)> {
    let (found, after) = input.strip_prefix(b"VALUE ")?.split_at_checked(key.len())?;
    let (flags, rest) = leading_number(after.strip_prefix(b" ").filter(|_| found == key)?)?;
    let (size, rest) = leading_number(rest.strip_prefix(b" ")?)?;
    let (cas, rest) = match rest.strip_prefix(b" ") {
        Some(rest) => leading_number(rest).map(|(cas, rest)| (Some(cas), rest))?,
        None => (None, rest),
    };
    let block: &[u8] = rest.strip_prefix(b"\r\n")?;
    let (value, end) = data_block(input, input.len() - block.len(), Some(size)).ok()??;
    let after_key: &[u8] = &after[..after.len() - block.len()];
    Some((NodeItem { key: found, flags: flags.try_into().ok()?, cas, value, after_key }, end))
}

/// The first reply in `input` and its length, once all of it has arrived.
#[inline]
pub fn read_reply(input: &[u8]) -> Result<Option<(NodeReply<'_>, usize)>, MalformedReply> {
    if input.starts_with(b"END\r\n") {
        return Ok(Some((NodeReply::End, 5)));
    }
    let Some(end) = memchr(b'\n', &input[..input.len().min(MAX_REPLY_LINE)]) else {
        return if input.len() < MAX_REPLY_LINE { Ok(None) } else { Err(MalformedReply) };
    };
    let line = input[..end].strip_suffix(b"\r").ok_or(MalformedReply)?;
    let start = end + 1;
    if let Some(rest) = line.strip_prefix(b"VALUE ") {
        let (key, numbers) = rest.split_at(memchr(b' ', rest).ok_or(MalformedReply)?);
        let mut numbers = numbers[1..].split(|byte| *byte == b' ').map(digits);
        let flags = numbers.next().flatten().and_then(|flags| flags.try_into().ok());
        let flags: u32 = flags.ok_or(MalformedReply)?;
        let size = numbers.next().flatten();
        let cas = numbers.next().map(|cas| cas.ok_or(MalformedReply)).transpose()?;
        return Ok(data_block(input, start, size)?.map(|(value, end)| {
            let after_key = &input[b"VALUE ".len() + key.len()..start];
            (NodeReply::Item(NodeItem { key, flags, cas, value, after_key }), end)
        }));
    }
    let mut words = Words(line);
    let outcome = match words.next().ok_or(MalformedReply)? {
        b"MN" => return Ok(Some((NodeReply::Noop, start))),
        b"VA" => {
            let block = data_block(input, start, words.next().and_then(digits))?;
            let status =
                |value| StatusLine { outcome: NodeOutcome::Done, line, value: Some(value) };
            return Ok(block.map(|(value, end)| (NodeReply::Status(status(value)), end)));
        }
        // Only `dialect::Rewriter` asks for it, in place of a command that the node cannot take.
        b"VERSION" => {
            let line = NODE_TOO_OLD.line.as_bytes();
            let status = StatusLine { outcome: NodeOutcome::Error, line, value: None };
            return Ok(Some((NodeReply::Status(status), start)));
        }
        // Before 1.6.10, meta commands said OK for HD.
        b"STORED" | b"DELETED" | b"TOUCHED" | b"HD" | b"OK" | b"ME" => NodeOutcome::Done,
        b"NOT_FOUND" | b"NF" | b"EN" => NodeOutcome::NotFound,
        b"NOT_STORED" | b"NS" => NodeOutcome::NotStored,
        b"EXISTS" | b"EX" => NodeOutcome::Exists,
        b"CLIENT_ERROR" | b"SERVER_ERROR" => NodeOutcome::Error,
        number if digits(number).is_some() => NodeOutcome::Done,
        _ => return Err(MalformedReply),
    };
    Ok(Some((NodeReply::Status(StatusLine { outcome, line, value: None }), start)))
}

/// The data block at `start`, and where it ends.
#[inline]
pub(crate) fn data_block(
    input: &[u8],
    start: usize,
    size: Option<u64>,
) -> Result<Option<(&[u8], usize)>, MalformedReply> {
    let end = start + size.filter(|size| *size <= MAX_ITEM).ok_or(MalformedReply)? as usize + 2;
    let block = input.get(start..end);
    block.map(|block| Ok((block.strip_suffix(b"\r\n").ok_or(MalformedReply)?, end))).transpose()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_is_read_the_same_with_its_key_known_however_it_is_cut_or_damaged() {
        let usual =
            ["VALUE key 4294967295 2\r\nab\r\n", "VALUE key 0 0 9999999999999999999\r\n\r\nEND"];
        for whole in usual.map(str::as_bytes) {
            assert!(read_item_of(b"key", whole).is_some());
            assert!(read_item_of(b"ke", whole).or(read_item_of(b"kez", whole)).is_none());
            for at in 0..whole.len() {
                for byte in *b"0 9\r\nk" {
                    let changed =
                        [at, at + 1].map(|to| [&whole[..at], &[byte], &whole[to..]].concat());
                    for input in [&whole[..at], &changed[0], &changed[1]] {
                        if let Some((item, length)) = read_item_of(b"key", input) {
                            assert_eq!(
                                read_reply(input),
                                Ok(Some((NodeReply::Item(item), length)))
                            );
                        }
                    }
                }
            }
        }
    }
}
