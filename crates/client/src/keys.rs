//! How keys, calls, regions and tags are spelled in the bucket.
//!
//! A `%` in a caller's text is escaped, so no key can spell one of the forms here that have a `%`
//! before anything but two hex digits.

use std::fmt::Write;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use percent_encoding::percent_decode_str;
use serde::Serialize;
use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use crate::{Error, Result};

pub const TAG: &str = "%tag:";
pub const REGION: &str = "%region";
pub const LOCK: &str = "%lock";
/// Of memcached's 250 bytes, this leaves room for [`LOCK`].
const MAX_KEY: usize = 245;
/// For a region, a tag or the name of a call.
const MAX_NAME: usize = 90;
/// Longer inputs are hashed.
const MAX_INPUTS: usize = 36;
/// `%#`, and 192 bits in base64.
const HASH_LENGTH: usize = 34;

/// What the keys of a region begin with.
pub fn prefix(region: &str) -> String {
    let mut prefix = String::with_capacity(region.len() + 16);
    prefix.push('{');
    escape(region, MAX_NAME, &mut prefix);
    prefix + "}:"
}

pub fn region_marker(prefix: &str) -> String {
    [prefix.trim_end_matches(':'), REGION].concat()
}

pub fn tag_marker(tag: &str) -> String {
    let mut marker = String::with_capacity(TAG.len() + tag.len());
    marker.push_str(TAG);
    escape(tag, MAX_NAME, &mut marker);
    marker
}

pub fn plain(prefix: &str, key: &str) -> String {
    let mut spelled = prefix.to_owned();
    escape(key, MAX_KEY - prefix.len(), &mut spelled);
    spelled
}

pub fn call(prefix: &str, name: &str, inputs: &impl Serialize) -> Result<String> {
    let mut packed: SmallVec<[u8; MAX_INPUTS]> = SmallVec::new();
    rmp_serde::encode::write_named(&mut packed, inputs)
        .map_err(|e| Error::Encode(e.to_string()))?;
    let mut key = String::with_capacity(prefix.len() + name.len() + 64);
    key.push_str(prefix);
    escape(name, MAX_NAME, &mut key);
    key.push(':');
    if packed.len() <= MAX_INPUTS {
        key.push_str("%=");
        URL_SAFE_NO_PAD.encode_string(packed, &mut key);
    } else {
        key.push_str("%#");
        key.push_str(&digest(&packed));
    }
    Ok(key)
}

/// A call's name as one word.
pub fn name(name: &str) -> String {
    let mut word = String::new();
    escape(name, MAX_NAME, &mut word);
    word
}

pub fn digest(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(&Sha256::digest(bytes)[..24])
}

/// Appends `text` in at most `room` bytes. Of a longer one the head is kept, before a hash.
fn escape(text: &str, room: usize, out: &mut String) {
    let start = out.len();
    for c in text.chars() {
        if c.is_control() || matches!(c, ' ' | '%' | '{' | '}') {
            for byte in c.encode_utf8(&mut [0; 4]).bytes() {
                write!(out, "%{byte:02X}").ok();
            }
        } else {
            out.push(c);
        }
    }
    if text.is_empty() {
        out.push_str("%-");
    } else if out.len() - start > room {
        out.truncate(out.floor_char_boundary(start + room - HASH_LENGTH));
        out.push_str("%#");
        out.push_str(&digest(text.as_bytes()));
    }
}

/// The caller's text again, unless it was hashed.
pub fn unescape(spelled: &str) -> String {
    match spelled {
        "%-" => String::new(),
        _ => percent_decode_str(spelled).decode_utf8_lossy().into_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_text_makes_a_safe_key_of_its_own(region in "\\PC{0,120}", text in "[a %{}\r\né-]{0,300}") {
            let prefix = prefix(&region);
            let key = plain(&prefix, &text);
            for key in [&format!("{key}{LOCK}"), &call(&prefix, &text, &text).unwrap(), &tag_marker(&text)] {
                assert!(key.len() <= 250 && key.bytes().all(|byte| byte > b' '), "{key}");
            }
            assert_ne!(key, plain(&prefix, &format!("{text} ")));
            assert!(key.contains("%#") || unescape(&key[prefix.len()..]) == text);
        }
    }
}
