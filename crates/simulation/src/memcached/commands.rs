//! Takes commands from a connection's bytes, and runs the classic and the administrative ones.

use super::{
    items::{ItemTable, ModelItem, NOT_A_NUMBER, Precondition, WriteRefusal, argument, write_line},
    meta::MetaCommand,
};

/// An item's header, its CAS value, and the ends of its key and its value.
const ITEM_OVERHEAD: usize = 59;

/// One run of a memcached. A cold restart is a new one.
#[derive(Clone, Debug, PartialEq)]
pub struct MemcachedModel {
    pid: u64,
    /// Unix time.
    started: u64,
    pub(super) items: ItemTable,
}

impl MemcachedModel {
    pub fn new(pid: u64, started: u64) -> Self {
        Self { pid, started, items: ItemTable::default() }
    }

    /// As the run that takes over its memory file: with its items, its CAS counter and its start time.
    pub fn resume(&mut self, pid: u64) {
        self.pid = pid;
    }

    /// Runs the first command in `input` at the Unix time `now`, and gives its length. None until
    /// all of it has arrived.
    ///
    /// # Panics
    /// For a command that the model does not know, as any answer would be a guess.
    pub fn execute(&mut self, input: &[u8], now: u64, out: &mut Vec<u8>) -> Option<usize> {
        let line: &[u8] = &input[..=input.iter().position(|byte| *byte == b'\n')?];
        let words: Vec<&[u8]> = line.trim_ascii_end().split(|byte| *byte == b' ').collect();
        let length: Option<usize> = match words[..] {
            [b"ms", _, length, ..] | [b"set" | b"add" | b"cas", _, _, _, length, ..] => {
                Some(argument(length))
            }
            _ => None,
        };
        let block: &[u8] = input[line.len()..].get(..length.map_or(0, |length| length + 2))?;
        let value: &[u8] = &block[..length.unwrap_or(0)];
        match words[..] {
            [b"ms", key, _, ref flags @ ..] | [b"mg" | b"md" | b"ma", key, ref flags @ ..] => {
                MetaCommand { verb: line[1], key, flags, value }.run(&mut self.items, now, out);
            }
            [b"me", key] => self.inspect(key, now, out),
            [b"mn"] => write_line(&[b"MN"], out),
            [b"get" | b"gets", ref keys @ ..] => self.get(keys, words[0] == b"gets", now, out),
            [b"stats"] => self.stats(now, out),
            [b"lru_crawler", b"metadump", b"hash"] => self.dump(now, out),
            _ => write_line(&[&self.write(&words, value, now)], out),
        }
        Some(line.len() + block.len())
    }

    fn get(&self, keys: &[&[u8]], with_cas: bool, now: u64, out: &mut Vec<u8>) {
        for key in keys {
            if let Some(ModelItem { value, flags, cas, .. }) = self.items.get(key, now) {
                let cas: String = if with_cas { format!(" {cas}") } else { String::new() };
                let numbers: String = format!(" {flags} {}{cas}\r\n", value.len());
                write_line(&[b"VALUE ", key, numbers.as_bytes(), value], out);
            }
        }
        write_line(&[b"END"], out);
    }

    fn write(&mut self, words: &[&[u8]], value: &[u8], now: u64) -> Vec<u8> {
        let outcome: Result<Vec<u8>, WriteRefusal> = match *words {
            [verb @ (b"set" | b"add" | b"cas"), key, flags, expiry, _, ref cas @ ..] => {
                let needs: Precondition = match (verb, cas) {
                    (b"cas", [cas]) => Precondition::Cas(argument(cas)),
                    (b"add", _) => Precondition::Absent,
                    _ => Precondition::Any,
                };
                let item = ModelItem::new(value, argument(flags), argument(expiry), now);
                self.items.store(key, item, needs, now).map(|_| "STORED".into())
            }
            [b"delete", key] => {
                self.items.delete(key, Precondition::Any, now).map(|()| "DELETED".into())
            }
            [b"incr", key, by] => self.items.increment(key, argument(by), now).map(|it| it.value),
            _ => panic!("the model does not know {}", words.join(&b' ').escape_ascii()),
        };
        outcome.unwrap_or_else(|refusal| match refusal {
            WriteRefusal::NotStored => "NOT_STORED".into(),
            WriteRefusal::Exists => "EXISTS".into(),
            WriteRefusal::NotFound => "NOT_FOUND".into(),
            WriteRefusal::NotANumber => NOT_A_NUMBER.into(),
        })
    }

    /// Gateways measure items with it, for their buckets' quotas.
    fn inspect(&self, key: &[u8], now: u64, out: &mut Vec<u8>) {
        let Some(ModelItem { value, flags, cas, expires }) = self.items.get(key, now) else {
            return write_line(&[b"EN"], out);
        };
        let size: usize = ITEM_OVERHEAD + key.len() + value.len() + if *flags == 0 { 0 } else { 4 };
        let left: i64 = expires.map_or(-1, |at| now.cast_signed() - at.cast_signed());
        write_line(&[b"ME ", key, format!(" exp={left} cas={cas} size={size}").as_bytes()], out);
    }

    /// Only what tells one run of a node from the next, and which commands it takes.
    fn stats(&self, now: u64, out: &mut Vec<u8>) {
        let (pid, uptime) = (self.pid, now - self.started);
        let lines: String =
            format!("STAT pid {pid}\r\nSTAT uptime {uptime}\r\nSTAT time {now}\r\n");
        write_line(&[lines.as_bytes(), b"STAT version 1.6.18\r\nEND"], out);
    }

    fn dump(&self, now: u64, out: &mut Vec<u8>) {
        for (key, ModelItem { cas, expires, .. }) in self.items.all(now) {
            out.extend_from_slice(b"key=");
            for &byte in key {
                match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
                    true => out.push(byte),
                    false => out.extend(format!("%{byte:02X}").bytes()),
                }
            }
            let expires: i64 = expires.map_or(-1, u64::cast_signed);
            out.extend(format!(" exp={expires} cas={cas}\n").bytes());
        }
        write_line(&[b"END"], out);
    }
}
