//! The meta commands that the library sends, and what their replies mean to it. Each has exactly one.

use std::{
    io::{self, Write},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bytes::{Bytes, BytesMut};
use memdeck_protocol::{
    limits::MAX_RELATIVE_TIME,
    node::{self, NodeOutcome},
    refusal::{COPY_FAILED, NODE_FAILED},
};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::{Error, Result};

/// The client flags of every item that the library writes: "MD" and the format's number.
pub const FLAGS: u32 = 0x4D44_0001;
const MAX_LINE: usize = 2048;
/// The largest value, stored or unpacked.
pub const MAX_VALUE: usize = 64 << 20;
const READ_SIZE: usize = 32 << 10;

/// When a store is carried out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StoreCondition {
    Always,
    Absent,
    /// The item still has this CAS value.
    Unchanged(u64),
}

/// Commands that travel together, in one round trip.
#[derive(Default)]
pub struct CommandBatch {
    pub bytes: Vec<u8>,
    pub count: usize,
    /// Whether it would do harm to carry it out twice. A second delete costs a miss at most.
    pub only_once: bool,
}

impl CommandBatch {
    fn line(&mut self, line: std::fmt::Arguments<'_>) {
        self.count += 1;
        // Writing to a vector does not fail.
        write!(self.bytes, "{line}\r\n").ok();
    }

    /// Asking for the CAS value also makes the key's primary answer.
    pub fn get(&mut self, key: &str) {
        self.count += 1;
        self.bytes.reserve(256);
        for part in ["mg ", key, " v c f t\r\n"] {
            self.bytes.extend_from_slice(part.as_bytes());
        }
    }

    /// A get that leaves the value out.
    pub fn peek(&mut self, key: &str) {
        self.line(format_args!("mg {key} c t"));
    }

    pub fn store(&mut self, key: &str, value: &[u8], ttl: Duration, condition: StoreCondition) {
        let condition = match condition {
            StoreCondition::Always => String::new(),
            StoreCondition::Absent => " ME".to_owned(),
            StoreCondition::Unchanged(cas) => format!(" C{cas}"),
        };
        self.line(format_args!("ms {key} {} c F{FLAGS} T{}{condition}", value.len(), expiry(ttl)));
        self.bytes.extend_from_slice(value);
        self.bytes.extend_from_slice(b"\r\n");
        self.only_once = true;
    }

    pub fn delete(&mut self, key: &str, cas: Option<u64>) {
        match cas {
            Some(cas) => self.line(format_args!("md {key} C{cas}")),
            None => self.line(format_args!("md {key}")),
        }
    }

    pub fn count_name(&mut self, name: &str, [local_hits, hits, misses, load_us]: [u64; 4]) {
        self.line(format_args!("cached {name} {local_hits} {hits} {misses} {load_us}"));
        self.only_once = true;
    }
}

/// A time to live as memcached writes it, where 0 is for ever and -1 is past.
fn expiry(ttl: Duration) -> i64 {
    let seconds = ttl.as_secs().saturating_add(u64::from(ttl.subsec_nanos() > 0));
    match seconds {
        0 => -1,
        _ if seconds <= MAX_RELATIVE_TIME as u64 => seconds as i64,
        _ => {
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            i32::try_from(now.as_secs().saturating_add(seconds)).unwrap_or(0).into()
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum MetaReply {
    Found(RawItem),
    /// With what it tells of the item, which is never the data.
    Done(RawItem),
    /// The key is missing, or the condition does not hold.
    NotDone,
    Failed(Error),
}

#[derive(Debug, PartialEq)]
pub struct RawItem {
    pub cas: u64,
    pub flags: u32,
    /// [`Duration::MAX`] is for ever.
    pub ttl: Duration,
    pub data: Bytes,
}

impl MetaReply {
    pub fn item(self) -> Result<Option<RawItem>> {
        match self {
            Self::Found(item) => Ok(Some(item)),
            Self::Done(_) | Self::NotDone => Ok(None),
            Self::Failed(error) => Err(error),
        }
    }

    pub fn done(self) -> Result<Option<RawItem>> {
        match self {
            Self::Done(item) => Ok(Some(item)),
            Self::Found(_) | Self::NotDone => Ok(None),
            Self::Failed(error) => Err(error),
        }
    }
}

/// The words of an error line, if it is one.
pub fn error_text(line: &[u8]) -> Option<String> {
    let line = String::from_utf8_lossy(line);
    let (kind, text) = line.split_once(' ').unwrap_or((&line, "it does not know the command"));
    matches!(kind, "ERROR" | "CLIENT_ERROR" | "SERVER_ERROR")
        .then(|| text.chars().filter(|c| !c.is_control()).take(200).collect())
}

pub fn garbled() -> io::Error {
    io::Error::other("it sent something that is no reply")
}

/// Reads more into `buffer`. The stream's end is an error.
pub async fn fill(stream: &mut (impl AsyncRead + Unpin), buffer: &mut BytesMut) -> io::Result<()> {
    if buffer.capacity() - buffer.len() < READ_SIZE / 8 {
        buffer.reserve(READ_SIZE);
    }
    match stream.read_buf(buffer).await? {
        0 => Err(io::Error::other("it closed the connection")),
        _ => Ok(()),
    }
}

/// Reads until `take` finds all that it wants in `buffer`.
pub async fn read<T>(
    stream: &mut (impl AsyncRead + Unpin),
    buffer: &mut BytesMut,
    take: impl Fn(&mut BytesMut) -> io::Result<Option<T>>,
) -> io::Result<T> {
    loop {
        match take(buffer)? {
            Some(taken) => return Ok(taken),
            None => fill(stream, buffer).await?,
        }
    }
}

/// The next line, without its ending.
pub fn take_line(buffer: &mut BytesMut) -> io::Result<Option<BytesMut>> {
    let Some(end) = buffer.iter().take(MAX_LINE).position(|byte| *byte == b'\n') else {
        return if buffer.len() < MAX_LINE { Ok(None) } else { Err(garbled()) };
    };
    let mut line = buffer.split_to(end + 1);
    line.truncate(line.trim_ascii_end().len());
    Ok(Some(line))
}

/// None until `buffer` begins with a whole reply.
pub fn take_reply(buffer: &mut BytesMut) -> io::Result<Option<MetaReply>> {
    let (status, length) = match node::read_reply(buffer) {
        Ok(Some((node::NodeReply::Status(status), length)))
            if status.outcome != NodeOutcome::Error =>
        {
            (status, length)
        }
        Ok(None) if buffer.len() < MAX_LINE + MAX_VALUE => return Ok(None),
        _ => return take_line(buffer)?.map(|line| failure(&line).ok_or_else(garbled)).transpose(),
    };
    let (cas, flags) = (status.flag(b'c').unwrap_or(0), status.flag(b'f').unwrap_or(0) as u32);
    let ttl = status.flag(b't').map_or(Duration::MAX, Duration::from_secs);
    let (is_done, size) = (status.outcome == NodeOutcome::Done, status.value.map(<[u8]>::len));
    let whole: Bytes = buffer.split_to(length).freeze();
    let data = whole.slice(length - 2 - size.unwrap_or(0)..length - 2);
    Ok(Some(match size {
        Some(_) => MetaReply::Found(RawItem { cas, flags, ttl, data }),
        None if is_done => MetaReply::Done(RawItem { cas, flags, ttl, data }),
        None => MetaReply::NotDone,
    }))
}

fn failure(line: &[u8]) -> Option<MetaReply> {
    // A gateway says these two of writes that a node may have applied.
    let is_uncertain = [NODE_FAILED, COPY_FAILED].iter().any(|it| it.line.as_bytes() == line);
    error_text(line)
        .map(if is_uncertain { Error::Uncertain } else { Error::Refused })
        .map(MetaReply::Failed)
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use proptest::prelude::*;

    use super::*;

    fn read(first: &[u8], second: &[u8]) -> Option<MetaReply> {
        super::read(&mut first.chain(second), &mut BytesMut::new(), take_reply).now_or_never()?.ok()
    }

    #[test]
    fn times_to_live_are_written_as_memcached_reads_them() {
        let written = [Duration::ZERO, Duration::from_millis(1001), Duration::MAX].map(expiry);
        assert_eq!(written, [-1, 2, 0]);
        assert!(expiry(Duration::from_secs(MAX_RELATIVE_TIME as u64 + 1)) > 1_700_000_000);
    }

    #[test]
    fn an_error_is_a_refusal_unless_a_node_may_have_applied_the_write() {
        for (line, error) in [
            ("ERROR", Error::Refused("it does not know the command".into())),
            ("CLIENT_ERROR bad data chunk", Error::Refused("bad data chunk".into())),
            (NODE_FAILED.line, Error::Uncertain("the key's node is not answering".into())),
        ] {
            assert_eq!(read(line.as_bytes(), b"\r\n"), Some(MetaReply::Failed(error)));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_value_is_read_whole_or_not_at_all(data: Vec<u8>, cut: prop::sample::Index) {
            let bytes = [format!("VA {} c7 f3 t-1\r\n", data.len()).as_bytes(), &data, b"\r\n"].concat();
            let (first, second) = bytes.split_at(cut.index(bytes.len()));
            let item = RawItem { cas: 7, flags: 3, ttl: Duration::MAX, data: data.into() };
            assert_eq!(read(first, second), Some(MetaReply::Found(item)));
            assert_eq!(read(first, &[]), None);
        }

        #[test]
        fn a_line_without_its_value_is_no_hit(line in "(VA|HD|ERROR)?[ 0-9cfté-]{0,24}\r?\n") {
            assert!(!matches!(read(line.as_bytes(), &[]), Some(MetaReply::Found(_))));
        }
    }
}
