//! Writes replies for a client, in the style of its request. None shows a stored key.

use base64::Engine;

use crate::{
    binary::{BinaryResponse, Opcode, status},
    binary_op::BinaryOp,
    keys::{MAX_KEY, cas_for_client, is_unsafe},
    node::{NodeItem, NodeOutcome, StatusLine},
    refusal::{self, Refusal},
    request::{StoreMode, Style, Verb},
    words::{BASE64, Put, Words, digits, signed},
};

/// The memcached release whose commands the gateway speaks. Clients choose features by it.
pub const VERSION: &str = "1.6.18";

/// What came of a request for one key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyReply<'a> {
    Hit(NodeItem<'a>),
    Miss,
    Status(StatusLine<'a>),
    /// The node kept quiet, as it was asked to.
    Silent,
    /// No node answered. A read makes a miss of it.
    Failed(&'static Refusal),
}

/// A reply's value and what follows that. Either may be empty.
pub type ReplyTail<'a> = [&'a [u8]; 2];

/// What a reply repeats of its request.
#[derive(Clone, Copy, Debug)]
pub struct ReplyContext<'a> {
    pub verb: Verb,
    pub style: Style,
    /// The client's key.
    pub key: &'a [u8],
    /// See [`crate::request::KeyAction::meta_flags`].
    pub meta_flags: &'a [u8],
    /// The epoch of the replica that answers.
    pub epoch: u32,
}

impl ReplyContext<'_> {
    /// Appends the reply, which may be nothing.
    #[inline]
    pub fn write_reply(&self, answer: &KeyReply<'_>, out: &mut Vec<u8>) {
        // The commonest reply is written in line, and all others by a call.
        if let (Verb::Get, Style::Value { cas, last }, KeyReply::Hit(item)) =
            (self.verb, self.style, answer)
        {
            self.write_value_line(item, cas, out);
            out.reserve(item.value.len() + b"\r\nEND\r\n".len());
            out.put(item.value).end_line();
            if last {
                out.put(b"END\r\n");
            }
            return;
        }
        let [value, tail] = self.write_head(answer, out);
        out.reserve(value.len() + tail.len());
        out.put(value).put(tail);
    }

    /// Appends the reply as far as its value. The rest is returned, and need not be copied.
    #[inline]
    pub fn write_head<'v>(&self, answer: &KeyReply<'v>, out: &mut Vec<u8>) -> ReplyTail<'v> {
        if let Verb::Discard(why) = self.verb {
            refuse(self.style, why.refusal(), out);
            return [&[], &[]];
        }
        match (self.style, answer) {
            (Style::Value { cas, last }, KeyReply::Hit(item)) => {
                self.write_value_line(item, cas, out);
                return [item.value, if last { b"\r\nEND\r\n" } else { b"\r\n" }];
            }
            (Style::Value { last: true, .. }, _) => _ = out.put(b"END\r\n"),
            (Style::Value { .. }, _) => {}
            (Style::Binary { opcode, opaque }, _) => {
                return [self.write_packet(opcode, opaque, answer, out), &[]];
            }
            (Style::Meta { base64, .. }, KeyReply::Status(status)) => {
                if self.write_meta(status, base64, out)
                    && let Some(value) = status.value
                {
                    return [value, b"\r\n"];
                }
            }
            (Style::Meta { quiet: false, base64 }, KeyReply::Miss | KeyReply::Failed(_))
                if self.verb.is_read() =>
            {
                self.write_meta_miss(base64, out);
            }
            (style, KeyReply::Failed(refusal)) if !self.verb.is_read() => {
                refuse(style, refusal, out)
            }
            (Style::Line { noreply: false }, KeyReply::Status(status)) => {
                _ = out.put(status.line).end_line()
            }
            _ => {}
        }
        [&[], &[]]
    }

    #[inline]
    fn write_value_line(&self, item: &NodeItem<'_>, with_cas: bool, out: &mut Vec<u8>) {
        out.put(b"VALUE ").put(self.key);
        let Some(cas) = item.cas else {
            out.put(item.after_key);
            return;
        };
        out.put(b" ").put_number(item.flags).put(b" ").put_number(item.value.len());
        if with_cas {
            out.put(b" ").put_number(cas_for_client(cas, self.epoch));
        }
        out.end_line();
    }

    /// Appends the line, unless quiet mode leaves it out, and says whether it did.
    fn write_meta(&self, status: &StatusLine<'_>, base64: bool, out: &mut Vec<u8>) -> bool {
        let usual = match self.verb {
            Verb::Increment | Verb::Decrement => None,
            verb if verb.is_read() => Some(NodeOutcome::NotFound),
            _ => Some(NodeOutcome::Done),
        };
        if matches!(self.style, Style::Meta { quiet: true, .. }) && usual == Some(status.outcome) {
            return false;
        }
        if status.outcome == NodeOutcome::Error {
            out.put(self.name_the_flag(status.line)).end_line();
            return true;
        }
        let mut words = Words(status.line);
        let code = words.next().unwrap_or_default();
        // An older node says OK for HD, and is sent a classic command in place of some `md`.
        out.put(match code {
            b"OK" | b"STORED" => b"HD",
            b"EXISTS" => b"EX",
            b"NOT_FOUND" => b"NF",
            _ => code,
        });
        let inspects = code == b"ME";
        if inspects {
            words.next();
            self.write_key(base64, out.put(b" "));
        }
        let cas_name: &[u8] = if inspects { b"cas=" } else { b"c" };
        // The gateway asks for the flags whether or not its client did.
        let hides_flags =
            || self.verb.is_meta_get() && !Words(self.meta_flags).any(|word| word[0] == b'f');
        for word in words {
            if let Some(cas) = word.strip_prefix(cas_name).and_then(digits) {
                out.put(b" ").put(cas_name).put_number(cas_for_client(cas, self.epoch));
            } else if word[0] == b'k' && !inspects {
                self.write_key_flag(base64, out);
            } else if word[0] != b'f' || !hides_flags() {
                out.put(b" ").put(word);
            }
        }
        out.end_line();
        true
    }

    /// Every flag has been checked, so a node can only refuse one that is newer than itself.
    #[cold]
    fn name_the_flag<'e>(&self, error: &'e [u8]) -> &'e [u8] {
        let has = |letter: u8| Words(self.meta_flags).any(|word| word[0] == letter);
        let refusals = [refusal::BAD_FLAG, refusal::BAD_OR_DUPLICATE_FLAG];
        if !refusals.iter().any(|refusal| refusal.line.as_bytes() == error) {
            error
        } else if self.verb == Verb::Delete && has(b'x') {
            refusal::NODE_LACKS_X.line.as_bytes()
        } else if has(b'E') {
            refusal::NODE_LACKS_E.line.as_bytes()
        } else {
            error
        }
    }

    fn write_meta_miss(&self, base64: bool, out: &mut Vec<u8>) {
        out.put(b"EN");
        for word in Words(self.meta_flags) {
            if word[0] == b'k' {
                self.write_key_flag(base64, out);
            } else if word[0] == b'O' {
                out.put(b" ").put(word);
            }
        }
        out.end_line();
    }

    fn write_key_flag(&self, base64: bool, out: &mut Vec<u8>) {
        self.write_key(base64, out.put(b" k"));
        if base64 {
            out.put(b" b");
        }
    }

    fn write_key(&self, base64: bool, out: &mut Vec<u8>) {
        if base64 {
            let mut encoded = [0; MAX_KEY.div_ceil(3) * 4];
            let length = BASE64.encode_slice(self.key, &mut encoded).unwrap_or(0);
            out.put(&encoded[..length]);
        } else {
            out.put(self.key);
        }
    }

    /// Appends all but an item's value, which it returns.
    fn write_packet<'v>(
        &self,
        opcode: Opcode,
        opaque: u32,
        answer: &KeyReply<'v>,
        out: &mut Vec<u8>,
    ) -> &'v [u8] {
        let operation = opcode.operation();
        let (reads, with_key) = match operation {
            Some(BinaryOp::Get { with_key } | BinaryOp::GetAndTouch { with_key }) => {
                (true, with_key)
            }
            _ => (false, false),
        };
        let key = if with_key { self.key } else { &[] };
        let number: [u8; 8];
        let response = match answer {
            KeyReply::Hit(item) => {
                let flags = item.flags.to_be_bytes();
                let cas = cas_for_client(item.cas.unwrap_or(0), self.epoch);
                let value = if reads { item.value } else { &[] };
                BinaryResponse { status: status::OK, cas, extras: &flags, key, value }
                    .write_head(opcode, opaque, out);
                return value;
            }
            KeyReply::Failed(refusal) if !reads => {
                refuse(self.style, refusal, out);
                return &[];
            }
            KeyReply::Status(reply) if reply.outcome != NodeOutcome::Done => {
                BinaryResponse::error(failure_status(reply, operation), reply.line)
            }
            _ if opcode.is_quiet() => return &[],
            KeyReply::Status(reply) => {
                let cas = reply.flag(b'c');
                let counted = reply.value.and_then(|value| digits(value.trim_ascii()));
                number = counted.unwrap_or(0).to_be_bytes();
                let value: &[u8] = if counted.is_some() { &number } else { &[] };
                let cas = cas_for_client(cas.unwrap_or(0), self.epoch);
                BinaryResponse { cas, value, ..BinaryResponse::default() }
            }
            _ if with_key => {
                BinaryResponse { status: status::NOT_FOUND, key, ..BinaryResponse::default() }
            }
            _ => BinaryResponse::error(status::NOT_FOUND, &[]),
        };
        response.write(opcode, opaque, out);
        &[]
    }
}

fn failure_status(reply: &StatusLine<'_>, operation: Option<BinaryOp>) -> u16 {
    use NodeOutcome::*;
    let says = |words: &[u8]| memchr::memmem::find(reply.line, words).is_some();
    match (reply.outcome, operation) {
        (Exists, _) | (NotStored, Some(BinaryOp::Store(StoreMode::Add))) => status::EXISTS,
        (NotFound, _) | (NotStored, Some(BinaryOp::Store(StoreMode::Replace))) => status::NOT_FOUND,
        (NotStored, _) => status::NOT_STORED,
        _ if says(b"too large") => status::TOO_LARGE,
        _ if says(b"non-numeric") => status::NOT_A_NUMBER,
        _ if says(b"memory") => status::OUT_OF_MEMORY,
        _ => status::TEMPORARY_FAILURE,
    }
}

/// Appends an error. A line of keys gets it once, and `noreply` not at all.
pub fn refuse(style: Style, refusal: &Refusal, out: &mut Vec<u8>) {
    match style {
        Style::Line { noreply: true } | Style::Value { last: false, .. } => {}
        Style::Binary { opcode, opaque } => {
            let words = refusal.line.split_once(' ').map_or(refusal.line, |(_, words)| words);
            BinaryResponse::error(refusal.status, words.as_bytes()).write(opcode, opaque, out);
        }
        _ => _ = out.put(refusal.line.as_bytes()).end_line(),
    }
}

/// Appends a success: `line` in the text protocol, and a packet with `value` in the binary one.
pub fn succeed(style: Style, line: &str, value: &str, out: &mut Vec<u8>) {
    match style {
        Style::Line { noreply: true } => {}
        Style::Binary { opcode, .. } if opcode.is_quiet() => {}
        Style::Binary { opcode, opaque } => {
            BinaryResponse { value: value.as_bytes(), ..BinaryResponse::default() }
                .write(opcode, opaque, out);
        }
        _ => _ = out.put(line.as_bytes()).end_line(),
    }
}

/// Appends the reply to `version`.
pub fn version(style: Style, out: &mut Vec<u8>) {
    if style == Style::LINE {
        out.put(b"VERSION ");
    }
    succeed(style, VERSION, VERSION, out);
}

/// Appends the reply to `stats`.
pub fn stats(style: Style, rows: &[(&str, String)], out: &mut Vec<u8>) {
    for (name, value) in rows {
        let (key, value) = (name.as_bytes(), value.as_bytes());
        if let Style::Binary { opcode, opaque } = style {
            BinaryResponse { key, value, ..BinaryResponse::default() }.write(opcode, opaque, out);
        } else {
            out.put(b"STAT ").put(key).put(b" ").put(value).end_line();
        }
    }
    succeed(style, "END", "", out);
}

/// Appends a line of the reply to `stats cachedump`. As in memcached, a key that a text command
/// cannot name is left out. `expires` is a Unix time, or 0 for never.
pub fn dumped_item(key: &[u8], value_bytes: u32, expires: u32, out: &mut Vec<u8>) {
    if !key.is_empty() && !key.iter().copied().any(is_unsafe) {
        out.put(b"ITEM ").put(key).put(b" [").put_number(value_bytes);
        out.put(b" b; ").put_number(expires).put(b" s]").end_line();
    }
}

/// Appends the reply to ElastiCache's `config get cluster`.
pub fn cluster_config(listing: &[u8], out: &mut Vec<u8>) {
    out.put(b"CONFIG cluster 0 ").put_number(listing.len()).end_line();
    out.put(listing).end_line().put(b"END\r\n");
}

impl<'a> KeyReply<'a> {
    /// Empty if it has none.
    #[inline]
    pub fn value(&self) -> &'a [u8] {
        match self {
            Self::Hit(item) => item.value,
            Self::Status(status) => status.value.unwrap_or_default(),
            _ => &[],
        }
    }

    /// A hit on a value that comes from no node.
    pub fn local_hit(value: &'a [u8]) -> Self {
        Self::Hit(NodeItem { key: &[], flags: 0, cas: Some(0), value, after_key: &[] })
    }

    /// The item's whole size, and the seconds that it has left if it expires, from an `me`.
    pub fn inspected_item(&self) -> Option<(u32, Option<u32>)> {
        let Self::Status(status) = self else { return None };
        let field =
            |name: &[u8]| Words(status.line).skip(2).find_map(|word| word.strip_prefix(name));
        let size = digits(field(b"size=").filter(|_| status.outcome == NodeOutcome::Done)?)?;
        // -1 is never. Some versions, 1.6.18 among them, negate the seconds.
        let left: Option<i32> = field(b"exp=").and_then(signed).filter(|left| *left != -1);
        Some((size.try_into().ok()?, left.map(i32::unsigned_abs)))
    }
}
