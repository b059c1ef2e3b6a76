//! Cuts a client's byte stream into requests, in the protocol that its first byte announces.

mod binary;
mod meta;
mod position;
mod step;
mod text;

use memchr::memchr;

pub use self::position::StreamPosition;
use self::step::{CommandLine, DecodeState};
pub use self::step::{DecodeStep, Decoder, KeyBuffer, MAX_KEYS, MAX_KEYS_LINE, MAX_LINE};
use crate::{refusal, request::Style, words::Words};

impl Decoder {
    /// Takes the next step through `input`. A value of more than `max_value` bytes is refused
    /// without being kept.
    #[inline]
    pub fn step<'a>(
        self,
        input: &'a [u8],
        max_value: usize,
        key: &'a mut KeyBuffer,
    ) -> DecodeStep<'a> {
        let Some(first) = input.first() else {
            return DecodeStep { request: None, consumed: 0, next: self };
        };
        let binary = self.binary.unwrap_or(*first == binary::REQUEST);
        let mut step = match self.state {
            DecodeState::Keys(list) => list.step(input, 0),
            DecodeState::Skipping(left) => {
                let skipped = left.min(input.len());
                DecodeStep::new(None, skipped, DecodeState::Start).skipping(left - skipped)
            }
            DecodeState::SkippingLine => match memchr(b'\n', input) {
                Some(end) => DecodeStep::new(None, end + 1, DecodeState::Start),
                None => DecodeStep::new(None, input.len(), DecodeState::SkippingLine),
            },
            DecodeState::MidValue(length) if input.len() < length => DecodeStep::wait(self.state),
            _ if binary => binary::decode(input, max_value),
            DecodeState::MidLine(searched) => line(input, searched, max_value, key),
            DecodeState::Start | DecodeState::MidValue(_) => line(input, 0, max_value, key),
        };
        step.next.binary = Some(binary);
        step
    }

    /// Whether the client speaks the binary protocol.
    pub fn is_binary(self) -> bool {
        self.binary == Some(true)
    }

    /// Whether the next request is a further key of a line.
    pub fn is_amid_keys(self) -> bool {
        matches!(self.state, DecodeState::Keys(_))
    }

    /// Whether a request has begun that the bytes consumed so far do not complete.
    pub fn is_mid_request(self) -> bool {
        self.state != DecodeState::Start
    }
}

fn line<'a>(
    input: &'a [u8],
    from: usize,
    max_value: usize,
    key: &'a mut KeyBuffer,
) -> DecodeStep<'a> {
    let end = input.get(from..).and_then(|rest| memchr(b'\n', rest)).map(|at| from + at);
    let length = end.unwrap_or(input.len());
    if length > MAX_LINE {
        let command = Words(&input[..MAX_LINE]).next();
        if length > MAX_KEYS_LINE || !matches!(command, Some(b"get" | b"gets" | b"gat" | b"gats")) {
            return DecodeStep::refuse(&refusal::LONG_LINE, Style::LINE, input.len());
        }
    }
    let Some(end) = end else {
        return DecodeStep::wait(DecodeState::MidLine(input.len()));
    };
    let text = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
    // To memcached a line is a C string.
    let text = &text[..memchr(0, text).unwrap_or(text.len())];
    text::decode(CommandLine { input, text, length: end + 1, max_value }, key)
}
