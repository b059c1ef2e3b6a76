//! Where a client's stream stands, and one step through it.

use crate::{
    keys::MAX_KEY,
    refusal::{self, Refusal},
    request::{BadValue, ClientCommand, ClientRequest, KeyAction, Style},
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
    pub(super) binary: Option<bool>,
    pub(super) state: DecodeState,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum DecodeState {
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
pub struct DecodeStep<'a> {
    pub request: Option<ClientRequest<'a>>,
    pub consumed: usize,
    /// The decoder for the bytes after those consumed.
    pub next: Decoder,
}

impl<'a> DecodeStep<'a> {
    pub(crate) fn new(
        request: Option<ClientRequest<'a>>,
        consumed: usize,
        state: DecodeState,
    ) -> Self {
        Self { request, consumed, next: Decoder { binary: None, state } }
    }

    pub(crate) fn whole(command: ClientCommand<'a>, style: Style, consumed: usize) -> Self {
        Self::new(Some(ClientRequest { command, style }), consumed, DecodeState::Start)
    }

    pub(crate) fn refuse(refusal: &'static Refusal, style: Style, consumed: usize) -> Self {
        Self::whole(ClientCommand::Refused(refusal), style, consumed)
    }

    pub(crate) fn wait(state: DecodeState) -> Self {
        Self::new(None, 0, state)
    }

    /// Throws away the `length` bytes that follow, as they come.
    pub(crate) fn skipping(mut self, length: usize) -> Self {
        if length > 0 {
            self.next.state = DecodeState::Skipping(length);
        }
        self
    }

    /// For a client that may not name keys. In place of waiting for more than [`MAX_LINE`] of a
    /// line, it refuses the line, and throws the rest away as it comes.
    pub fn before_login(self) -> Self {
        let DecodeState::MidLine(length) = self.next.state else { return self };
        if length <= MAX_LINE {
            return self;
        }
        let next = Decoder { state: DecodeState::SkippingLine, ..self.next };
        Self { next, ..Self::refuse(&refusal::UNAUTHENTICATED, Style::LINE, length) }
    }
}

/// A whole command line, at the start of `input`.
#[derive(Clone, Copy)]
pub(crate) struct CommandLine<'a> {
    pub input: &'a [u8],
    /// Without its ending.
    pub text: &'a [u8],
    /// With its ending.
    pub length: usize,
    pub max_value: usize,
}

impl<'a> CommandLine<'a> {
    pub fn request(self, command: ClientCommand<'a>, style: Style) -> DecodeStep<'a> {
        DecodeStep::whole(command, style, self.length)
    }

    pub fn refuse(self, refusal: &'static Refusal, style: Style) -> DecodeStep<'a> {
        DecodeStep::refuse(refusal, style, self.length)
    }

    /// Reads the data block of `size` bytes after the line, and hands it to `store`. If it is too
    /// large, the command is `oversized`.
    pub fn with_value(
        self,
        size: usize,
        style: Style,
        oversized: ClientCommand<'a>,
        store: impl FnOnce(&'a [u8]) -> ClientCommand<'a>,
    ) -> DecodeStep<'a> {
        if size > self.max_value {
            return self.request(oversized, style).skipping(size + 2);
        }
        let end = self.length + size + 2;
        match self.input.get(self.length..end).map(|block| block.strip_suffix(b"\r\n")) {
            None => DecodeStep::wait(DecodeState::MidValue(end)),
            Some(None) => DecodeStep::refuse(&refusal::BAD_CHUNK, style, end),
            Some(Some(value)) => DecodeStep::whole(store(value), style, end),
        }
    }
}

/// What becomes of a value that is too large. Only one that `overwrites` takes the old one along.
pub(crate) fn oversized(key: &[u8], overwrites: bool) -> ClientCommand<'_> {
    if overwrites {
        ClientCommand::Keyed { key, action: KeyAction::Discard(BadValue::TooLarge) }
    } else {
        ClientCommand::Refused(&refusal::TOO_LARGE)
    }
}

impl KeyList {
    /// The next key, the list starting at `input[start]`.
    #[inline]
    pub fn step(self, input: &[u8], start: usize) -> DecodeStep<'_> {
        let mut words = Words(input.get(start..start + self.keys).unwrap_or_default());
        let Some(key) = words.next() else {
            return DecodeStep::wait(DecodeState::Keys(self));
        };
        let left = words.0.len();
        let action = match self.touch {
            Some(ttl) => KeyAction::GetAndTouch { ttl },
            None => KeyAction::Get { cas: self.cas },
        };
        let command = ClientCommand::Keyed { key, action };
        let style = Style::Value { cas: self.cas, last: left == 0 };
        if left == 0 {
            DecodeStep::whole(command, style, start + self.keys + self.tail)
        } else {
            let rest = DecodeState::Keys(Self { keys: left, ..self });
            DecodeStep::new(Some(ClientRequest { command, style }), start + self.keys - left, rest)
        }
    }
}
