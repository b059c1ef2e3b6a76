//! How a client's key is stored on a node, and which slot it falls into.
//!
//! ```text
//! ~ TTTTTTTT SSS E… body
//! ```
//!
//! After the marker come URL-safe base64 digits: eight of the bucket's namespace, three that pack
//! the slot, the body's [`Form`] and the epoch's width, and one to six of the replica epoch. A
//! stored key never holds a space or a control byte, so it is safe in any text command.
//!
//! Items outlive releases, so this format and [`slot`] never change.

use std::borrow::Cow;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use memchr::memchr;
use sha2::{Digest, Sha256};
use twox_hash::XxHash64;

use crate::words::any_byte;

/// The longest key, for a client and for a node alike.
pub const MAX_KEY: usize = 250;
/// The client flags that mark a sync's placeholder. Gateways read such an item as a miss.
pub const PLACEHOLDER_FLAGS: u32 = 0x9D3A_71C5;

const MARKER: u8 = b'~';
const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
const NAMESPACE_WIDTH: usize = 8;
const PACKED_WIDTH: usize = 3;
const EPOCH_WIDTHS: [usize; 4] = [1, 2, 3, 6];
const SLOT_MASK: u16 = (1 << 14) - 1;
const MAX_PREFIX: usize = 1 + NAMESPACE_WIDTH + PACKED_WIDTH + EPOCH_WIDTHS[3];
/// Leaves room for the widest epoch, so that a body stays the same when its key moves.
pub const MAX_BODY: usize = MAX_KEY - MAX_PREFIX;
const HASH_BYTES: usize = 24;
const HASHED_HEAD: usize = MAX_BODY - HASH_BYTES / 3 * 4;

/// In place of a namespace: the key is stored as the client wrote it, on an old server.
pub const BARE: u64 = u64::MAX;

/// The slot of a client's key: XXH64 of the key or of its `{region}`. The seed is the bucket's id,
/// or in a copy of a bucket the original's seed.
pub fn slot(bucket: i64, key: &[u8]) -> u16 {
    slot_and_hash(bucket, key).0
}

/// The key's [`slot`], and the same hash of the whole key. Only a region takes a second pass.
#[inline]
pub fn slot_and_hash(bucket: i64, key: &[u8]) -> (u16, u64) {
    let hash = |bytes: &[u8]| XxHash64::oneshot(bucket.cast_unsigned(), bytes);
    let whole = hash(key);
    let region = any_byte(key, |byte| byte == b'{').then(|| region(key)).flatten();
    (region.map_or(whole, hash) as u16 & SLOT_MASK, whole)
}

/// What stands between the first `{` and the next `}`, unless that is nothing.
#[inline(never)]
fn region(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr(b'{', key)? + 1..];
    Some(&rest[..memchr(b'}', rest)?]).filter(|region| !region.is_empty())
}

/// Where an item lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyPrefix {
    /// The bucket's namespace. Its low 48 bits count.
    pub namespace: u64,
    pub slot: u16,
    pub epoch: u32,
}

/// How a body spells the client's key. It is part of the prefix, so no form can pass for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// The key itself.
    Plain,
    /// The key with its spaces, control bytes and `%` as `%XX`.
    Escaped,
    /// The head of the escaped key, then 192 bits of the whole key's SHA-256.
    Hashed,
}

impl KeyPrefix {
    /// Appends the key that a client's `key` has in this place, which may be [`BARE`].
    #[inline]
    pub fn write_placed_key(self, key: &[u8], out: &mut Vec<u8>) {
        if self.namespace == BARE { out.extend_from_slice(key) } else { self.write_key(key, out) }
    }

    /// Appends the stored form of a client's `key`.
    pub fn write_key(self, key: &[u8], out: &mut Vec<u8>) {
        if key.len() <= MAX_BODY && !any_byte(key, is_unsafe) {
            self.write_prefix(Form::Plain, out);
            out.extend_from_slice(key);
        } else {
            self.write_unusual_key(key, out);
        }
    }

    #[cold]
    fn write_unusual_key(self, key: &[u8], out: &mut Vec<u8>) {
        const HEX: &[u8; 16] = b"0123456789ABCDEF";
        let start = out.len();
        self.write_prefix(Form::Escaped, out);
        let body = out.len();
        for &byte in key {
            if is_unsafe(byte) || byte == b'%' {
                out.extend([b'%', HEX[usize::from(byte >> 4)], HEX[usize::from(byte & 15)]]);
            } else {
                out.push(byte);
            }
        }
        if out.len() - body > MAX_BODY {
            let head = out[body..body + HASHED_HEAD].to_vec();
            out.truncate(start);
            self.write_prefix(Form::Hashed, out);
            out.extend(head);
            out.extend(URL_SAFE_NO_PAD.encode(&Sha256::digest(key)[..HASH_BYTES]).bytes());
        }
    }

    #[inline(always)]
    fn write_prefix(self, form: Form, out: &mut Vec<u8>) {
        let epoch = u64::from(self.epoch);
        let width = EPOCH_WIDTHS.iter().position(|width| epoch >> (6 * width) == 0).unwrap_or(3);
        let packed = u64::from(self.slot & SLOT_MASK) << 4 | (form as u64) << 2 | width as u64;
        let mut prefix = [MARKER; MAX_PREFIX];
        let (namespace_digits, rest) = prefix[1..].split_at_mut(NAMESPACE_WIDTH);
        let (packed_digits, epoch_digits) = rest.split_at_mut(PACKED_WIDTH);
        write_digits(self.namespace, namespace_digits);
        write_digits(packed, packed_digits);
        write_digits(epoch, &mut epoch_digits[..EPOCH_WIDTHS[width]]);
        // A copy of a fixed length needs no call.
        out.extend_from_slice(&prefix);
        out.truncate(out.len() - (EPOCH_WIDTHS[3] - EPOCH_WIDTHS[width]));
    }
}

/// Whether a key in a text command may not hold it.
pub fn is_unsafe(byte: u8) -> bool {
    byte <= b' ' || byte == 0x7f
}

fn write_digits(mut number: u64, digits: &mut [u8]) {
    for digit in digits.iter_mut().rev() {
        *digit = DIGITS[(number & 63) as usize];
        number >>= 6;
    }
}

fn read_digits(digits: &[u8]) -> Option<u64> {
    let add = |number: u64, digit: &u8| Some(number << 6 | memchr(*digit, DIGITS)? as u64);
    digits.iter().try_fold(0, add)
}

/// A key on a node, taken apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredKey<'a> {
    pub place: KeyPrefix,
    pub form: Form,
    pub body: &'a [u8],
}

impl<'a> StoredKey<'a> {
    /// None for a key that no gateway writes. An unmanaged key can have this shape by chance, so a
    /// key is one Memdeck's own only if that Memdeck issued its namespace.
    pub fn parse(stored: &'a [u8]) -> Option<Self> {
        let (namespace, rest) =
            stored.strip_prefix(&[MARKER])?.split_at_checked(NAMESPACE_WIDTH)?;
        let (packed, rest) = rest.split_at_checked(PACKED_WIDTH)?;
        let packed = read_digits(packed)? as usize;
        let width = packed & 3;
        let (epoch, body) = rest.split_at_checked(EPOCH_WIDTHS[width])?;
        let epoch = read_digits(epoch)?;
        let form = *[Form::Plain, Form::Escaped, Form::Hashed].get(packed >> 2 & 3)?;
        let padded = width > 0 && epoch >> (6 * EPOCH_WIDTHS[width - 1]) == 0;
        let shortest = if form == Form::Hashed { MAX_BODY } else { 1 };
        let fits: bool = (shortest..=MAX_BODY).contains(&body.len());
        if padded || !fits || body.iter().copied().any(is_unsafe) {
            return None;
        }
        let (namespace, epoch) = (read_digits(namespace)?, epoch.try_into().ok()?);
        Some(Self { place: KeyPrefix { namespace, slot: (packed >> 4) as u16, epoch }, form, body })
    }

    /// Appends the key that the same item has at the replica with `epoch`.
    pub fn write_at(&self, epoch: u32, out: &mut Vec<u8>) {
        KeyPrefix { epoch, ..self.place }.write_prefix(self.form, out);
        out.extend_from_slice(self.body);
    }

    /// The key as the client wrote it. Of a [`Form::Hashed`] key only the head is left.
    pub fn client_key(&self) -> Cow<'a, [u8]> {
        let mut rest = match self.form {
            Form::Plain => return Cow::Borrowed(self.body),
            Form::Escaped => self.body,
            Form::Hashed => self.body.get(..HASHED_HEAD).unwrap_or(self.body),
        };
        let mut key: Vec<u8> = Vec::with_capacity(rest.len());
        let hex = |digit: &u8| char::from(*digit).to_digit(16).unwrap_or(0) as u8;
        loop {
            let byte;
            (byte, rest) = match rest {
                [b'%', high, low, rest @ ..] => (hex(high) << 4 | hex(low), rest),
                [] | [b'%', ..] => return Cow::Owned(key),
                [byte, rest @ ..] => (*byte, rest),
            };
            key.push(byte);
        }
    }
}

/// Each epoch shifts CAS values by its own amount. They keep their order, which `ms` with `I`
/// compares, and stay below 2^53, which clients that hold them in a float need.
fn cas_offset(epoch: u32) -> u64 {
    u64::from(epoch as u16) << 36
}

/// The CAS value that a client sees for a node's. Zero, which means none, stays zero.
pub fn cas_for_client(cas: u64, epoch: u32) -> u64 {
    shift(cas, cas_offset(epoch))
}

/// The node's CAS value for a client's. One from another replica matches no item, and one that a
/// client has chosen with `E` reads back as it was.
pub fn cas_for_node(cas: u64, epoch: u32) -> u64 {
    shift(cas, cas_offset(epoch).wrapping_neg())
}

/// The value that would become zero takes the place that zero leaves free.
#[inline]
fn shift(cas: u64, by: u64) -> u64 {
    match cas.wrapping_add(by) {
        _ if cas == 0 => 0,
        0 => by,
        shifted => shifted,
    }
}
