//! The functions that clients hash keys with, each with the quirks of the code in the field.

use md5::{Digest, Md5};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HashFunction {
    OneAtATime,
    Md5,
    Crc16,
    /// Bits 16 to 30 of the checksum.
    Crc32,
    /// The whole checksum.
    Crc32a,
    Fnv1Of64,
    Fnv1aOf64,
    Fnv1Of32,
    Fnv1aOf32,
    Hsieh,
    Murmur,
    Murmur3,
    Jenkins,
    /// [`Self::Crc32`], with 1 in place of 0.
    Crc32NonZero,
    /// `String.hashCode`.
    Java,
}

/// FNV's offset basis and prime. Only the low half of the 64-bit hash is used, and that depends
/// only on the low halves of these.
const FNV_64: (u32, u32) = (0x8422_2325, 0x1b3);
const FNV_32: (u32, u32) = (0x811c_9dc5, 0x0100_0193);

impl HashFunction {
    /// As twemproxy's file spells it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::OneAtATime => "one_at_a_time",
            Self::Md5 => "md5",
            Self::Crc16 => "crc16",
            Self::Crc32 | Self::Crc32NonZero => "crc32",
            Self::Crc32a => "crc32a",
            Self::Fnv1Of64 => "fnv1_64",
            Self::Fnv1aOf64 => "fnv1a_64",
            Self::Fnv1Of32 => "fnv1_32",
            Self::Fnv1aOf32 => "fnv1a_32",
            Self::Hsieh => "hsieh",
            Self::Murmur => "murmur",
            Self::Murmur3 => "murmur3",
            Self::Jenkins => "jenkins",
            Self::Java => "native",
        }
    }

    pub(crate) fn hash(self, key: &[u8]) -> u32 {
        match self {
            Self::OneAtATime => one_at_a_time(key),
            Self::Md5 => md5_words(key)[0],
            Self::Crc16 => crc16(key),
            Self::Crc32 => crc32fast::hash(key) >> 16 & 0x7fff,
            Self::Crc32a => crc32fast::hash(key),
            Self::Crc32NonZero => Self::Crc32.hash(key).max(1),
            Self::Fnv1Of64 => fnv1(FNV_64, key),
            Self::Fnv1aOf64 => fnv1a(FNV_64, key),
            Self::Fnv1Of32 => fnv1(FNV_32, key),
            Self::Fnv1aOf32 => fnv1a(FNV_32, key),
            Self::Hsieh => hsieh(key),
            Self::Murmur => murmur2(key),
            Self::Murmur3 => Murmur3::new(length_seed(key)).with(key.iter().copied()).finish(),
            Self::Jenkins => lookup3(key),
            Self::Java => java(key),
        }
    }
}

/// A C `char` widened as on x86, where it is signed.
fn signed(byte: u8) -> u32 {
    i32::from(byte.cast_signed()).cast_unsigned()
}

/// Up to four bytes, little-endian.
fn word(bytes: &[u8]) -> u32 {
    bytes.iter().rev().fold(0, |word, byte| word << 8 | u32::from(*byte))
}

pub(crate) fn md5_words(bytes: &[u8]) -> [u32; 4] {
    let digest: [u8; 16] = Md5::digest(bytes).into();
    [0, 4, 8, 12].map(|at| word(&digest[at..at + 4]))
}

fn fnv1((basis, prime): (u32, u32), key: &[u8]) -> u32 {
    key.iter().fold(basis, |hash, byte| hash.wrapping_mul(prime) ^ signed(*byte))
}

fn fnv1a((basis, prime): (u32, u32), key: &[u8]) -> u32 {
    key.iter().fold(basis, |hash, byte| (hash ^ signed(*byte)).wrapping_mul(prime))
}

fn one_at_a_time(key: &[u8]) -> u32 {
    let step = |hash: u32, byte: &u8| {
        let hash = hash.wrapping_add(signed(*byte)).wrapping_mul(1 + (1 << 10));
        hash ^ hash >> 6
    };
    let hash = key.iter().fold(0, step).wrapping_mul(1 + (1 << 3));
    (hash ^ hash >> 11).wrapping_mul(1 + (1 << 15))
}

/// XMODEM's, in a register of 32 bits whose upper half twemproxy does not clear.
fn crc16(key: &[u8]) -> u32 {
    let shift = |crc: u16, _| if crc & 0x8000 == 0 { crc << 1 } else { crc << 1 ^ 0x1021 };
    key.iter().fold(0, |crc: u32, byte| {
        crc << 8 ^ u32::from((0..8).fold(u16::from((crc >> 8) as u8 ^ byte) << 8, shift))
    })
}

/// SuperFastHash, begun at 0 and not at the length.
fn hsieh(key: &[u8]) -> u32 {
    let stir = |hash: u32, left: u32, extra: u32, right: u32| {
        let hash = hash ^ hash << left ^ extra;
        hash.wrapping_add(hash >> right)
    };
    let hash = key.chunks(4).fold(0, |hash: u32, chunk| {
        let (low, high) = chunk.split_at(chunk.len().min(2));
        let hash = hash.wrapping_add(word(low));
        match high {
            [_, _] => stir(hash, 16, word(high) << 11, 11),
            [third] => stir(hash, 16, signed(*third) << 18, 11),
            _ if low.len() == 2 => stir(hash, 11, 0, 17),
            _ => stir(hash, 10, 0, 1),
        }
    });
    stir(stir(stir(hash, 3, 0, 5), 4, 0, 17), 25, 0, 6)
}

/// What libmemcached and twemproxy seed both Murmur hashes with.
fn length_seed(key: &[u8]) -> u32 {
    0xdead_beef_u32.wrapping_mul(key.len() as u32)
}

fn murmur2(key: &[u8]) -> u32 {
    const M: u32 = 0x5bd1_e995;
    let hash = key.chunks(4).fold(length_seed(key) ^ key.len() as u32, |hash, chunk| {
        if chunk.len() < 4 {
            return (hash ^ word(chunk)).wrapping_mul(M);
        }
        let block = word(chunk).wrapping_mul(M);
        hash.wrapping_mul(M) ^ (block ^ block >> 24).wrapping_mul(M)
    });
    let hash = (hash ^ hash >> 13).wrapping_mul(M);
    hash ^ hash >> 15
}

/// The 32-bit MurmurHash3 of the bytes given so far.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Murmur3 {
    hash: u32,
    block: u32,
    length: u32,
}

impl Murmur3 {
    pub(crate) fn new(seed: u32) -> Self {
        Self { hash: seed, block: 0, length: 0 }
    }

    pub(crate) fn with(mut self, bytes: impl IntoIterator<Item = u8>) -> Self {
        for byte in bytes {
            self.block |= u32::from(byte) << (self.length % 4 * 8);
            self.length = self.length.wrapping_add(1);
            if self.length.is_multiple_of(4) {
                self.hash = self.mixed().rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64);
                self.block = 0;
            }
        }
        self
    }

    fn mixed(self) -> u32 {
        self.hash ^ self.block.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593)
    }

    pub(crate) fn finish(self) -> u32 {
        let hash = self.mixed() ^ self.length;
        let hash = (hash ^ hash >> 16).wrapping_mul(0x85eb_ca6b);
        let hash = (hash ^ hash >> 13).wrapping_mul(0xc2b2_ae35);
        hash ^ hash >> 16
    }
}

/// Jenkins's `hashlittle`, with the initial value 13.
fn lookup3(key: &[u8]) -> u32 {
    let mut state = [0xdead_beef_u32.wrapping_add(key.len() as u32).wrapping_add(13); 3];
    let mut blocks = key.chunks(12).peekable();
    while let Some(block) = blocks.next() {
        for (part, bytes) in state.iter_mut().zip(block.chunks(4)) {
            *part = part.wrapping_add(word(bytes));
        }
        if blocks.peek().is_some() {
            for (round, bits) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
                let [this, next, last] = [round % 3, (round + 1) % 3, (round + 2) % 3];
                state[this] = state[this].wrapping_sub(state[last]) ^ state[last].rotate_left(bits);
                state[last] = state[last].wrapping_add(state[next]);
            }
        } else {
            for (round, bits) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
                let (this, other) = ((round + 2) % 3, state[(round + 1) % 3]);
                state[this] = (state[this] ^ other).wrapping_sub(other.rotate_left(bits));
            }
        }
    }
    state[2]
}

fn java(key: &[u8]) -> u32 {
    let step = |hash: u32, unit: u16| hash.wrapping_mul(31).wrapping_add(unit.into());
    match str::from_utf8(key) {
        Ok(text) => text.encode_utf16().fold(0, step),
        Err(_) => key.iter().copied().map(u16::from).fold(0, step),
    }
}
