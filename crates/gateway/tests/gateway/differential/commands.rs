//! Random commands, sound and faulty, on so few keys that they meet.

use base64::{Engine, engine::general_purpose::STANDARD};
use rand::{
    RngExt,
    rngs::SmallRng,
    seq::{IndexedRandom, SliceRandom},
};

use crate::rig::packet::Packet;

/// The first keys, which can stand in a text command.
const TEXT_KEYS: usize = 7;
const TTLS: &[&str] = &["0", "0", "0", "0", "10000", "20000", "2592000", "-1", "2592001"];
const NUMBERS: &[&str] = &["0", "1", "7", "99", "100000", "18446744073709551615"];
const NONSENSE: &[&str] = &["x", "-", "1x", "-5", "+5", "99999999999999999999", "noreply"];

pub fn keys() -> Vec<Vec<u8>> {
    let long = ["k".repeat(250), "k".repeat(249) + "2"];
    let keys = ["a", "b", "{r}c", "größe", "a%20b", &long[0], &long[1], "a b", "\0\r\n"];
    keys.map(Vec::from).into()
}

pub struct Commands<'a> {
    pub random: SmallRng,
    pub cas: &'a [[u64; 2]],
    /// Keys that this round has counted on, and leaves alone from then on. memcached counts in
    /// place only if nobody else holds the item at that instant, and on that depend a number's
    /// padding, an item's stale mark and the `T` of `ma`.
    pub counted: Vec<Vec<u8>>,
    /// Whether to mark items stale.
    pub invalidates: bool,
}

impl Commands<'_> {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    fn one_in(&mut self, times: u32) -> bool {
        self.random.random_ratio(1, times)
    }

    fn word(&mut self, choices: &[&str]) -> String {
        let choices = if self.one_in(25) { NONSENSE } else { choices };
        self.pick(choices).to_owned()
    }

    /// One of the first `among` keys, and its present CAS value, its former one or a wrong one.
    fn key(&mut self, among: usize) -> (Vec<u8>, u64) {
        let index = self.random.random_range(0..among);
        if self.counted.contains(&keys()[index]) {
            return self.key(among);
        }
        let [former, present] = self.cas[index];
        (keys().swap_remove(index), self.pick(&[present, present, present, former, 1 << 59, 0]))
    }

    fn text_key(&mut self) -> (String, u64) {
        let (key, cas) = self.key(TEXT_KEYS);
        (if self.one_in(60) { "k".repeat(251) } else { String::from_utf8(key).unwrap() }, cas)
    }

    fn value(&mut self) -> String {
        match self.random.random_range(0..20) {
            0 => "x".repeat(self.random.random_range(0..600)),
            1..7 => self.pick(&["", "text", "END\r\n", "a\r\nmn", "\0é"]).to_owned(),
            // memcached reads past the end of a stored number of 2^63 or more, looking for a minus.
            _ => self.pick(&NUMBERS[..NUMBERS.len() - 1]).to_owned(),
        }
    }

    pub fn text_or_meta(&mut self) -> Vec<u8> {
        let (line, value) = if self.one_in(2) { self.text() } else { self.meta() };
        let line = if self.one_in(20) { line.replace(' ', "  ") + " " } else { line };
        let ending = if self.one_in(20) { "\n" } else { "\r\n" };
        let block = value.map(|value| value + if self.one_in(40) { "!\r\n" } else { "\r\n" });
        (line + ending + &block.unwrap_or_default()).into()
    }

    fn text(&mut self) -> (String, Option<String>) {
        let ((key, cas), ttl) = (self.text_key(), self.word(TTLS));
        let noreply = self.pick(&["", "", "", "", " noreply", " noreply", " other"]);
        let line = match self.random.random_range(0..40) {
            0..16 => {
                let name = self.pick(&["set", "set", "add", "replace", "append", "prepend", "cas"]);
                let (flags, value) = (self.word(&["0", "5", "4294967295"]), self.value());
                let cas = if name == "cas" { format!(" {cas}") } else { String::new() };
                let line = format!("{name} {key} {flags} {ttl} {}{cas}{noreply}", value.len());
                return (line, Some(value));
            }
            16..26 => {
                let name = self.pick(&["get", "gets", "gat", "gats"]);
                let ttl = if name.starts_with("gat") { format!(" {ttl}") } else { String::new() };
                let count = self.random.random_range(0..6);
                let keys = (0..count).map(|_| String::from_utf8(self.key(TEXT_KEYS).0).unwrap());
                keys.fold(format!("{name}{ttl}"), |line, key| line + " " + &key)
            }
            26..29 => format!("delete {key}{}{noreply}", self.pick(&["", "", "", " 0", " 5"])),
            29..35 => {
                self.counted.push(key.clone().into());
                format!("{} {key} {}{noreply}", self.pick(&["incr", "decr"]), self.word(NUMBERS))
            }
            35..38 => format!("touch {key} {ttl}{noreply}"),
            38 if self.one_in(8) => format!("flush_all{noreply}"),
            _ => {
                let odd =
                    ["", "version", "verbosity 0", "verbosity", "GET a", "set a", "incr a", "gat"];
                self.pick(&odd).to_owned()
            }
        };
        (line, None)
    }

    fn meta(&mut self) -> (String, Option<String>) {
        let (name, letters) = self.pick(&[
            ("mg", "cfhklOqstuvvvNRT"),
            ("mg", "cfkOqstvvv"),
            ("ms", "cCFIkOqTM"),
            ("ms", "cFkOqTM"),
            ("md", "CIIkOqT"),
            ("ma", "CNJDMqtcvkO"),
            ("me", ""),
            ("mn", ""),
        ]);
        let (mut key, mut cas) = self.text_key();
        let mut plain_key = key.clone().into_bytes();
        let mut flags: Vec<String> = Vec::new();
        let mut letters: Vec<char> = letters.chars().filter(|_| self.one_in(3)).collect();
        letters.dedup();
        letters.retain(|letter| self.invalidates || *letter != 'I');
        if self.one_in(30) {
            letters.push(self.pick(&['v', 'k', 'P', 'L', '!', 'R']));
        }
        if name != "me" && self.one_in(6) {
            // Echoed by memcached as it stands, a key with a space would read as more flags.
            let among = if letters.contains(&'k') { TEXT_KEYS } else { keys().len() };
            let (bytes, its_cas) = self.key(among);
            (key, cas, plain_key) = (STANDARD.encode(&bytes), its_cas, bytes);
            letters.push('b');
        }
        if name == "ma" {
            self.counted.push(plain_key);
        }
        for letter in letters {
            let token = match letter {
                'C' => cas.to_string(),
                'N' | 'T' => self.word(TTLS),
                'R' => self.word(&["5000", "15000"]),
                'F' => self.word(&["0", "9", "4294967295"]),
                'D' | 'J' => self.word(NUMBERS),
                'O' => self.pick(&["", "1", "k", "c12", &"o".repeat(31)]).to_owned(),
                'M' if name == "ms" => self.word(&["S", "E", "A", "P", "R"]),
                'M' => self.word(&["I", "+", "D", "-"]),
                _ => String::new(),
            };
            flags.push(format!(" {letter}{token}"));
        }
        flags.shuffle(&mut self.random);
        let value = (name == "ms").then(|| self.value());
        let size = value.as_ref().map(|value| format!(" {}", value.len())).unwrap_or_default();
        (format!("{name} {key}{size}{}", flags.concat()), value)
    }

    pub fn binary(&mut self) -> Vec<u8> {
        let (key, cas) = self.key(keys().len());
        let ttl = self.pick::<u32>(&[0, 0, 0, 10_000, 20_000, 2_592_001]).to_be_bytes();
        let mut packet =
            Packet { opaque: self.random.random_range(0..1000), ..Packet::new(0, key) };
        let cas = if self.one_in(3) { cas } else { 0 };
        let opcodes: &[u8] = match self.random.random_range(0..40) {
            0..8 => &[0x00, 0x09, 0x0c, 0x0d],
            8..13 => {
                packet.extras = ttl.into();
                &[0x1c, 0x1d, 0x1e, 0x23, 0x24]
            }
            13..23 => {
                packet.extras = [self.pick(&[0, 5, u32::MAX]).to_be_bytes(), ttl].concat();
                (packet.value, packet.cas) = (self.value().into(), cas);
                &[0x01, 0x11, 0x02, 0x12, 0x03, 0x13]
            }
            23..27 => {
                (packet.value, packet.cas) = (self.value().into(), cas);
                &[0x0e, 0x19, 0x0f, 0x1a]
            }
            27..30 => {
                packet.cas = cas;
                &[0x04, 0x14]
            }
            30..38 => {
                self.counted.push(packet.key.clone());
                let numbers = [(); 2].map(|()| self.pick(&[0, 1, 50, u64::MAX]).to_be_bytes());
                let expiry = self.pick(&[ttl, ttl, [0xff; 4]]);
                (packet.extras, packet.cas) = ([&numbers.concat()[..], &expiry].concat(), cas);
                &[0x05, 0x15, 0x06, 0x16]
            }
            _ => {
                packet.key.clear();
                if self.one_in(16) { &[0x08, 0x18] } else { &[0x0a, 0x0b, 0x70] }
            }
        };
        Packet { opcode: self.pick(opcodes), ..packet }.bytes()
    }
}
