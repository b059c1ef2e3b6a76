//! The checker's calls in the classic and the meta commands.

use std::io::{self, BufRead, Read, Write};

use super::item::{OpReply, OpRequest, item, read_bytes, value_of};
use crate::record::{
    Op,
    OpResult::{self, Absent, Done, Failed, Garbled, Refused, Value},
};

const MAX_LINE: u64 = 1024;

pub fn login(bucket: &str, secret: &str) -> Vec<u8> {
    let login: String = format!("{bucket} {secret}");
    format!("set auth 0 0 {}\r\n{login}\r\n", login.len()).into_bytes()
}

pub fn read_login(input: &mut impl BufRead) -> io::Result<bool> {
    Ok(read_line(input)? == "STORED")
}

pub fn write_classic(request: &OpRequest, out: &mut Vec<u8>) -> io::Result<()> {
    let OpRequest { key, command, cas } = *request;
    let (verb, value) = match command {
        Op::Get if cas.is_some() => return write!(out, "gets {key}\r\n"),
        Op::Get => return write!(out, "get {key}\r\n"),
        Op::Delete => return write!(out, "delete {key}\r\n"),
        Op::Incr => return write!(out, "incr {key} 1\r\n"),
        Op::Set(value) => ("set", value),
        Op::Add(value) => ("add", value),
        Op::Cas { new, .. } => ("cas", new),
    };
    let (flags, bytes) = item(key, value);
    write!(out, "{verb} {key} {flags} 0 {}", bytes.len())?;
    cas.map_or(Ok(()), |cas| write!(out, " {cas}"))?;
    write_data(&bytes, out)
}

pub fn write_meta(request: &OpRequest, out: &mut Vec<u8>) -> io::Result<()> {
    let OpRequest { key, command, cas } = *request;
    let (mode, value) = match command {
        Op::Get if cas.is_some() => return write!(out, "mg {key} v k f c\r\n"),
        Op::Get => return write!(out, "mg {key} v k f\r\n"),
        Op::Delete => return write!(out, "md {key}\r\n"),
        Op::Incr => return write!(out, "ma {key} v\r\n"),
        Op::Set(value) | Op::Cas { new: value, .. } => ("", value),
        Op::Add(value) => (" ME", value),
    };
    let (flags, bytes) = item(key, value);
    write!(out, "ms {key} {} F{flags}{mode}", bytes.len())?;
    cas.map_or(Ok(()), |cas| write!(out, " C{cas}"))?;
    write_data(&bytes, out)
}

fn write_data(bytes: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
    [b"\r\n", bytes, b"\r\n"].iter().try_for_each(|part| out.write_all(part))
}

pub fn read_classic(request: &OpRequest, input: &mut impl BufRead) -> io::Result<OpReply> {
    let line: String = read_line(input)?;
    let words: Vec<&str> = line.split(' ').collect();
    let answer: Option<OpResult> = match (request.command, &words[..]) {
        (_, ["SERVER_ERROR", ..]) => Some(Failed(line.clone())),
        (Op::Get, ["END"]) => Some(Absent),
        (Op::Get, ["VALUE", key, flags, length, rest @ ..]) => {
            let bytes: Option<Vec<u8>> = read_data(input, length)?;
            if let (Some(bytes), Ok(flags)) = (bytes, flags.parse())
                && read_line(input)? == "END"
            {
                let cas: Option<u64> = rest.first().and_then(|cas| cas.parse().ok());
                let answer: OpResult = value_of(request.key, key.as_bytes(), flags, &bytes);
                return Ok(OpReply { answer, cas });
            }
            None
        }
        (Op::Set(_) | Op::Add(_) | Op::Cas { .. }, ["STORED"]) | (Op::Delete, ["DELETED"]) => {
            Some(Done)
        }
        (Op::Add(_), ["NOT_STORED"]) | (Op::Cas { .. }, ["EXISTS"]) => Some(Refused),
        (Op::Cas { .. } | Op::Delete | Op::Incr, ["NOT_FOUND"]) => Some(Absent),
        (Op::Incr, [count]) => count.parse().ok().map(Value),
        _ => None,
    };
    Ok(answer.unwrap_or(Garbled(line)).into())
}

pub fn read_meta(request: &OpRequest, input: &mut impl BufRead) -> io::Result<OpReply> {
    let line: String = read_line(input)?;
    let words: Vec<&str> = line.split(' ').collect();
    let answer: Option<OpResult> = match (request.command, &words[..]) {
        (_, ["SERVER_ERROR", ..]) => Some(Failed(line.clone())),
        (Op::Get, ["EN", ..]) => Some(Absent),
        (Op::Get, ["VA", length, returned @ ..]) => {
            let flag = |name: char| returned.iter().find_map(|word| word.strip_prefix(name));
            let flags: Option<u32> = flag('f').and_then(|flags| flags.parse().ok());
            if let (Some(bytes), Some(key), Some(flags)) =
                (read_data(input, length)?, flag('k'), flags)
            {
                let cas: Option<u64> = flag('c').and_then(|cas| cas.parse().ok());
                let answer: OpResult = value_of(request.key, key.as_bytes(), flags, &bytes);
                return Ok(OpReply { answer, cas });
            }
            None
        }
        (Op::Set(_) | Op::Add(_) | Op::Cas { .. } | Op::Delete, ["HD"]) => Some(Done),
        (Op::Add(_), ["NS"]) | (Op::Cas { .. }, ["EX"]) => Some(Refused),
        (Op::Cas { .. } | Op::Delete | Op::Incr, ["NF"]) => Some(Absent),
        (Op::Incr, ["VA", length]) => read_data(input, length)?
            .and_then(|digits| String::from_utf8(digits).ok()?.parse().ok())
            .map(Value),
        _ => None,
    };
    Ok(answer.unwrap_or(Garbled(line)).into())
}

/// None if `length` is no number, or no line end follows that many bytes.
fn read_data(input: &mut impl BufRead, length: &str) -> io::Result<Option<Vec<u8>>> {
    let Ok(length) = length.parse() else { return Ok(None) };
    let bytes: Vec<u8> = read_bytes(input, length)?;
    Ok(read_line(input)?.is_empty().then_some(bytes))
}

fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line: Vec<u8> = Vec::new();
    input.take(MAX_LINE).read_until(b'\n', &mut line)?;
    let line: &[u8] = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok(String::from_utf8_lossy(line).into_owned())
}
