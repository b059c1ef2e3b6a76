//! A plain client of memcached's text protocol.

use std::{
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

    /// One figure of `stats`.
    pub fn stat(&mut self, name: &str) -> u64 {
        let mut lines = vec![self.ask("stats")];
        while lines.last().unwrap().starts_with("STAT ") {
            lines.push(self.line());
        }
        let prefix = format!("STAT {name} ");
        lines.iter().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
    }
}
