//! Reads an old server's replies, and writes those of a current one.

use memchr::memchr;

use super::awaited::{AwaitedReply, ReplyFlags, SeparateTouch};
use crate::{
    node::{MAX_REPLY_LINE, data_block},
    refusal::NODE_TOO_OLD,
    words::{Put, Words, digits, signed},
};

/// Why reading stops short.
pub(super) enum ReadStop {
    Incomplete,
    Malformed,
}

struct ClassicItem<'a> {
    key: &'a [u8],
    flags: u32,
    cas: Option<u64>,
    value: &'a [u8],
}

/// What has been received, and is not read yet.
pub(super) struct ReplyReader<'a>(pub &'a [u8]);

impl<'a> ReplyReader<'a> {
    /// Appends the reply, or the next item of it, and says whether that was all of it. Until enough
    /// has arrived, nothing is appended.
    pub fn translate(
        &mut self,
        awaited: &AwaitedReply,
        out: &mut Vec<u8>,
    ) -> Result<bool, ReadStop> {
        match awaited {
            AwaitedReply::Refusal | AwaitedReply::Noop => {
                let line: &[u8] = self.line()?;
                if !line.starts_with(b"VERSION") && !is_error(line) {
                    return Err(ReadStop::Malformed);
                }
                let is_noop = matches!(awaited, AwaitedReply::Noop);
                out.put(if is_noop { b"MN" } else { NODE_TOO_OLD.line.as_bytes() }).end_line();
            }
            AwaitedReply::Items if self.0.starts_with(b"VALUE ") => {
                put_item(&self.item()?, out);
                return Ok(false);
            }
            AwaitedReply::Line | AwaitedReply::Items => _ = out.put(self.line()?).end_line(),
            AwaitedReply::Read(touch, flags) => self.read(*touch, flags.as_ref(), out)?,
            AwaitedReply::Write(flags) => match self.line()? {
                b"STORED" | b"DELETED" if flags.quiet => {}
                b"STORED" | b"DELETED" => put_flags(flags, None, out.put(b"HD")),
                line => put_failure(line, flags, out)?,
            },
            AwaitedReply::Count { initial, flags } => self.count(*initial, flags, out)?,
        }
        Ok(true)
    }

    fn read(
        &mut self,
        touch: SeparateTouch,
        flags: Option<&ReplyFlags>,
        out: &mut Vec<u8>,
    ) -> Result<(), ReadStop> {
        let before: Option<&[u8]> = self.line_if(touch == SeparateTouch::Before)?;
        let item = self.0.starts_with(b"VALUE ").then(|| self.item()).transpose()?;
        let end: &[u8] = self.line()?;
        let after: Option<&[u8]> = self.line_if(touch == SeparateTouch::After)?;
        let error = [before, Some(end), after].into_iter().flatten().find(|line| is_error(line));
        if end != b"END" && !is_error(end) {
            return Err(ReadStop::Malformed);
        }
        // An item that was stored between the two commands has not been touched.
        let item = item.filter(|_| error.is_none() && before.is_none_or(|it| it == b"TOUCHED"));
        match (flags, item, error) {
            // `gats` has no error for a reply, and a read that fails is a miss.
            (None, item, _) => {
                item.inspect(|item| put_item(item, out));
                out.put(b"END\r\n");
            }
            (Some(_), _, Some(error)) => _ = out.put(error).end_line(),
            (Some(flags), None, None) if flags.quiet => {}
            (Some(flags), None, None) => put_flags(flags, None, out.put(b"EN")),
            (Some(flags), Some(item), None) => put_value(item.value, flags, Some(&item), out),
        }
        Ok(())
    }

    fn count(
        &mut self,
        initial: Option<u64>,
        flags: &ReplyFlags,
        out: &mut Vec<u8>,
    ) -> Result<(), ReadStop> {
        let counted: &[u8] = self.line()?;
        match (initial, self.line_if(initial.is_some())?) {
            // Even if it counted first: then the item was deleted between the two commands.
            (Some(initial), Some(b"STORED")) => {
                put_value(itoa::Buffer::new().format(initial).as_bytes(), flags, None, out);
            }
            _ if digits(counted).is_some() && flags.quiet => {}
            _ if digits(counted).is_some() => put_value(counted, flags, None, out),
            (_, Some(added)) if counted == b"NOT_FOUND" => put_failure(added, flags, out)?,
            _ => put_failure(counted, flags, out)?,
        }
        Ok(())
    }

    /// Without its ending. The `ERROR` of a command that the server lacks reads as [`NODE_TOO_OLD`].
    fn line(&mut self) -> Result<&'a [u8], ReadStop> {
        let input: &'a [u8] = self.0;
        let Some(end) = memchr(b'\n', &input[..input.len().min(MAX_REPLY_LINE)]) else {
            let is_short: bool = input.len() < MAX_REPLY_LINE;
            return Err(if is_short { ReadStop::Incomplete } else { ReadStop::Malformed });
        };
        self.0 = &input[end + 1..];
        let line: &[u8] = input[..end].strip_suffix(b"\r").ok_or(ReadStop::Malformed)?;
        Ok(if line == b"ERROR" { NODE_TOO_OLD.line.as_bytes() } else { line })
    }

    fn line_if(&mut self, is_due: bool) -> Result<Option<&'a [u8]>, ReadStop> {
        is_due.then(|| self.line()).transpose()
    }

    fn item(&mut self) -> Result<ClassicItem<'a>, ReadStop> {
        let mut words = Words(self.line()?).skip(1);
        // Before 1.4.27, flags from 2^31 up come back negative.
        let (Some(key), Some(flags)) = (words.next(), words.next().and_then(signed)) else {
            return Err(ReadStop::Malformed);
        };
        let block = data_block(self.0, 0, words.next().and_then(digits));
        let (value, end) = block.map_err(|_| ReadStop::Malformed)?.ok_or(ReadStop::Incomplete)?;
        self.0 = &self.0[end..];
        let cas = words.next().map(|cas| digits(cas).ok_or(ReadStop::Malformed)).transpose()?;
        Ok(ClassicItem { key, flags: flags.cast_unsigned(), cas, value })
    }
}

fn is_error(line: &[u8]) -> bool {
    line.starts_with(b"SERVER_ERROR") || line.starts_with(b"CLIENT_ERROR")
}

fn put_item(item: &ClassicItem<'_>, out: &mut Vec<u8>) {
    out.put(b"VALUE ").put(item.key).put(b" ").put_number(item.flags);
    out.put(b" ").put_number(item.value.len());
    if let Some(cas) = item.cas {
        out.put(b" ").put_number(cas);
    }
    out.end_line().put(item.value).end_line();
}

fn put_value(value: &[u8], flags: &ReplyFlags, item: Option<&ClassicItem<'_>>, out: &mut Vec<u8>) {
    if flags.value {
        put_flags(flags, item, out.put(b"VA ").put_number(value.len()));
        out.put(value).end_line();
    } else {
        put_flags(flags, item, out.put(b"HD"));
    }
}

fn put_failure(line: &[u8], flags: &ReplyFlags, out: &mut Vec<u8>) -> Result<(), ReadStop> {
    match line {
        b"NOT_STORED" => put_flags(flags, None, out.put(b"NS")),
        b"EXISTS" => put_flags(flags, None, out.put(b"EX")),
        b"NOT_FOUND" => put_flags(flags, None, out.put(b"NF")),
        _ if is_error(line) => _ = out.put(line).end_line(),
        _ => return Err(ReadStop::Malformed),
    }
    Ok(())
}

/// Ends a line with those of the flags that are known.
fn put_flags(flags: &ReplyFlags, item: Option<&ClassicItem<'_>>, out: &mut Vec<u8>) {
    for word in Words(&flags.returned) {
        let number: Option<u64> = match word {
            b"f" => item.map(|item| item.flags.into()),
            b"c" => item.and_then(|item| item.cas),
            b"s" => item.map(|item| item.value.len() as u64),
            _ => {
                out.put(b" ").put(word);
                continue;
            }
        };
        if let Some(number) = number {
            out.put(b" ").put(word).put_number(number);
        }
    }
    out.end_line();
}
