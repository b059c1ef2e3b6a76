//! Reads the classic text commands. Each check comes in the order in which memcached makes it,
//! so that a line with two faults gets the same error.

use crate::{
    decoder::{KeyBuffer, KeyList, Line, MAX_KEYS, Step, oversized},
    keys::MAX_KEY,
    meta,
    refusal::{self, Refusal},
    request::{Action, Command, Count, Mode, Store, Style},
    words::{Words, digits, length, signed, unsigned},
};

type Parsed<'a> = Result<Command<'a>, &'static Refusal>;

/// One more than any command takes.
const MAX_ARGUMENTS: usize = 7;
/// memcached numbers them from 0.
const SLAB_CLASSES: u64 = 64;

pub(crate) fn decode<'a>(line: Line<'a>, key_buffer: &'a mut KeyBuffer) -> Step<'a> {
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
    let parsed: Parsed<'a> = match (name, arguments) {
        (b"cas", [_, _, _, _, cas] | [_, _, _, _, cas, _]) => {
            return storage(line, Mode::Set, arguments, Some(cas), style);
        }
        (b"delete", [key]) => {
            let parsed = keyed(key, Ok(Action::Delete { cas: None }));
            return line.request(parsed.unwrap_or_else(Command::Refused), Style::LINE);
        }
        (b"delete", [key, b"0" | b"noreply"] | [key, b"0", b"noreply"]) => {
            keyed(key, Ok(Action::Delete { cas: None }))
        }
        (b"delete", [_, _] | [_, _, _]) => Err(&refusal::BAD_DELETE),
        (b"incr" | b"decr", [key, delta] | [key, delta, _]) => {
            let count = |delta| Count { up: name == b"incr", delta, cas: None, initial: None };
            keyed(key, unsigned(delta).map(count).map(Action::Count).ok_or(&refusal::BAD_DELTA))
        }
        (b"touch", [key, ttl] | [key, ttl, _]) => {
            keyed(key, signed(ttl).map(|ttl| Action::Touch { ttl }).ok_or(&refusal::BAD_EXPIRY))
        }
        (b"flush_all", [] | [b"noreply"]) => Ok(Command::Flush { when: 0 }),
        (b"flush_all", [when] | [when, _]) => signed(when)
            .map(|when| Command::Flush { when: when.into() })
            .ok_or(&refusal::BAD_EXPIRY),
        (b"verbosity", [level] | [level, _]) => {
            unsigned(level).map(|_| Command::Noop("OK")).ok_or(&refusal::BAD_FORMAT)
        }
        _ => return line.request(always_answered(name, arguments), Style::LINE),
    };
    line.request(parsed.unwrap_or_else(Command::Refused), style)
}

/// The commands that know no `noreply`.
fn always_answered<'a>(name: &[u8], arguments: &[&'a [u8]]) -> Command<'a> {
    match (name, arguments) {
        (b"mn", _) => Command::Noop("MN"),
        (b"version", _) => Command::Version,
        (b"quit", _) => Command::Quit,
        (b"stats", [b"cachedump", class, limit, ..]) => cache_dump(class, limit),
        (b"stats", [b"cachedump", ..]) => Command::Refused(&refusal::BAD_DUMP),
        (b"stats", _) => Command::Stats { group: arguments.first().copied().unwrap_or_default() },
        (b"config", [b"get", b"cluster"]) => Command::ClusterConfig,
        (b"changes", []) => Command::Changes { cursor: &[] },
        (b"changes", [cursor]) => Command::Changes { cursor },
        (b"cached", [name, a, b, c, d]) => match [a, b, c, d].map(|word| digits(word)) {
            [Some(a), Some(b), Some(c), Some(d)] => Command::Cached { name, counts: [a, b, c, d] },
            _ => Command::Refused(&refusal::BAD_FORMAT),
        },
        (
            b"shutdown" | b"cache_memlimit" | b"lru_crawler" | b"lru" | b"watch" | b"slabs"
            | b"extstore" | b"refresh_certs" | b"misbehave" | b"debugtime",
            _,
        ) => Command::Refused(&refusal::WHOLE_NODE),
        // A web page can make a browser post here, and the body would run as commands.
        (_, [.., last]) if last.starts_with(b"HTTP/") => Command::Refused(&refusal::HTTP),
        _ => Command::Refused(&refusal::UNKNOWN),
    }
}

fn cache_dump(class: &[u8], limit: &[u8]) -> Command<'static> {
    match (unsigned(class), unsigned(limit)) {
        (Some(class @ ..SLAB_CLASSES), Some(limit)) => {
            Command::CacheDump { class: class as u8, limit: limit.try_into().unwrap_or(u32::MAX) }
        }
        (Some(_), Some(_)) => Command::Refused(&refusal::NO_SUCH_SLAB),
        _ => Command::Refused(&refusal::BAD_FORMAT),
    }
}

fn storage_mode(name: &[u8]) -> Option<Mode> {
    match name {
        b"set" => Some(Mode::Set),
        b"add" => Some(Mode::Add),
        b"replace" => Some(Mode::Replace),
        b"append" => Some(Mode::Append),
        b"prepend" => Some(Mode::Prepend),
        _ => None,
    }
}

fn keyed<'a>(key: &'a [u8], action: Result<Action<'a>, &'static Refusal>) -> Parsed<'a> {
    if key.len() > MAX_KEY {
        return Err(&refusal::BAD_FORMAT);
    }
    Ok(Command::Keyed { key, action: action? })
}

fn retrieval<'a>(line: Line<'a>, keys: Words<'a>, cas: bool, touch: Option<i32>) -> Step<'a> {
    let start = line.text.len() - keys.0.len();
    let Some(last) = keys.0.iter().rposition(|byte| *byte != b' ') else {
        let command = if touch.is_some() {
            Command::Noop("END")
        } else {
            Command::Refused(&refusal::UNKNOWN)
        };
        return line.request(command, Style::LINE);
    };
    if last > MAX_KEY {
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
    line: Line<'a>,
    mode: Mode,
    arguments: &[&'a [u8]],
    cas: Option<&[u8]>,
    style: Style,
) -> Step<'a> {
    let header = || {
        let [key, flags, ttl, size, ..] = *arguments else { return None };
        let cas = match cas {
            Some(word) => Some(unsigned(word)?),
            None => None,
        };
        let store =
            Store { mode, flags: unsigned(flags)? as u32, ttl: signed(ttl)?, cas, value: &[] };
        (key.len() <= MAX_KEY).then_some((key, store, length(size)?))
    };
    let Some((key, store, size)) = header() else {
        return line.refuse(&refusal::BAD_FORMAT, style);
    };
    line.with_value(size, style, oversized(key, mode == Mode::Set && cas.is_none()), |value| {
        Command::store(key, Store { value, ..store })
    })
}
