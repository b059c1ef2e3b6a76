//! The words and numbers of text lines, read as leniently as memcached reads them.

use base64::{
    alphabet::STANDARD,
    engine::{GeneralPurpose, GeneralPurposeConfig},
};

pub(crate) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

/// The words of a line. Only spaces part them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = &self.0[self.0.iter().position(|byte| *byte != b' ')?..];
        let word;
        (word, self.0) = rest.split_at(find_space(rest).unwrap_or(rest.len()));
        Some(word)
    }
}

/// The place of the first space. Words are short, and for them this takes half the instructions of
/// `memchr`, which first chooses among its variants.
#[inline]
pub(crate) fn find_space(bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    let (chunks, rest) = bytes.as_chunks::<8>();
    for (index, chunk) in chunks.iter().enumerate() {
        let word: u64 = u64::from_le_bytes(*chunk) ^ (ONES * u64::from(b' '));
        // The lowest byte that is zero is the lowest that gets its top bit set.
        let found: u64 = word.wrapping_sub(ONES) & !word & (ONES << 7);
        if found != 0 {
            return Some(index * 8 + found.trailing_zeros() as usize / 8);
        }
    }
    rest.iter().position(|byte| *byte == b' ').map(|at| chunks.len() * 8 + at)
}

/// Whether any byte passes `test`. Pieces of a fixed length let the compiler test a piece at once.
/// The last overlaps the one before it.
#[inline]
pub(crate) fn any_byte(bytes: &[u8], test: impl Fn(u8) -> bool) -> bool {
    let any_of =
        |piece: &[u8; 16]| piece.map(|byte| if test(byte) { u8::MAX } else { 0 }) != [0; 16];
    match bytes.last_chunk() {
        Some(last) => any_of(last) || bytes.as_chunks().0.iter().any(any_of),
        None => bytes.iter().any(|byte| test(*byte)),
    }
}

/// The number of at most 19 digits, which cannot overflow, that `bytes` start with, and the rest.
#[inline]
pub(crate) fn leading_number(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let mut number: u64 = 0;
    for (at, byte) in bytes.iter().enumerate() {
        match byte.wrapping_sub(b'0') {
            digit @ ..10 if at < 19 => number = number * 10 + u64::from(digit),
            _ => return (at > 0).then(|| (number, &bytes[at..])),
        }
    }
    None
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_quick_searches_find_a_byte_wherever_it_stands_among_any_others() {
        for other in (0..=u8::MAX).filter(|other| *other != b' ') {
            for length in 0..50 {
                let mut bytes = vec![other; length];
                assert_eq!((find_space(&bytes), any_byte(&bytes, |it| it == b' ')), (None, false));
                for at in 0..length {
                    bytes[at] = b' ';
                    assert!(find_space(&bytes) == Some(at) && any_byte(&bytes, |it| it == b' '));
                    bytes[at] = other;
                }
            }
        }
    }
}
