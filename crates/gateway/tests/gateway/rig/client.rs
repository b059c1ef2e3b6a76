//! A client that sends bytes and checks the bytes that come back.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, ErrorKind, Read, Write},
    net::{SocketAddr, TcpStream},
    os::{fd::OwnedFd, unix::net::UnixStream},
    path::Path,
    time::Duration,
};

use super::PATIENCE;

pub trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

pub struct Client {
    pub socket: TcpStream,
    pub stream: BufReader<Box<dyn Stream>>,
}

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        Self::through(address, |socket| Box::new(socket))
    }

    /// A client of a Unix socket, which takes the same calls as a TCP one.
    pub fn of_socket(path: &Path) -> Self {
        Self::over(OwnedFd::from(UnixStream::connect(path).unwrap()).into(), |it| Box::new(it))
    }

    pub fn through(address: SocketAddr, wrap: impl FnOnce(TcpStream) -> Box<dyn Stream>) -> Self {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_nodelay(true).unwrap();
        Self::over(socket, wrap)
    }

    fn over(socket: TcpStream, wrap: impl FnOnce(TcpStream) -> Box<dyn Stream>) -> Self {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { stream: BufReader::new(wrap(socket.try_clone().unwrap())), socket }
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.stream.get_mut().write_all(bytes.as_ref()).unwrap();
        self.stream.get_mut().flush().unwrap();
        self
    }

    #[track_caller]
    pub fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// With its ending. Empty at the end of the stream.
    #[track_caller]
    pub fn line(&mut self) -> String {
        let mut line = Vec::new();
        self.stream.read_until(b'\n', &mut line).unwrap();
        String::from_utf8_lossy(&line).into_owned()
    }

    #[track_caller]
    pub fn expect(&mut self, reply: &str) -> &mut Self {
        for line in reply.split_inclusive('\n') {
            assert_eq!(self.line(), line);
        }
        self
    }

    #[track_caller]
    pub fn ask(&mut self, request: &str, reply: &str) -> &mut Self {
        self.send(request).expect(reply)
    }

    /// Sends one line, and returns the first line of the reply.
    #[track_caller]
    pub fn say(&mut self, line: &str) -> String {
        self.send(format!("{line}\r\n")).line()
    }

    /// Sends `commands`, and throws their replies away.
    pub fn run(&mut self, commands: &str) {
        self.send(format!("{commands}\r\nmn\r\n"));
        while self.line() != "MN\r\n" {}
    }

    #[track_caller]
    pub fn try_set(&mut self, key: &str, value: &str) -> String {
        self.say(&format!("set {key} 0 0 {}\r\n{value}", value.len()))
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: &str) -> &mut Self {
        assert_eq!(self.try_set(key, value), "STORED\r\n");
        self
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<String> {
        self.send(format!("get {key}\r\n")).values().pop().map(|(_, value)| value)
    }

    /// The keys and values up to the next `END`.
    #[track_caller]
    pub fn values(&mut self) -> Vec<(String, String)> {
        let mut values = Vec::new();
        loop {
            let line = self.line();
            match line.trim_end().split(' ').collect::<Vec<_>>()[..] {
                ["END"] => return values,
                ["VALUE", key, _, size, ..] => {
                    let value = String::from_utf8(self.bytes(size.parse().unwrap())).unwrap();
                    values.push((key.to_owned(), value));
                    self.expect("\r\n");
                }
                _ => panic!("not a reply to a get: {line:?}"),
            }
        }
    }

    #[track_caller]
    pub fn cas_of(&mut self, key: &str) -> u64 {
        let line = self.say(&format!("mg {key} c"));
        line.split_whitespace().find_map(|word| word.strip_prefix('c')?.parse().ok()).unwrap()
    }

    /// memcached's text login, and the reply to it.
    pub fn log_in(&mut self, name: &str, secret: &str) -> String {
        self.try_set("auth", &format!("{name} {secret}"))
    }

    #[track_caller]
    pub fn stat(&mut self, name: &str) -> u64 {
        self.stat_of("stats", name)
    }

    #[track_caller]
    pub fn stat_of(&mut self, command: &str, name: &str) -> u64 {
        let value = self.stats(command).remove(name);
        value.unwrap_or_else(|| panic!("there is no stat {name}")).parse().unwrap()
    }

    #[track_caller]
    pub fn stats(&mut self, command: &str) -> HashMap<String, String> {
        let (mut line, mut stats) = (self.say(command), HashMap::new());
        while line != "END\r\n" {
            let stat = line.strip_prefix("STAT ").and_then(|stat| stat.split_once(' '));
            let (name, value) = stat.unwrap_or_else(|| panic!("not a stat: {line:?}"));
            stats.insert(name.to_owned(), value.trim().to_owned());
            line = self.line();
        }
        stats
    }

    /// Waits for the gateway to close the connection, with nothing more said.
    #[track_caller]
    pub fn expect_end(&mut self) {
        match self.stream.fill_buf() {
            Ok(bytes) => assert_eq!(bytes.escape_ascii().to_string(), ""),
            Err(error) => assert!(
                matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::UnexpectedEof),
                "{error}"
            ),
        }
    }

    /// Checks that nothing arrives for a moment. A slow machine can only make it pass.
    #[track_caller]
    pub fn expect_silence(&mut self) {
        self.socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let read = self.stream.fill_buf().map(|bytes| bytes.escape_ascii().to_string());
        assert_eq!(read.map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
        self.socket.set_read_timeout(Some(PATIENCE)).unwrap();
    }
}
