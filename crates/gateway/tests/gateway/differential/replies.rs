//! Reads a round's replies, and blanks what two caches cannot have in common: CAS values, seconds
//! and sizes that take in the stored key.

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::rig::{Client, packet::*};

/// Ends a round. Its reply comes from no other command.
pub const LAST_LINE: &str = "md end-of-round k\r\n";

pub fn last_packet() -> Packet {
    Packet { opaque: u32::MAX, ..Packet::new(NOOP, "") }
}

pub fn packets(client: &mut Client) -> Vec<String> {
    let packets = std::iter::repeat_with(|| client.packet());
    packets.take_while(|packet| *packet != last_packet()).map(|packet| describe(&packet)).collect()
}

pub fn describe(Packet { opcode, status, opaque, cas, extras, key, value }: &Packet) -> String {
    let value = if *opcode == VERSION { b"" } else { &value[..] };
    let (key, value, cas) = (key.escape_ascii(), value.escape_ascii(), *cas != 0);
    format!("{opcode:#x} status {status:#x} opaque {opaque} cas {cas} {extras:?} {key}={value}")
}

pub fn lines(client: &mut Client) -> Vec<String> {
    let mut replies = Vec::new();
    loop {
        let line = client.line();
        assert!(line.ends_with("\r\n"), "{line:?} after {replies:?}");
        let mut words: Vec<String> =
            line.trim_end_matches("\r\n").split(' ').map(Into::into).collect();
        let size = match words[0].as_str() {
            "NF" if words[1..] == ["kend-of-round"] => return replies,
            "VERSION" => words.pop().and(None),
            "VALUE" => {
                words[4..].fill("CAS".into());
                Some(words[3].clone())
            }
            "ME" => {
                words.retain(|word| word == "ME" || word.starts_with("fetch="));
                None
            }
            "VA" | "HD" | "EN" | "NF" | "NS" | "EX" => {
                blank_flags(&mut words);
                (words[0] == "VA").then(|| words[1].clone())
            }
            _ => None,
        };
        let value = size.map(|size| client.bytes(size.parse::<usize>().unwrap() + 2));
        replies.push(format!("{} {}", words.join(" "), value.unwrap_or_default().escape_ascii()));
    }
}

fn blank_flags(words: &mut Vec<String>) {
    // memcached echoes a key as it was last written, and the gateway as it was asked for.
    if let Some(at) = words.iter().position(|word| word == "b") {
        words.remove(at);
        let key = STANDARD.decode(&words[at - 1][1..]).unwrap();
        words[at - 1] = format!("k{}", String::from_utf8_lossy(&key));
    }
    for word in &mut words[1..] {
        match word.split_at_checked(1) {
            Some(("c", cas)) if cas != "0" => *word = "cCAS".into(),
            Some(("l", _)) => *word = "l".into(),
            Some(("t", ttl)) if ttl != "-1" => {
                *word = format!("t{}k", (ttl.parse::<i64>().unwrap() + 500) / 1000);
            }
            _ => {}
        }
    }
}
