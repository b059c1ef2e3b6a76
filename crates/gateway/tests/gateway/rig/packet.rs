//! The binary protocol from a client's side, written apart from the gateway's own code for it.

use super::Client;

pub const GET: u8 = 0x00;
pub const SET: u8 = 0x01;
pub const INCREMENT: u8 = 0x05;
pub const QUIT: u8 = 0x07;
pub const FLUSH: u8 = 0x08;
pub const NOOP: u8 = 0x0a;
pub const VERSION: u8 = 0x0b;
pub const GET_KEY_QUIETLY: u8 = 0x0d;
pub const STAT: u8 = 0x10;
pub const SET_QUIETLY: u8 = 0x11;
pub const TOUCH: u8 = 0x1c;
pub const MECHANISMS: u8 = 0x20;
pub const LOGIN: u8 = 0x21;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Packet {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub cas: u64,
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Packet {
    pub fn new(opcode: u8, key: impl AsRef<[u8]>) -> Self {
        Self { opcode, key: key.as_ref().to_vec(), ..Self::default() }
    }

    pub fn set(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self { extras: vec![0; 8], value: value.as_ref().to_vec(), ..Self::new(SET, key) }
    }

    pub fn login(name: &str, secret: &str) -> Self {
        Self { value: format!("\0{name}\0{secret}").into(), ..Self::new(LOGIN, "PLAIN") }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let body = [&self.extras[..], &self.key, &self.value].concat();
        [
            &[0x80, self.opcode][..],
            &(self.key.len() as u16).to_be_bytes(),
            &[self.extras.len() as u8, 0, 0, 0],
            &(body.len() as u32).to_be_bytes(),
            &self.opaque.to_be_bytes(),
            &self.cas.to_be_bytes(),
            &body,
        ]
        .concat()
    }
}

impl Client {
    #[track_caller]
    pub fn packet(&mut self) -> Packet {
        let header = self.bytes(24);
        assert_eq!(header[0], 0x81, "{}", header.escape_ascii());
        let number = |from: usize, to: usize| {
            header[from..to].iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
        };
        let (key, extras) = (number(2, 4) as usize, number(4, 5) as usize);
        Packet {
            opcode: header[1],
            status: number(6, 8) as u16,
            opaque: number(12, 16) as u32,
            cas: number(16, 24),
            extras: self.bytes(extras),
            key: self.bytes(key),
            value: self.bytes(number(8, 12) as usize - extras - key),
        }
    }

    #[track_caller]
    pub fn exchange(&mut self, request: Packet) -> Packet {
        self.send(request.bytes()).packet()
    }
}
