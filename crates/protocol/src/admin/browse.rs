//! The meta commands with which the key browser looks at an item, stores it and deletes it.
//!
//! Each writer gives None, and writes nothing, for a key that no text command can name.

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::{
    keys::{MAX_KEY, is_unsafe},
    limits::expiry_after,
    node::StatusLine,
    words::Put,
};

/// Writes `verb`, `key` and `size`. A key with a space or a control byte goes in base64.
fn begin<'a>(
    verb: &[u8],
    key: &[u8],
    size: Option<usize>,
    out: &'a mut Vec<u8>,
) -> Option<&'a mut Vec<u8>> {
    let encoded = key.iter().copied().any(is_unsafe).then(|| STANDARD.encode(key));
    let spelled = encoded.as_ref().map_or(key, String::as_bytes);
    if !(1..=MAX_KEY).contains(&spelled.len()) {
        return None;
    }
    out.put(verb).put(b" ").put(spelled);
    if let Some(size) = size {
        out.put(b" ").put_number(size);
    }
    Some(out.put(if encoded.is_some() { b" b" } else { b"" }))
}

/// Asks for a [`SeenItem`], which does not count as a use of it.
pub fn write_peek(key: &[u8], with_value: bool, out: &mut Vec<u8>) -> Option<()> {
    begin(b"mg", key, None, out)?
        .put(b" s t f c l u")
        .put(if with_value { b" v" } else { b"" })
        .end_line();
    Some(())
}

/// Marks an item stale again, after a peek [won](SeenItem::won_recache) what is meant for a client.
pub fn write_give_back(key: &[u8], cas: u64, out: &mut Vec<u8>) -> Option<()> {
    begin(b"md", key, None, out)?.put(b" I C").put_number(cas).end_line();
    Some(())
}

pub fn write_delete(key: &[u8], out: &mut Vec<u8>) -> Option<()> {
    begin(b"md", key, None, out)?.end_line();
    Some(())
}

pub struct NewItem<'a> {
    pub flags: u32,
    /// Zero is for ever.
    pub ttl_seconds: u32,
    pub cas: Option<u64>,
    /// Whether it is stored only where there is no item, as by `add`.
    pub if_absent: bool,
    pub value: &'a [u8],
}

/// `now` is Unix time, as memcached takes a time of over 30 days for a date.
pub fn write_store(key: &[u8], item: &NewItem<'_>, now: u64, out: &mut Vec<u8>) -> Option<()> {
    let expiry = expiry_after(item.ttl_seconds.into(), now);
    let out = begin(b"ms", key, Some(item.value.len()), out)?;
    out.put(b" F").put_number(item.flags).put(b" T").put_number(expiry);
    if let Some(cas) = item.cas {
        out.put(b" C").put_number(cas);
    }
    if item.if_absent {
        out.put(b" ME");
    }
    out.end_line().put(item.value).end_line();
    Some(())
}

/// What a peek found.
pub struct SeenItem {
    pub value_bytes: u64,
    /// None is for ever.
    pub ttl_seconds: Option<u64>,
    pub flags: u32,
    pub cas: u64,
    pub idle_seconds: Option<u64>,
    /// Whether the item is stale, and the node took the peek for the client that will renew it.
    pub won_recache: bool,
    pub value: Vec<u8>,
}

impl SeenItem {
    pub fn read(reply: &StatusLine<'_>) -> Self {
        Self {
            value_bytes: reply.flag(b's').unwrap_or(0),
            ttl_seconds: reply.flag(b't'),
            flags: reply.flag(b'f').unwrap_or(0) as u32,
            cas: reply.flag(b'c').unwrap_or(0),
            idle_seconds: reply.flag(b'l'),
            won_recache: reply.has_mark(b'W'),
            value: reply.value.unwrap_or_default().to_vec(),
        }
    }
}
