//! Speaks to an old server in the classic commands of memcached 1.4, whatever Memdeck writes, and
//! gives back the replies that a current one would.
//!
//! Those commands cannot tell an item's time to live, or the CAS value that a write gave it, so
//! replies lack the flag `t`, and those of `ms` and `ma` the flag `c`. What they cannot do at all
//! is answered with [`crate::refusal::NODE_TOO_OLD`].
//!
//! No command waits for the reply to another, so the server gets them in the order of their writing.

mod awaited;
mod commands;
mod replies;

use std::collections::VecDeque;

use memchr::memchr;

use self::{
    awaited::AwaitedReply,
    replies::{ReadStop, ReplyReader},
};
use crate::{
    dialect::{ClassicCommands, block_length},
    words::Put,
};

/// With this many commands unanswered, no more are taken.
pub const MAX_AWAITED: usize = 32_768;
/// Twice the longest line that Memdeck writes.
const MAX_COMMAND_LINE: usize = 16 << 10;

/// A command line had no end, or the server sent what no command is answered with. The connection
/// is of no more use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OutOfStep;

/// Translates both directions of one connection, in pieces of any size.
#[derive(Debug)]
pub struct ClassicAdapter {
    server: ClassicCommands,
    /// The start of a command line.
    line: Vec<u8>,
    /// What is still to come of a value and its line ending.
    value_left: usize,
    keeps_value: bool,
    awaited: VecDeque<AwaitedReply>,
    /// The start of a reply, which holds one item at most.
    received: Vec<u8>,
}

impl ClassicAdapter {
    pub fn new(server: ClassicCommands) -> Self {
        let (line, awaited, received) = Default::default();
        Self { server, line, value_left: 0, keeps_value: true, awaited, received }
    }

    /// Appends what the server is to get for `input`, and gives how much of that it took. It stops
    /// at [`MAX_AWAITED`], until [`Self::receive`] has made room.
    pub fn send(&mut self, input: &[u8], out: &mut Vec<u8>) -> Result<usize, OutOfStep> {
        let mut rest: &[u8] = input;
        while !rest.is_empty() {
            let part;
            if self.value_left > 0 {
                (part, rest) = rest.split_at(self.value_left.min(rest.len()));
                self.value_left -= part.len();
                if self.keeps_value {
                    out.put(part);
                }
            } else if self.awaited.len() < MAX_AWAITED {
                (part, rest) = rest.split_at(memchr(b'\n', rest).map_or(rest.len(), |at| at + 1));
                if self.line.len() + part.len() > MAX_COMMAND_LINE {
                    return Err(OutOfStep);
                }
                self.line.put(part);
                if part.ends_with(b"\n") {
                    self.send_line(out);
                }
            } else {
                break;
            }
        }
        Ok(input.len() - rest.len())
    }

    fn send_line(&mut self, out: &mut Vec<u8>) {
        let line: &[u8] = &self.line[..self.line.len() - 1];
        let line: &[u8] = line.strip_suffix(b"\r").unwrap_or(line);
        let awaited: AwaitedReply = commands::translate(line, self.server, out);
        self.value_left = block_length(line);
        self.keeps_value = !matches!(awaited, AwaitedReply::Refusal);
        self.awaited.push_back(awaited);
        self.line.clear();
    }

    /// Takes what the server sent, and appends the replies that this completes.
    pub fn receive(&mut self, input: &[u8], out: &mut Vec<u8>) -> Result<(), OutOfStep> {
        self.received.put(input);
        let mut start: usize = 0;
        while start < self.received.len() {
            let awaited: &AwaitedReply = self.awaited.front().ok_or(OutOfStep)?;
            let mut reader = ReplyReader(&self.received[start..]);
            let is_answered: bool = match reader.translate(awaited, out) {
                Ok(is_answered) => is_answered,
                Err(ReadStop::Incomplete) => break,
                Err(ReadStop::Malformed) => return Err(OutOfStep),
            };
            start = self.received.len() - reader.0.len();
            if is_answered {
                self.awaited.pop_front();
            }
        }
        self.received.drain(..start);
        if self.received.is_empty() {
            self.received.shrink_to(128 << 10);
        }
        Ok(())
    }
}
