//! The words and numbers of text lines, read as leniently as memcached reads them.

use base64::{
    alphabet::STANDARD,
    engine::{GeneralPurpose, GeneralPurposeConfig},
};
use memchr::memchr;

pub(crate) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

/// The words of a line. Only spaces part them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = &self.0[self.0.iter().position(|byte| *byte != b' ')?..];
        let word;
        (word, self.0) = rest.split_at(memchr(b' ', rest).unwrap_or(rest.len()));
        Some(word)
    }
}

/// Digits and nothing else.
pub(crate) fn digits(word: &[u8]) -> Option<u64> {
    if word.is_empty() {
        return None;
    }
    word.iter().try_fold(0, |number: u64, byte| {
        let digit = byte.checked_sub(b'0').filter(|digit| *digit < 10)?;
        number.checked_mul(10)?.checked_add(digit.into())
    })
}

fn sign_and_size(word: &[u8]) -> Option<(bool, u64)> {
    match word.trim_ascii() {
        [b'-', rest @ ..] => Some((true, digits(rest)?)),
        [b'+', rest @ ..] | rest => Some((false, digits(rest)?)),
    }
}

pub(crate) fn unsigned(word: &[u8]) -> Option<u64> {
    sign_and_size(word).filter(|(minus, size)| !minus || *size == 0).map(|(_, size)| size)
}

/// memcached reads 64 bits and keeps the low 32.
pub(crate) fn signed(word: &[u8]) -> Option<i32> {
    let (minus, size) = sign_and_size(word)?;
    let number = if minus { 0_i64.checked_sub_unsigned(size)? } else { size.try_into().ok()? };
    Some(number as i32)
}

/// The length of a data block.
pub(crate) fn length(word: &[u8]) -> Option<usize> {
    signed(word).filter(|length| *length <= i32::MAX - 2)?.try_into().ok()
}

/// Chained appends to a buffer.
pub(crate) trait Put {
    fn put(&mut self, bytes: &[u8]) -> &mut Self;

    fn put_number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.put(itoa::Buffer::new().format(number).as_bytes())
    }

    fn end_line(&mut self) -> &mut Self {
        self.put(b"\r\n")
    }
}

impl Put for Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.extend_from_slice(bytes);
        self
    }
}
