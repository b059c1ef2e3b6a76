//! The binary protocol's packets.

use crate::{
    decoder::{State, Step, oversized},
    keys::MAX_KEY,
    refusal,
    request::{Action, Command, Count, Credentials, Mode, Store, Style},
    words::Put,
};

/// The first byte of every request.
pub(crate) const REQUEST: u8 = 0x80;
const RESPONSE: u8 = 0x81;
const HEADER: usize = 24;
/// The expiry time with which an increment asks not to create a missing item.
const NO_CREATION: u32 = u32::MAX;

/// A response's status.
pub mod status {
    pub const OK: u16 = 0x00;
    pub const NOT_FOUND: u16 = 0x01;
    pub const EXISTS: u16 = 0x02;
    pub const TOO_LARGE: u16 = 0x03;
    pub const INVALID: u16 = 0x04;
    pub const NOT_STORED: u16 = 0x05;
    pub const NOT_A_NUMBER: u16 = 0x06;
    pub const AUTH_ERROR: u16 = 0x20;
    pub const UNKNOWN_COMMAND: u16 = 0x81;
    pub const OUT_OF_MEMORY: u16 = 0x82;
    pub const NOT_SUPPORTED: u16 = 0x83;
    pub const TEMPORARY_FAILURE: u16 = 0x86;

    /// memcached's message for a status that it uses.
    pub(crate) fn message(status: u16) -> Option<&'static str> {
        Some(match status {
            NOT_FOUND => "Not found",
            EXISTS => "Data exists for key.",
            TOO_LARGE => "Too large.",
            INVALID => "Invalid arguments",
            NOT_STORED => "Not stored.",
            NOT_A_NUMBER => "Non-numeric server-side value for incr or decr",
            AUTH_ERROR => "Auth failure.",
            UNKNOWN_COMMAND => "Unknown command",
            OUT_OF_MEMORY => "Out of memory",
            _ => return None,
        })
    }
}

/// A packet's command.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Opcode(pub u8);

/// What an opcode does, quiet or not.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Operation {
    Get { with_key: bool },
    GetAndTouch { with_key: bool },
    Touch,
    Store(Mode),
    Delete,
    Count { up: bool },
    Quit,
    Flush,
    Noop,
    Version,
    Stats,
    Verbosity,
    Mechanisms,
    Login,
}

impl Opcode {
    /// SASL's first step.
    pub const LOGIN: Self = Self(0x21);

    pub(crate) fn operation(self) -> Option<Operation> {
        Some(match self.0 {
            0x00 | 0x09 => Operation::Get { with_key: false },
            0x0c | 0x0d => Operation::Get { with_key: true },
            0x1d | 0x1e => Operation::GetAndTouch { with_key: false },
            0x23 | 0x24 => Operation::GetAndTouch { with_key: true },
            0x1c => Operation::Touch,
            0x01 | 0x11 => Operation::Store(Mode::Set),
            0x02 | 0x12 => Operation::Store(Mode::Add),
            0x03 | 0x13 => Operation::Store(Mode::Replace),
            0x0e | 0x19 => Operation::Store(Mode::Append),
            0x0f | 0x1a => Operation::Store(Mode::Prepend),
            0x04 | 0x14 => Operation::Delete,
            0x05 | 0x15 => Operation::Count { up: true },
            0x06 | 0x16 => Operation::Count { up: false },
            0x07 | 0x17 => Operation::Quit,
            0x08 | 0x18 => Operation::Flush,
            0x0a => Operation::Noop,
            0x0b => Operation::Version,
            0x10 => Operation::Stats,
            0x1b => Operation::Verbosity,
            0x20 => Operation::Mechanisms,
            0x21 | 0x22 => Operation::Login,
            _ => return None,
        })
    }

    /// Whether the usual response is left out: a read's miss, or a write's success.
    pub(crate) fn is_quiet(self) -> bool {
        matches!(self.0, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)
    }
}

impl Operation {
    /// Whether a request's parts have lengths that suit it.
    fn fits(self, extras: usize, key: usize, value: usize) -> bool {
        let keyed = |wanted: usize| extras == wanted && key > 0;
        match self {
            Self::Get { .. } | Self::Delete => keyed(0) && value == 0,
            Self::GetAndTouch { .. } | Self::Touch => keyed(4) && value == 0,
            Self::Store(Mode::Append | Mode::Prepend) | Self::Login => keyed(0),
            Self::Store(_) => keyed(8),
            Self::Count { .. } => keyed(20) && value == 0,
            Self::Flush | Self::Verbosity => matches!(extras, 0 | 4) && key + value == 0,
            Self::Stats => extras + value == 0,
            Self::Quit | Self::Noop | Self::Version | Self::Mechanisms => extras + key + value == 0,
        }
    }
}

/// The big-endian number of `N` bytes at `at`, or zero if the bytes end before it does.
fn number<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    let bytes = bytes.get(at..at + N).unwrap_or_default();
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// Expiry times are unsigned here. In a text command, one past the signed range would be negative.
fn ttl(extras: &[u8], at: usize) -> i32 {
    number::<4>(extras, at).try_into().unwrap_or(i32::MAX)
}

pub(crate) fn decode(input: &[u8], max_value: usize) -> Step<'_> {
    let Some(header) = input.first_chunk::<HEADER>() else {
        return Step::wait(State::MidValue(HEADER));
    };
    let opcode = Opcode(header[1]);
    let style = Style::Binary { opcode, opaque: number::<4>(header, 12) as u32 };
    let (extras, key) = (usize::from(header[4]), number::<2>(header, 2) as usize);
    let body = number::<4>(header, 8) as usize;
    if header[0] != REQUEST || key > MAX_KEY {
        return Step::refuse(&refusal::BAD_PACKET, style, HEADER);
    }
    let Some(size) = body.checked_sub(extras + key) else {
        return Step::refuse(&refusal::BAD_LENGTHS, style, HEADER);
    };
    let Some(operation) = opcode.operation() else {
        return Step::refuse(&refusal::UNKNOWN, style, HEADER).skipping(body);
    };
    if !operation.fits(extras, key, size) {
        return Step::refuse(&refusal::BAD_PACKET, style, HEADER);
    }

    let skipped = if size > max_value { size } else { 0 };
    let end = HEADER + (body - skipped);
    let Some(body) = input.get(HEADER..end) else {
        return Step::wait(State::MidValue(end));
    };
    let (extras, rest) = body.split_at(extras);
    let (key, value) = rest.split_at(key);
    let cas = Some(number::<8>(header, 16)).filter(|cas| *cas != 0);
    let command = match operation {
        Operation::Store(mode) if skipped > 0 => oversized(key, mode == Mode::Set),
        _ => command(operation, extras, key, value, cas),
    };
    Step::whole(command, style, end).skipping(skipped)
}

fn command<'a>(
    operation: Operation,
    extras: &[u8],
    key: &'a [u8],
    value: &'a [u8],
    cas: Option<u64>,
) -> Command<'a> {
    let action = match operation {
        Operation::Get { .. } => Action::Get { cas: true },
        // A touch answers with the item's flags and CAS, which only a read gives.
        Operation::GetAndTouch { .. } | Operation::Touch => {
            Action::GetAndTouch { ttl: ttl(extras, 0) }
        }
        Operation::Store(mode) => {
            let mode = match mode {
                Mode::Add | Mode::Replace if cas.is_some() => Mode::Set,
                mode => mode,
            };
            let flags = number::<4>(extras, 0) as u32;
            return Command::store(key, Store { mode, flags, ttl: ttl(extras, 4), cas, value });
        }
        Operation::Delete => Action::Delete { cas },
        Operation::Count { up } => {
            let creates = number::<4>(extras, 16) != u64::from(NO_CREATION);
            let initial = creates.then(|| (number::<8>(extras, 8), ttl(extras, 16)));
            Action::Count(Count { up, delta: number::<8>(extras, 0), cas, initial })
        }
        Operation::Quit => return Command::Quit,
        Operation::Flush => return Command::Flush { when: number::<4>(extras, 0).cast_signed() },
        Operation::Noop | Operation::Verbosity => return Command::Noop("OK"),
        Operation::Version => return Command::Version,
        Operation::Stats => return Command::Stats { group: key },
        Operation::Mechanisms => return Command::Mechanisms,
        Operation::Login => return Command::Login(plain(value).filter(|_| key == b"PLAIN")),
    };
    Command::Keyed { key, action }
}

/// RFC 4616: whom to act as, which is ignored, then the name and the secret.
fn plain(message: &[u8]) -> Option<Credentials<'_>> {
    let mut parts = message.splitn(3, |byte| *byte == 0).skip(1);
    Some(Credentials { name: parts.next()?, secret: parts.next()? })
}

/// A response, less what it repeats of its request.
#[derive(Default)]
pub(crate) struct Response<'a> {
    pub status: u16,
    pub cas: u64,
    pub extras: &'a [u8],
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Response<'a> {
    /// An error, with memcached's message for `status` or else with `words`.
    pub fn error(status: u16, words: &'a [u8]) -> Self {
        let value = status::message(status).map_or(words, str::as_bytes);
        Self { status, value, ..Self::default() }
    }

    pub fn write(&self, opcode: Opcode, opaque: u32, out: &mut Vec<u8>) {
        self.write_head(opcode, opaque, out);
        out.put(self.value);
    }

    /// Appends all but the value.
    pub fn write_head(&self, opcode: Opcode, opaque: u32, out: &mut Vec<u8>) {
        let body = self.extras.len() + self.key.len() + self.value.len();
        out.put(&[RESPONSE, opcode.0])
            .put(&(self.key.len() as u16).to_be_bytes())
            .put(&[self.extras.len() as u8, 0])
            .put(&self.status.to_be_bytes())
            .put(&(body as u32).to_be_bytes())
            .put(&opaque.to_be_bytes())
            .put(&self.cas.to_be_bytes())
            .put(self.extras)
            .put(self.key);
    }
}
