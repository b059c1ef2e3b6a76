//! Reads the binary protocol's requests.

use super::step::{DecodeState, DecodeStep, oversized};
use crate::{
    binary::Opcode,
    binary_op::BinaryOp,
    keys::MAX_KEY,
    refusal,
    request::{Arithmetic, BucketCredentials, ClientCommand, KeyAction, Storage, StoreMode, Style},
};

/// The first byte of every request.
pub(crate) const REQUEST: u8 = 0x80;
const HEADER: usize = 24;
/// The expiry time with which an increment asks not to create a missing item.
const NO_CREATION: u32 = u32::MAX;

impl BinaryOp {
    /// Whether a request's parts have lengths that suit it.
    fn fits(self, extras: usize, key: usize, value: usize) -> bool {
        let keyed = |wanted: usize| extras == wanted && key > 0;
        match self {
            Self::Get { .. } | Self::Delete => keyed(0) && value == 0,
            Self::GetAndTouch { .. } | Self::Touch => keyed(4) && value == 0,
            Self::Store(StoreMode::Append | StoreMode::Prepend) | Self::Login => keyed(0),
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

pub(crate) fn decode(input: &[u8], max_value: usize) -> DecodeStep<'_> {
    let Some(header) = input.first_chunk::<HEADER>() else {
        return DecodeStep::wait(DecodeState::MidValue(HEADER));
    };
    let opcode = Opcode(header[1]);
    let style = Style::Binary { opcode, opaque: number::<4>(header, 12) as u32 };
    let (extras, key) = (usize::from(header[4]), number::<2>(header, 2) as usize);
    let body = number::<4>(header, 8) as usize;
    if header[0] != REQUEST || key > MAX_KEY {
        return DecodeStep::refuse(&refusal::BAD_PACKET, style, HEADER);
    }
    let Some(size) = body.checked_sub(extras + key) else {
        return DecodeStep::refuse(&refusal::BAD_LENGTHS, style, HEADER);
    };
    let Some(operation) = opcode.operation() else {
        return DecodeStep::refuse(&refusal::UNKNOWN, style, HEADER).skipping(body);
    };
    if !operation.fits(extras, key, size) {
        return DecodeStep::refuse(&refusal::BAD_PACKET, style, HEADER);
    }

    let skipped = if size > max_value { size } else { 0 };
    let end = HEADER + (body - skipped);
    let Some(body) = input.get(HEADER..end) else {
        return DecodeStep::wait(DecodeState::MidValue(end));
    };
    let (extras, rest) = body.split_at(extras);
    let (key, value) = rest.split_at(key);
    let cas = Some(number::<8>(header, 16)).filter(|cas| *cas != 0);
    let command = match operation {
        BinaryOp::Store(mode) if skipped > 0 => oversized(key, mode == StoreMode::Set),
        _ => command(operation, extras, key, value, cas),
    };
    DecodeStep::whole(command, style, end).skipping(skipped)
}

fn command<'a>(
    operation: BinaryOp,
    extras: &[u8],
    key: &'a [u8],
    value: &'a [u8],
    cas: Option<u64>,
) -> ClientCommand<'a> {
    let action = match operation {
        BinaryOp::Get { .. } => KeyAction::Get { cas: true },
        // A touch answers with the item's flags and CAS, which only a read gives.
        BinaryOp::GetAndTouch { .. } | BinaryOp::Touch => {
            KeyAction::GetAndTouch { ttl: ttl(extras, 0) }
        }
        BinaryOp::Store(mode) => {
            let mode = match mode {
                StoreMode::Add | StoreMode::Replace if cas.is_some() => StoreMode::Set,
                mode => mode,
            };
            let flags = number::<4>(extras, 0) as u32;
            let store = Storage { mode, flags, ttl: ttl(extras, 4), cas, value };
            return ClientCommand::store(key, store);
        }
        BinaryOp::Delete => KeyAction::Delete { cas },
        BinaryOp::Count { up } => {
            let creates = number::<4>(extras, 16) != u64::from(NO_CREATION);
            let initial = creates.then(|| (number::<8>(extras, 8), ttl(extras, 16)));
            KeyAction::Count(Arithmetic { up, delta: number::<8>(extras, 0), cas, initial })
        }
        BinaryOp::Quit => return ClientCommand::Quit,
        BinaryOp::Flush => return ClientCommand::Flush { when: number::<4>(extras, 0) as i64 },
        BinaryOp::Noop | BinaryOp::Verbosity => return ClientCommand::Noop("OK"),
        BinaryOp::Version => return ClientCommand::Version,
        BinaryOp::Stats => return ClientCommand::Stats { group: key },
        BinaryOp::Mechanisms => return ClientCommand::Mechanisms,
        BinaryOp::Login => return ClientCommand::Login(plain(value).filter(|_| key == b"PLAIN")),
    };
    ClientCommand::Keyed { key, action }
}

/// RFC 4616: whom to act as, which is ignored, then the name and the secret.
fn plain(message: &[u8]) -> Option<BucketCredentials<'_>> {
    let mut parts = message.splitn(3, |byte| *byte == 0).skip(1);
    Some(BucketCredentials { name: parts.next()?, secret: parts.next()? })
}
