//! The checker's calls in the binary protocol.

use std::io::{self, BufRead};

use super::item::{OpReply, OpRequest, item, read_bytes, value_of};
use crate::record::{
    Op,
    OpResult::{self, Absent, Done, Failed, Garbled, Refused, Value},
};

const REQUEST: u8 = 0x80;
const RESPONSE: u8 = 0x81;
const HEADER_BYTES: usize = 24;

const SET: u8 = 0x01;
const ADD: u8 = 0x02;
const DELETE: u8 = 0x04;
const INCREMENT: u8 = 0x05;
const GET_WITH_KEY: u8 = 0x0c;
const SASL_AUTH: u8 = 0x21;

const SUCCESS: u64 = 0x00;
const NOT_FOUND: u64 = 0x01;
const EXISTS: u64 = 0x02;
const OUT_OF_MEMORY: u64 = 0x82;
const TEMPORARY_FAILURE: u64 = 0x86;

struct BinaryPacket {
    opcode: u8,
    status: u64,
    cas: u64,
    extras: Vec<u8>,
    key: Vec<u8>,
    value: Vec<u8>,
}

pub fn login(bucket: &str, secret: &str) -> Vec<u8> {
    let (mut bytes, login) = (Vec::new(), format!("\0{bucket}\0{secret}"));
    write_packet(SASL_AUTH, 0, [&[], b"PLAIN", login.as_bytes()], &mut bytes);
    bytes
}

pub fn read_login(input: &mut impl BufRead) -> io::Result<bool> {
    Ok(read_packet(input)?.status == SUCCESS)
}

fn opcode(command: Op) -> u8 {
    match command {
        Op::Get => GET_WITH_KEY,
        Op::Set(_) | Op::Cas { .. } => SET,
        Op::Add(_) => ADD,
        Op::Delete => DELETE,
        Op::Incr => INCREMENT,
    }
}

pub fn write(&OpRequest { key, command, cas }: &OpRequest, out: &mut Vec<u8>) {
    let (extras, value): (Vec<u8>, Vec<u8>) = match command.stores().map(|value| item(key, value)) {
        Some((flags, bytes)) => ([flags.to_be_bytes(), [0; 4]].concat(), bytes),
        // An expiry of all ones keeps a missing counter from being created.
        None if command == Op::Incr => {
            ([&1_u64.to_be_bytes()[..], &[0; 8], &[0xff; 4]].concat(), Vec::new())
        }
        None => (Vec::new(), Vec::new()),
    };
    let cas: u64 = cas.filter(|_| command != Op::Get).unwrap_or(0);
    write_packet(opcode(command), cas, [&extras, key.to_string().as_bytes(), &value], out);
}

fn write_packet(opcode: u8, cas: u64, body @ [extras, key, _]: [&[u8]; 3], out: &mut Vec<u8>) {
    out.extend([REQUEST, opcode]);
    out.extend((key.len() as u16).to_be_bytes());
    out.extend([extras.len() as u8, 0, 0, 0]);
    out.extend(body.iter().map(|part| part.len() as u32).sum::<u32>().to_be_bytes());
    out.extend([0; 4]);
    out.extend(cas.to_be_bytes());
    body.iter().for_each(|part| out.extend_from_slice(part));
}

pub fn read(request: &OpRequest, input: &mut impl BufRead) -> io::Result<OpReply> {
    let BinaryPacket { opcode: echoed, status, cas, extras, key, value } = read_packet(input)?;
    let described = || {
        format!("status {status:#04x} {}", String::from_utf8_lossy(&value[..value.len().min(80)]))
    };
    let answer: OpResult = match (request.command, status) {
        _ if echoed != opcode(request.command) => Garbled(format!("opcode {echoed:#04x}")),
        (_, OUT_OF_MEMORY | TEMPORARY_FAILURE) => Failed(described()),
        (Op::Get, SUCCESS) if extras.len() == 4 => {
            let answer: OpResult = value_of(request.key, &key, number(&extras) as u32, &value);
            return Ok(OpReply { answer, cas: Some(cas) });
        }
        (Op::Incr, SUCCESS) if value.len() == 8 => Value(number(&value)),
        (Op::Set(_) | Op::Add(_) | Op::Cas { .. } | Op::Delete, SUCCESS) => Done,
        (Op::Add(_) | Op::Cas { .. }, EXISTS) => Refused,
        (Op::Get | Op::Cas { .. } | Op::Delete | Op::Incr, NOT_FOUND) => Absent,
        _ => Garbled(described()),
    };
    Ok(answer.into())
}

fn read_packet(input: &mut impl BufRead) -> io::Result<BinaryPacket> {
    let header: Vec<u8> = read_bytes(input, HEADER_BYTES)?;
    let [key, extras, body] = [2..4, 4..5, 8..12].map(|field| number(&header[field]) as usize);
    let value: usize = (body.checked_sub(extras + key).filter(|_| header[0] == RESPONSE))
        .ok_or_else(|| io::Error::other(format!("no header: {}", header.escape_ascii())))?;
    Ok(BinaryPacket {
        opcode: header[1],
        status: number(&header[6..8]),
        cas: number(&header[16..24]),
        extras: read_bytes(input, extras)?,
        key: read_bytes(input, key)?,
        value: read_bytes(input, value)?,
    })
}

fn number(big_endian: &[u8]) -> u64 {
    big_endian.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}
