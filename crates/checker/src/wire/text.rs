//! The checker's calls in the classic and the meta commands.

use std::io::{self, BufRead, Read, Write};

use super::{Input, Reply, Request, item, read_bytes, value_of};
use crate::record::{Answer, Command};

const MAX_LINE: u64 = 1024;

pub fn log_in(input: &mut Input, bucket: &str, secret: &str) -> io::Result<bool> {
    let login: String = format!("{bucket} {secret}");
    let request: String = format!("set auth 0 0 {}\r\n{login}\r\n", login.len());
    input.get_mut().write_all(request.as_bytes())?;
    Ok(read_line(input)? == "STORED")
}

pub fn write_classic(
    &Request { key, command, cas }: &Request,
    out: &mut Vec<u8>,
) -> io::Result<()> {
    let (verb, value) = match command {
        Command::Get if cas.is_some() => return write!(out, "gets {key}\r\n"),
        Command::Get => return write!(out, "get {key}\r\n"),
        Command::Delete => return write!(out, "delete {key}\r\n"),
        Command::Incr => return write!(out, "incr {key} 1\r\n"),
        Command::Set(value) => ("set", value),
        Command::Add(value) => ("add", value),
        Command::Cas { new, .. } => ("cas", new),
    };
    let (flags, bytes) = item(key, value);
    write!(out, "{verb} {key} {flags} 0 {}", bytes.len())?;
    cas.map_or(Ok(()), |cas| write!(out, " {cas}"))?;
    write_data(&bytes, out)
}

pub fn write_meta(&Request { key, command, cas }: &Request, out: &mut Vec<u8>) -> io::Result<()> {
    let (mode, value) = match command {
        Command::Get if cas.is_some() => return write!(out, "mg {key} v k f c\r\n"),
        Command::Get => return write!(out, "mg {key} v k f\r\n"),
        Command::Delete => return write!(out, "md {key}\r\n"),
        Command::Incr => return write!(out, "ma {key} v\r\n"),
        Command::Set(value) | Command::Cas { new: value, .. } => ("", value),
        Command::Add(value) => (" ME", value),
    };
    let (flags, bytes) = item(key, value);
    write!(out, "ms {key} {} F{flags}{mode}", bytes.len())?;
    cas.map_or(Ok(()), |cas| write!(out, " C{cas}"))?;
    write_data(&bytes, out)
}

fn write_data(bytes: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
    [b"\r\n", bytes, b"\r\n"].iter().try_for_each(|part| out.write_all(part))
}

pub fn read_classic(request: &Request, input: &mut Input) -> io::Result<Reply> {
    let line: String = read_line(input)?;
    let words: Vec<&str> = line.split(' ').collect();
    let answer: Option<Answer> = match (request.command, &words[..]) {
        (_, ["SERVER_ERROR", ..]) => Some(Answer::Failed(line.clone())),
        (Command::Get, ["END"]) => Some(Answer::Absent),
        (Command::Get, ["VALUE", key, flags, length, rest @ ..]) => {
            let bytes: Option<Vec<u8>> = read_data(input, length)?;
            if let (Some(bytes), Ok(flags)) = (bytes, flags.parse())
                && read_line(input)? == "END"
            {
                let cas: Option<u64> = rest.first().and_then(|cas| cas.parse().ok());
                return Ok(Reply {
                    answer: value_of(request.key, key.as_bytes(), flags, &bytes),
                    cas,
                });
            }
            None
        }
        (Command::Set(_) | Command::Add(_) | Command::Cas { .. }, ["STORED"])
        | (Command::Delete, ["DELETED"]) => Some(Answer::Done),
        (Command::Add(_), ["NOT_STORED"]) | (Command::Cas { .. }, ["EXISTS"]) => {
            Some(Answer::Refused)
        }
        (Command::Cas { .. } | Command::Delete | Command::Incr, ["NOT_FOUND"]) => {
            Some(Answer::Absent)
        }
        (Command::Incr, [count]) => count.parse().ok().map(Answer::Value),
        _ => None,
    };
    Ok(answer.unwrap_or(Answer::Garbled(line)).into())
}

pub fn read_meta(request: &Request, input: &mut Input) -> io::Result<Reply> {
    let line: String = read_line(input)?;
    let words: Vec<&str> = line.split(' ').collect();
    let answer: Option<Answer> = match (request.command, &words[..]) {
        (_, ["SERVER_ERROR", ..]) => Some(Answer::Failed(line.clone())),
        (Command::Get, ["EN", ..]) => Some(Answer::Absent),
        (Command::Get, ["VA", length, returned @ ..]) => {
            let flag = |name: char| returned.iter().find_map(|word| word.strip_prefix(name));
            let flags: Option<u32> = flag('f').and_then(|flags| flags.parse().ok());
            if let (Some(bytes), Some(key), Some(flags)) =
                (read_data(input, length)?, flag('k'), flags)
            {
                let cas: Option<u64> = flag('c').and_then(|cas| cas.parse().ok());
                return Ok(Reply {
                    answer: value_of(request.key, key.as_bytes(), flags, &bytes),
                    cas,
                });
            }
            None
        }
        (Command::Set(_) | Command::Add(_) | Command::Cas { .. } | Command::Delete, ["HD"]) => {
            Some(Answer::Done)
        }
        (Command::Add(_), ["NS"]) | (Command::Cas { .. }, ["EX"]) => Some(Answer::Refused),
        (Command::Cas { .. } | Command::Delete | Command::Incr, ["NF"]) => Some(Answer::Absent),
        (Command::Incr, ["VA", length]) => read_data(input, length)?
            .and_then(|digits| String::from_utf8(digits).ok()?.parse().ok())
            .map(Answer::Value),
        _ => None,
    };
    Ok(answer.unwrap_or(Answer::Garbled(line)).into())
}

/// None if `length` is no number, or no line end follows that many bytes.
fn read_data(input: &mut Input, length: &str) -> io::Result<Option<Vec<u8>>> {
    let Ok(length) = length.parse() else { return Ok(None) };
    let bytes: Vec<u8> = read_bytes(input, length)?;
    Ok(read_line(input)?.is_empty().then_some(bytes))
}

fn read_line(input: &mut Input) -> io::Result<String> {
    let mut line: Vec<u8> = Vec::new();
    input.take(MAX_LINE).read_until(b'\n', &mut line)?;
    let line: &[u8] = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok(String::from_utf8_lossy(line).into_owned())
}
