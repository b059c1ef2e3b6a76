//! Reads the meta commands, and writes them again for a node.

use base64::{
    Engine,
    alphabet::STANDARD,
    engine::{GeneralPurpose, GeneralPurposeConfig},
};

use crate::{
    decoder::{KeyBuffer, Line, Step, oversized},
    keys::{MAX_KEY, cas_for_node},
    refusal::{self, Refusal},
    request::{Action, Command, Style, Verb},
    sync::PLACEHOLDER_FLAGS,
    words::{Put, Words, length, signed, unsigned},
};

const MAX_FLAGS: usize = 17;
/// With the `O` in front.
const MAX_OPAQUE: usize = 32;

pub(crate) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

/// A meta command whose flags have been checked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MetaRequest<'a> {
    pub(crate) verb: Verb,
    pub(crate) flags: &'a [u8],
    pub(crate) value: &'a [u8],
    pub(crate) at_primary: bool,
}

/// What the flags of one command say.
#[derive(Default)]
struct Flags {
    seen: u128,
    mode: Option<u8>,
    long_opaque: bool,
    reserved: bool,
    zero_cas: bool,
    /// The length of the decoded key, if it came in base64.
    decoded: Option<usize>,
}

impl Flags {
    fn read(
        words: Words<'_>,
        key: &[u8],
        buffer: &mut KeyBuffer,
    ) -> Result<Self, &'static Refusal> {
        let mut flags = Self::default();
        let mut fault: Option<&'static Refusal> = None;
        for word in words {
            let (letter, token) = (word[0], &word[1..]);
            if letter >= 127 || flags.has(letter) {
                return Err(&refusal::DUPLICATE_FLAG);
            }
            flags.seen |= 1 << letter;
            let (sound, otherwise): (bool, &'static Refusal) = match letter {
                b'b' => {
                    flags.decoded = BASE64.decode_slice(key, buffer).ok();
                    (flags.decoded.is_some(), &refusal::BAD_BASE64)
                }
                b'N' | b'R' | b'T' => (signed(token).is_some(), &refusal::BAD_TOKEN),
                b'C' => (unsigned(token).is_some(), &refusal::BAD_TOKEN),
                b'E' => {
                    flags.zero_cas = unsigned(token) == Some(0);
                    (unsigned(token).is_some(), &refusal::BAD_TOKEN)
                }
                b'F' => {
                    let number = unsigned(token);
                    flags.reserved = number.is_some_and(|n| n as u32 == PLACEHOLDER_FLAGS);
                    (number.is_some(), fault.unwrap_or(&refusal::BAD_FORMAT))
                }
                b'J' => (unsigned(token).is_some(), &refusal::BAD_META_INITIAL),
                b'D' => (unsigned(token).is_some(), &refusal::BAD_META_DELTA),
                b'M' => {
                    flags.mode = token.first().copied();
                    (token.len() == 1, &refusal::BAD_MODE_LENGTH)
                }
                b'O' => {
                    flags.long_opaque = word.len() > MAX_OPAQUE;
                    continue;
                }
                _ if b"cfhklqstuvxILP".contains(&letter) => continue,
                _ => return Err(&refusal::BAD_FLAG),
            };
            if !sound {
                fault = Some(otherwise);
            }
        }
        fault.map_or(Ok(flags), Err)
    }

    fn has(&self, letter: u8) -> bool {
        self.seen >> letter & 1 == 1
    }

    fn verb(&self, command: u8) -> Result<Verb, &'static Refusal> {
        let verb = match (command, self.mode) {
            (b'g', _) if self.has(b'T') => Verb::MetaGetAndTouch,
            (b'g', _) => Verb::MetaGet,
            (b's', None | Some(b'S' | b'R')) if self.has(b'C') => Verb::CompareAndStore,
            (b's', None | Some(b'S' | b'R' | b'E' | b'A' | b'P')) => Verb::Store,
            (b's', _) => return Err(&refusal::BAD_STORE_MODE),
            (b'a', None | Some(b'I' | b'+')) => Verb::Increment,
            (b'a', Some(b'D' | b'-')) => Verb::Decrement,
            (b'a', _) => return Err(&refusal::BAD_COUNT_MODE),
            _ => Verb::Delete,
        };
        if self.reserved && (command == b's' || command == b'd' && self.has(b'x')) {
            return Err(&refusal::RESERVED_FLAGS);
        }
        // A sync takes a node that shows this value for one that has no CAS.
        if self.zero_cas {
            return Err(&refusal::ZERO_CAS);
        }
        if self.long_opaque { Err(&refusal::LONG_OPAQUE) } else { Ok(verb) }
    }
}

/// Reads `mg`, `ms`, `md`, `ma` or `me`, named by its second letter.
pub(crate) fn decode<'a>(
    line: Line<'a>,
    command: u8,
    mut words: Words<'a>,
    buffer: &'a mut KeyBuffer,
) -> Step<'a> {
    let refuse = |refusal: &'static Refusal| line.refuse(refusal, Style::LINE);
    let key = match words.next() {
        Some(key) if key.len() <= MAX_KEY => key,
        None if command != b'e' => return refuse(&refusal::UNKNOWN),
        _ => return refuse(&refusal::BAD_FORMAT),
    };
    if command == b'e' {
        return inspect(line, key, words.next() == Some(b"b"), buffer);
    }
    if words.0.len() > 2 * MAX_FLAGS && words.count() > MAX_FLAGS {
        let is_get = command == b'g';
        return refuse(if is_get {
            &refusal::TOO_MANY_GET_FLAGS
        } else {
            &refusal::TOO_MANY_FLAGS
        });
    }
    let size = match (command == b's').then(|| words.next().and_then(length)) {
        Some(None) => return refuse(&refusal::BAD_FORMAT),
        size => size.flatten(),
    };

    let checked = Flags::read(words, key, buffer)
        .map_err(|fault| match command {
            b'd' | b'a' => &refusal::BAD_OR_DUPLICATE_FLAG,
            _ => fault,
        })
        .and_then(|flags| Ok((flags.verb(command)?, flags)));
    let (verb, flags) = match checked {
        Ok(checked) => checked,
        Err(fault) => return refuse(fault).skipping(size.map_or(0, |size| size + 2)),
    };
    let key = flags.decoded.map_or(key, |length| &buffer[..length]);
    let style = Style::Meta { quiet: flags.has(b'q'), base64: flags.has(b'b') };
    let keyed = |value: &'a [u8]| Command::Keyed {
        key,
        action: Action::Meta(MetaRequest::new(verb, words.0, value)),
    };
    match size {
        Some(size) => line.with_value(size, style, oversized(key, true), keyed),
        None => line.request(keyed(&[]), style),
    }
}

fn inspect<'a>(line: Line<'a>, key: &'a [u8], base64: bool, buffer: &'a mut KeyBuffer) -> Step<'a> {
    let key = match base64.then(|| BASE64.decode_slice(key, buffer)) {
        None => key,
        Some(Ok(length)) => &buffer[..length],
        Some(Err(_)) => return line.refuse(&refusal::BAD_FORMAT, Style::LINE),
    };
    let action = Action::inspect();
    line.request(Command::Keyed { key, action }, Style::Meta { quiet: false, base64 })
}

impl<'a> MetaRequest<'a> {
    pub(crate) fn new(verb: Verb, flags: &'a [u8], value: &'a [u8]) -> Self {
        Self { verb, flags, value, at_primary: true }
    }

    pub(crate) fn stores(&self) -> bool {
        matches!(self.verb, Verb::Store | Verb::CompareAndStore)
    }

    /// Writes the command afresh, so that a node sees no spelling that was not checked here.
    pub(crate) fn write(
        &self,
        stored_key: &[u8],
        epoch: u32,
        expiry: impl Fn(i32) -> i32,
        out: &mut Vec<u8>,
    ) {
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
