//! A plain client of memcached's text and binary protocols.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use super::PATIENCE;

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn connect(port: u16) -> Self {
        Self::at(&format!("127.0.0.1:{port}"))
    }

    pub fn at(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    /// None if the login is refused.
    pub fn log_in(port: u16, name: &str, secret: &str) -> Option<Self> {
        let mut client = Self::connect(port);
        (client.try_set("auth", &format!("{name} {secret}")) == "STORED").then_some(client)
    }

    /// Sends `request` with a line ending, and reads one line. Empty if the connection is closed.
    pub fn ask(&mut self, request: &str) -> String {
        match self.0.get_mut().write_all(format!("{request}\r\n").as_bytes()) {
            Ok(()) => self.line(),
            Err(_) => String::new(),
        }
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        if let Err(error) = self.0.read_line(&mut line) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
        line.trim_end().to_owned()
    }

    /// Sends `request`, and gives the lines before the one that is `last`.
    pub fn ask_until(&mut self, request: &str, last: &str) -> Vec<String> {
        let first = self.ask(request);
        self.lines_until(first, last)
    }

    fn lines_until(&mut self, mut line: String, last: &str) -> Vec<String> {
        let mut lines = Vec::new();
        while line != last {
            assert!(!line.is_empty(), "the connection was closed after {:?}", lines.last());
            lines.push(line);
            line = self.line();
        }
        lines
    }

    pub fn try_set(&mut self, key: &str, value: &str) -> String {
        self.ask(&format!("set {key} 0 0 {}\r\n{value}", value.len()))
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: &str) {
        assert_eq!(self.try_set(key, value), "STORED");
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<String> {
        let header = self.ask(&format!("get {key}"));
        if header == "END" {
            return None;
        }
        assert!(header.starts_with(&format!("VALUE {key} ")), "{header:?}");
        let mut value = vec![0; header.rsplit(' ').next().unwrap().parse().unwrap()];
        self.0.read_exact(&mut value).unwrap();
        assert_eq!([self.line(), self.line()], ["", "END"]);
        Some(String::from_utf8(value).unwrap())
    }

    /// Stores `value` under `prefix` and each number below `count`.
    #[track_caller]
    pub fn set_many(&mut self, prefix: &str, count: usize, value: &str) {
        (0..count).for_each(|n| self.set(&format!("{prefix}{n}"), value));
    }

    /// How many keys of [`Self::set_many`] hit.
    pub fn count_hits(&mut self, prefix: &str, count: usize) -> usize {
        (0..count).filter(|n| self.get(&format!("{prefix}{n}")).is_some()).count()
    }

    pub fn seconds_left(&mut self, key: &str) -> i64 {
        let reply = self.ask(&format!("mg {key} t"));
        reply.strip_prefix("HD t").unwrap_or_else(|| panic!("{key}: {reply}")).parse().unwrap()
    }

    /// The figures of `stats` that are whole numbers.
    pub fn stats(&mut self) -> HashMap<String, u64> {
        let figure = |line: &String| {
            let (name, figure) = line.strip_prefix("STAT ")?.split_once(' ')?;
            Some((name.to_owned(), figure.parse().ok()?))
        };
        self.ask_until("stats", "END").iter().filter_map(figure).collect()
    }

    pub fn stat(&mut self, name: &str) -> u64 {
        self.stats()[name]
    }

    /// The rows of a node's list of keys, once its crawler is free.
    pub fn dump(&mut self) -> Vec<String> {
        let mut first = "BUSY".to_owned();
        while first.starts_with("BUSY") {
            first = self.ask("lru_crawler metadump hash");
        }
        self.lines_until(first, "END").into_iter().filter(|row| row != "OK").collect()
    }

    /// The keys in that list.
    pub fn stored_keys(&mut self) -> Vec<String> {
        let key = |row: &String| {
            let pair: &str = row.split(' ').next().unwrap();
            url::form_urlencoded::parse(pair.as_bytes()).next().unwrap().1.into_owned()
        };
        self.dump().iter().map(key).collect()
    }

    /// One call of `changes`. Gives its lines, and whether the gateway vouches for them.
    pub fn changes(&mut self, cursor: &mut String) -> (Vec<String>, bool) {
        let (mut lines, mut line) = (Vec::new(), self.ask(&format!("changes {cursor}")));
        while !line.starts_with("END ") {
            assert!(!line.is_empty() && !line.contains("ERROR"), "{line:?}");
            lines.push(line);
            line = self.line();
        }
        let (next, lag) = line[4..].split_once(' ').unwrap();
        *cursor = next.to_owned();
        (lines, lag.parse::<u64>().is_ok())
    }

    /// Sends a binary request with extras and a value. Gives the response's status, its CAS value,
    /// and its body.
    pub fn packet(
        &mut self,
        opcode: u8,
        key: &str,
        body: [&[u8]; 2],
        cas: u64,
    ) -> (u16, u64, Vec<u8>) {
        let ([extras, value], key) = (body, key.as_bytes());
        let length = u32::try_from(extras.len() + key.len() + value.len()).unwrap().to_be_bytes();
        let start = [0x80, opcode, 0, key.len() as u8, extras.len() as u8, 0, 0, 0];
        let packet =
            [&start[..], &length, &[0; 4], &cas.to_be_bytes(), extras, key, value].concat();
        self.0.get_mut().write_all(&packet).unwrap();
        let mut head = [0; 24];
        self.0.read_exact(&mut head).unwrap();
        let mut body = vec![0; u32::from_be_bytes(head[8..12].try_into().unwrap()) as usize];
        self.0.read_exact(&mut body).unwrap();
        let cas = u64::from_be_bytes(head[16..].try_into().unwrap());
        (u16::from_be_bytes([head[6], head[7]]), cas, body)
    }
}
