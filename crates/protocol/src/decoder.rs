//! Cuts a client's byte stream into requests, in the protocol that its first byte announces.

use memchr::memchr;

use crate::{
    binary,
    keys::MAX_KEY,
    refusal::{self, Refusal},
    request::{Action, BadValue, Command, Request, Style},
    text,
    words::Words,
};

/// The longest command line, other than one that lists keys.
pub const MAX_LINE: usize = 8 * 1024;
/// The longest line of a `get`, `gets`, `gat` or `gats`.
pub const MAX_KEYS_LINE: usize = 4 * 1024 * 1024;
/// The most keys in such a line.
pub const MAX_KEYS: usize = 100_000;

/// Room for a key that arrived in base64.
pub type KeyBuffer = [u8; MAX_KEY];

/// Where a client's stream stands. It is a value: a caller that cannot act on a request yet keeps
/// the old decoder and the bytes, and decodes them again later.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Decoder {
    binary: Option<bool>,
    state: State,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum State {
    #[default]
    Start,
    /// This much of a line has arrived, and need not be searched again.
    MidLine(usize),
    /// The request is whole only at this length.
    MidValue(usize),
    /// This much of a refused value is still to come.
    Skipping(usize),
    /// The rest of a refused line is still to come.
    SkippingLine,
    Keys(KeyList),
}

/// The rest of a line of keys, all of which has arrived and been checked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct KeyList {
    /// Bytes to the end of the last key.
    pub keys: usize,
    /// Bytes from there to the end of the line.
    pub tail: usize,
    pub cas: bool,
    pub touch: Option<i32>,
}

/// One step through the stream. With no request and nothing consumed, more bytes are needed.
#[derive(Debug, PartialEq)]
pub struct Step<'a> {
    pub request: Option<Request<'a>>,
    pub consumed: usize,
    /// The decoder for the bytes after those consumed.
    pub next: Decoder,
}

impl<'a> Step<'a> {
    pub(crate) fn new(request: Option<Request<'a>>, consumed: usize, state: State) -> Self {
        Self { request, consumed, next: Decoder { binary: None, state } }
    }

    pub(crate) fn whole(command: Command<'a>, style: Style, consumed: usize) -> Self {
        Self::new(Some(Request { command, style }), consumed, State::Start)
    }

    pub(crate) fn refuse(refusal: &'static Refusal, style: Style, consumed: usize) -> Self {
        Self::whole(Command::Refused(refusal), style, consumed)
    }

    pub(crate) fn wait(state: State) -> Self {
        Self::new(None, 0, state)
    }

    /// Throws away the `length` bytes that follow, as they come.
    pub(crate) fn skipping(mut self, length: usize) -> Self {
        if length > 0 {
            self.next.state = State::Skipping(length);
        }
        self
    }

    /// For a client that may not name keys. In place of waiting for more than [`MAX_LINE`] of a
    /// line, it refuses the line, and throws the rest away as it comes.
    pub fn before_login(self) -> Self {
        let State::MidLine(length) = self.next.state else { return self };
        if length <= MAX_LINE {
            return self;
        }
        let next = Decoder { state: State::SkippingLine, ..self.next };
        Self { next, ..Self::refuse(&refusal::UNAUTHENTICATED, Style::LINE, length) }
    }
}

impl Decoder {
    /// Takes the next step through `input`. A value of more than `max_value` bytes is refused
    /// without being kept.
    #[inline]
    pub fn step<'a>(self, input: &'a [u8], max_value: usize, key: &'a mut KeyBuffer) -> Step<'a> {
        let Some(first) = input.first() else {
            return Step { request: None, consumed: 0, next: self };
        };
        let binary = self.binary.unwrap_or(*first == binary::REQUEST);
        let mut step = match self.state {
            State::Keys(list) => list.step(input, 0),
            State::Skipping(left) => {
                let skipped = left.min(input.len());
                Step::new(None, skipped, State::Start).skipping(left - skipped)
            }
            State::SkippingLine => match memchr(b'\n', input) {
                Some(end) => Step::new(None, end + 1, State::Start),
                None => Step::new(None, input.len(), State::SkippingLine),
            },
            State::MidValue(length) if input.len() < length => Step::wait(self.state),
            _ if binary => binary::decode(input, max_value),
            State::MidLine(searched) => line(input, searched, max_value, key),
            State::Start | State::MidValue(_) => line(input, 0, max_value, key),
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
        matches!(self.state, State::Keys(_))
    }

    /// Whether a request has begun that the bytes consumed so far do not complete.
    pub fn is_mid_request(self) -> bool {
        self.state != State::Start
    }
}

fn line<'a>(input: &'a [u8], from: usize, max_value: usize, key: &'a mut KeyBuffer) -> Step<'a> {
    let end = input.get(from..).and_then(|rest| memchr(b'\n', rest)).map(|at| from + at);
    let length = end.unwrap_or(input.len());
    if length > MAX_LINE {
        let command = Words(&input[..MAX_LINE]).next();
        if length > MAX_KEYS_LINE || !matches!(command, Some(b"get" | b"gets" | b"gat" | b"gats")) {
            return Step::refuse(&refusal::LONG_LINE, Style::LINE, input.len());
        }
    }
    let Some(end) = end else {
        return Step::wait(State::MidLine(input.len()));
    };
    let text = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
    // To memcached a line is a C string.
    let text = &text[..memchr(0, text).unwrap_or(text.len())];
    text::decode(Line { input, text, length: end + 1, max_value }, key)
}

/// A whole command line, at the start of `input`.
#[derive(Clone, Copy)]
pub(crate) struct Line<'a> {
    pub input: &'a [u8],
    /// Without its ending.
    pub text: &'a [u8],
    /// With its ending.
    pub length: usize,
    pub max_value: usize,
}

impl<'a> Line<'a> {
    pub fn request(self, command: Command<'a>, style: Style) -> Step<'a> {
        Step::whole(command, style, self.length)
    }

    pub fn refuse(self, refusal: &'static Refusal, style: Style) -> Step<'a> {
        Step::refuse(refusal, style, self.length)
    }

    /// Reads the data block of `size` bytes after the line, and hands it to `store`. If it is too
    /// large, the command is `oversized`.
    pub fn with_value(
        self,
        size: usize,
        style: Style,
        oversized: Command<'a>,
        store: impl FnOnce(&'a [u8]) -> Command<'a>,
    ) -> Step<'a> {
        if size > self.max_value {
            return self.request(oversized, style).skipping(size + 2);
        }
        let end = self.length + size + 2;
        match self.input.get(self.length..end).map(|block| block.strip_suffix(b"\r\n")) {
            None => Step::wait(State::MidValue(end)),
            Some(None) => Step::refuse(&refusal::BAD_CHUNK, style, end),
            Some(Some(value)) => Step::whole(store(value), style, end),
        }
    }
}

/// What becomes of a value that is too large. Only one that `overwrites` takes the old one along.
pub(crate) fn oversized(key: &[u8], overwrites: bool) -> Command<'_> {
    if overwrites {
        Command::Keyed { key, action: Action::Discard(BadValue::TooLarge) }
    } else {
        Command::Refused(&refusal::TOO_LARGE)
    }
}

impl KeyList {
    /// The next key, the list starting at `input[start]`.
    #[inline]
    pub fn step(self, input: &[u8], start: usize) -> Step<'_> {
        let mut words = Words(input.get(start..start + self.keys).unwrap_or_default());
        let Some(key) = words.next() else {
            return Step::wait(State::Keys(self));
        };
        let left = words.0.len();
        let action = match self.touch {
            Some(ttl) => Action::GetAndTouch { ttl },
            None => Action::Get { cas: self.cas },
        };
        let command = Command::Keyed { key, action };
        let style = Style::Value { cas: self.cas, last: left == 0 };
        if left == 0 {
            Step::whole(command, style, start + self.keys + self.tail)
        } else {
            let rest = State::Keys(Self { keys: left, ..self });
            Step::new(Some(Request { command, style }), start + self.keys - left, rest)
        }
    }
}
