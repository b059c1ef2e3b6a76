//! Reads the classic text commands. Each check comes in the order in which memcached makes it,
//! so that a line with two faults gets the same error.

use super::{
    meta,
    step::{CommandLine, DecodeStep, KeyBuffer, KeyList, MAX_KEYS, oversized},
};
use crate::{
    keys::MAX_KEY,
    refusal::{self, Refusal},
    request::{Arithmetic, ClientCommand, KeyAction, Storage, StoreMode, Style},
    words::{Words, digits, find_space, length, signed, unsigned},
};

type ParsedCommand<'a> = Result<ClientCommand<'a>, &'static Refusal>;

/// One more than any command takes.
const MAX_ARGUMENTS: usize = 7;
/// memcached numbers them from 0.
const SLAB_CLASSES: u64 = 64;

pub(crate) fn decode<'a>(line: CommandLine<'a>, key_buffer: &'a mut KeyBuffer) -> DecodeStep<'a> {
    let mut words = Words(line.text);
    let name = words.next().unwrap_or_default();
    match name {
        b"get" | b"gets" => return retrieval(line, words, name.len() == 4, None),
        b"gat" | b"gats" => {
            return match words.next().map(signed) {
                None => line.refuse(&refusal::UNKNOWN, Style::LINE),
                Some(None) => line.refuse(&refusal::BAD_EXPIRY, Style::LINE),
                Some(ttl) => retrieval(line, words, name.len() == 4, ttl),
            };
        }
        [b'm', letter @ (b'g' | b's' | b'd' | b'a' | b'e')] => {
            return meta::decode(line, *letter, words, key_buffer);
        }
        _ => {}
    }

    let mut arguments: [&[u8]; MAX_ARGUMENTS] = [&[]; MAX_ARGUMENTS];
    let count = arguments.iter_mut().zip(words).map(|(slot, word)| *slot = word).count();
    let arguments = &arguments[..count];
    let noreply = matches!(arguments, [.., b"noreply"]);
    let style = Style::Line { noreply };
    if let (Some(mode), 4 | 5) = (storage_mode(name), count) {
        return storage(line, mode, arguments, None, style);
    }
    let parsed: ParsedCommand<'a> = match (name, arguments) {
        (b"cas", [_, _, _, _, cas] | [_, _, _, _, cas, _]) => {
            return storage(line, StoreMode::Set, arguments, Some(cas), style);
        }
        (b"delete", [key]) => {
            let parsed = keyed(key, Ok(KeyAction::Delete { cas: None }));
            return line.request(parsed.unwrap_or_else(ClientCommand::Refused), Style::LINE);
        }
        (b"delete", [key, b"0" | b"noreply"] | [key, b"0", b"noreply"]) => {
            keyed(key, Ok(KeyAction::Delete { cas: None }))
        }
        (b"delete", [_, _] | [_, _, _]) => Err(&refusal::BAD_DELETE),
        (b"incr" | b"decr", [key, delta] | [key, delta, _]) => {
            let count = |delta| Arithmetic { up: name == b"incr", delta, cas: None, initial: None };
            keyed(key, unsigned(delta).map(count).map(KeyAction::Count).ok_or(&refusal::BAD_DELTA))
        }
        (b"touch", [key, ttl] | [key, ttl, _]) => {
            keyed(key, signed(ttl).map(|ttl| KeyAction::Touch { ttl }).ok_or(&refusal::BAD_EXPIRY))
        }
        (b"flush_all", [] | [b"noreply"]) => Ok(ClientCommand::Flush { when: 0 }),
        (b"flush_all", [when] | [when, _]) => signed(when)
            .map(|when| ClientCommand::Flush { when: when.into() })
            .ok_or(&refusal::BAD_EXPIRY),
        (b"verbosity", [level] | [level, _]) => {
            unsigned(level).map(|_| ClientCommand::Noop("OK")).ok_or(&refusal::BAD_FORMAT)
        }
        _ => return line.request(always_answered(name, arguments), Style::LINE),
    };
    line.request(parsed.unwrap_or_else(ClientCommand::Refused), style)
}

/// The commands that know no `noreply`.
fn always_answered<'a>(name: &[u8], arguments: &[&'a [u8]]) -> ClientCommand<'a> {
    use ClientCommand::*;
    match (name, arguments) {
        (b"mn", _) => Noop("MN"),
        (b"version", _) => Version,
        (b"quit", _) => Quit,
        (b"stats", [b"cachedump", class, limit, ..]) => cache_dump(class, limit),
        (b"stats", [b"cachedump", ..]) => Refused(&refusal::BAD_DUMP),
        (b"stats", _) => Stats { group: arguments.first().copied().unwrap_or_default() },
        (b"config", [b"get", b"cluster"]) => ClusterConfig,
        (b"changes", []) => Changes { cursor: &[] },
        (b"changes", [cursor]) => Changes { cursor },
        (b"cached", [name, a, b, c, d]) => match [a, b, c, d].map(|word| digits(word)) {
            [Some(a), Some(b), Some(c), Some(d)] => Cached { name, counts: [a, b, c, d] },
            _ => Refused(&refusal::BAD_FORMAT),
        },
        (
            b"shutdown" | b"cache_memlimit" | b"lru_crawler" | b"lru" | b"watch" | b"slabs"
            | b"extstore" | b"refresh_certs" | b"misbehave" | b"debugtime",
            _,
        ) => Refused(&refusal::WHOLE_NODE),
        // A web page can make a browser post here, and the body would run as commands.
        (_, [.., last]) if last.starts_with(b"HTTP/") => Refused(&refusal::HTTP),
        _ => Refused(&refusal::UNKNOWN),
    }
}

fn cache_dump(class: &[u8], limit: &[u8]) -> ClientCommand<'static> {
    use ClientCommand::*;
    match (unsigned(class), unsigned(limit)) {
        (Some(class @ ..SLAB_CLASSES), Some(limit)) => {
            CacheDump { class: class as u8, limit: limit.try_into().unwrap_or(u32::MAX) }
        }
        (Some(_), Some(_)) => Refused(&refusal::NO_SUCH_SLAB),
        _ => Refused(&refusal::BAD_FORMAT),
    }
}

fn storage_mode(name: &[u8]) -> Option<StoreMode> {
    match name {
        b"set" => Some(StoreMode::Set),
        b"add" => Some(StoreMode::Add),
        b"replace" => Some(StoreMode::Replace),
        b"append" => Some(StoreMode::Append),
        b"prepend" => Some(StoreMode::Prepend),
        _ => None,
    }
}

fn keyed<'a>(key: &'a [u8], action: Result<KeyAction<'a>, &'static Refusal>) -> ParsedCommand<'a> {
    if key.len() > MAX_KEY {
        return Err(&refusal::BAD_FORMAT);
    }
    Ok(ClientCommand::Keyed { key, action: action? })
}

fn retrieval<'a>(
    line: CommandLine<'a>,
    keys: Words<'a>,
    cas: bool,
    touch: Option<i32>,
) -> DecodeStep<'a> {
    let start = line.text.len() - keys.0.len();
    let Some(last) = keys.0.iter().rposition(|byte| *byte != b' ') else {
        return match touch {
            Some(_) => line.request(ClientCommand::Noop("END"), Style::LINE),
            None => line.refuse(&refusal::UNKNOWN, Style::LINE),
        };
    };
    // A key that is too long would fill one of these pieces.
    let (pieces, _) = keys.0.as_chunks::<{ MAX_KEY / 2 }>();
    if last >= MAX_KEYS || last > MAX_KEY && pieces.iter().any(|piece| find_space(piece).is_none())
    {
        for (index, key) in keys.enumerate() {
            if key.len() > MAX_KEY {
                return line.refuse(&refusal::BAD_FORMAT, Style::LINE);
            } else if index == MAX_KEYS {
                return line.refuse(&refusal::TOO_MANY_KEYS, Style::LINE);
            }
        }
    }
    let keys = last + 1;
    KeyList { keys, tail: line.length - start - keys, cas, touch }.step(line.input, start)
}

fn storage<'a>(
    line: CommandLine<'a>,
    mode: StoreMode,
    arguments: &[&'a [u8]],
    cas: Option<&[u8]>,
    style: Style,
) -> DecodeStep<'a> {
    let header = || {
        let [key, flags, ttl, size, ..] = *arguments else { return None };
        let cas = if let Some(word) = cas { Some(unsigned(word)?) } else { None };
        let store =
            Storage { mode, flags: unsigned(flags)? as u32, ttl: signed(ttl)?, cas, value: &[] };
        (key.len() <= MAX_KEY).then_some((key, store, length(size)?))
    };
    let Some((key, store, size)) = header() else {
        return line.refuse(&refusal::BAD_FORMAT, style);
    };
    line.with_value(size, style, oversized(key, mode == StoreMode::Set && cas.is_none()), |value| {
        ClientCommand::store(key, Storage { value, ..store })
    })
}
