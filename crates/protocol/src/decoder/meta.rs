//! Reads the meta commands.

use base64::Engine;

use super::step::{CommandLine, DecodeStep, KeyBuffer, oversized};
use crate::{
    keys::{MAX_KEY, PLACEHOLDER_FLAGS},
    refusal::{self, Refusal},
    request::{ClientCommand, KeyAction, MetaRequest, Style, Verb},
    words::{BASE64, Words, length, signed, unsigned},
};

const MAX_FLAGS: usize = 17;
/// With the `O` in front.
const MAX_OPAQUE: usize = 32;

type CheckedFlags<T> = Result<T, &'static Refusal>;

/// What the flags of one command say.
#[derive(Default)]
struct MetaFlags {
    seen: u128,
    mode: Option<u8>,
    long_opaque: bool,
    reserved: bool,
    zero_cas: bool,
    /// The length of the decoded key, if it came in base64.
    decoded: Option<usize>,
}

impl MetaFlags {
    fn read(words: Words<'_>, key: &[u8], buffer: &mut KeyBuffer) -> CheckedFlags<Self> {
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

    fn verb(&self, command: u8) -> CheckedFlags<Verb> {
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
    line: CommandLine<'a>,
    command: u8,
    mut words: Words<'a>,
    buffer: &'a mut KeyBuffer,
) -> DecodeStep<'a> {
    let refuse = |refusal: &'static Refusal| line.refuse(refusal, Style::LINE);
    let key = match words.next() {
        Some(key) if key.len() <= MAX_KEY => key,
        None if command != b'e' => return refuse(&refusal::UNKNOWN),
        _ => return refuse(&refusal::BAD_FORMAT),
    };
    if command == b'e' {
        let base64: bool = words.next() == Some(b"b");
        let key = match base64.then(|| BASE64.decode_slice(key, buffer)) {
            None => key,
            Some(Ok(length)) => &buffer[..length],
            Some(Err(_)) => return refuse(&refusal::BAD_FORMAT),
        };
        let command = ClientCommand::Keyed { key, action: KeyAction::inspect() };
        return line.request(command, Style::Meta { quiet: false, base64 });
    }
    if words.0.len() > 2 * MAX_FLAGS && words.count() > MAX_FLAGS {
        let (of_get, of_others) = (&refusal::TOO_MANY_GET_FLAGS, &refusal::TOO_MANY_FLAGS);
        return refuse(if command == b'g' { of_get } else { of_others });
    }
    let size = match (command == b's').then(|| words.next().and_then(length)) {
        Some(None) => return refuse(&refusal::BAD_FORMAT),
        size => size.flatten(),
    };

    let checked = MetaFlags::read(words, key, buffer)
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
    let keyed = |value: &'a [u8]| ClientCommand::Keyed {
        key,
        action: KeyAction::Meta(MetaRequest::new(verb, words.0, value)),
    };
    match size {
        Some(size) => line.with_value(size, style, oversized(key, true), keyed),
        None => line.request(keyed(&[]), style),
    }
}
