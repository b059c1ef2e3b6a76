//! The binary protocol's opcodes and statuses, and the packets that answer requests.

use crate::words::Put;

const RESPONSE: u8 = 0x81;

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

impl Opcode {
    /// SASL's first step.
    pub const LOGIN: Self = Self(0x21);

    /// Whether the usual response is left out: a read's miss, or a write's success.
    pub(crate) fn is_quiet(self) -> bool {
        matches!(self.0, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)
    }
}

/// A response, less what it repeats of its request.
#[derive(Default)]
pub(crate) struct BinaryResponse<'a> {
    pub status: u16,
    pub cas: u64,
    pub extras: &'a [u8],
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> BinaryResponse<'a> {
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
