//! A relay in front of a node or the console. It cuts the links of some callers, cuts a reply in
//! two, or swallows what syncs write.

use std::{
    borrow::Cow,
    collections::HashMap,
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc, Condvar, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use socket2::SockRef;

use super::processes;

/// Lets a caller send more before [`Cut::HoldAndClose`] closes its connection.
const BEFORE_CLOSING: Duration = Duration::from_millis(300);
const SNAPSHOT: &[u8] = b"\"snapshot\":{";

/// What a link does while it is cut. Bytes that are held arrive when it is healed, as with TCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cut {
    HoldRequests,
    HoldReplies,
    HoldBoth,
    /// Resets each connection at its next byte.
    Reset,
    /// Holds requests, and closes the caller's side, as a proxy on the way may.
    HoldAndClose,
    /// Resets a connection in place of passing on a snapshot. The console hears every call.
    ResetAtSnapshot,
}

/// Whose links are cut.
#[derive(Clone, Copy)]
pub enum Callers {
    All,
    Process(u32),
}

#[derive(Default)]
pub struct Switches {
    /// The next value that a client reads is cut in the middle, which turns this off.
    pub cutting_reply: AtomicBool,
    /// Syncs are told that they wrote the copy, which stays as it was.
    pub breaking_syncs: AtomicBool,
    cut: Mutex<Option<(Callers, Cut)>>,
    healed: Condvar,
    closed: AtomicBool,
}

pub struct Relay {
    pub port: u16,
    pub switches: Arc<Switches>,
}

impl Relay {
    pub fn start(server_port: u16) -> Self {
        let listener: TcpListener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), switches: Arc::default() };
        let switches: Arc<Switches> = relay.switches.clone();
        thread::spawn(move || {
            for caller in listener.incoming().take_while(|_| !switches.closed.load(SeqCst)) {
                // While the server is dead, its callers are hung up on.
                let _ = caller.and_then(|caller| Link::start(caller, server_port, &switches));
            }
        });
        relay
    }

    pub fn cut(&self, callers: Callers, cut: Cut) {
        *self.switches.cut.lock().unwrap() = Some((callers, cut));
    }

    pub fn heal(&self) {
        *self.switches.cut.lock().unwrap() = None;
        self.switches.healed.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.heal();
        self.switches.closed.store(true, SeqCst);
        // Wakes the listener.
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// One relayed connection. Its sockets close when both of its threads have ended.
struct Link {
    caller: TcpStream,
    server: TcpStream,
    switches: Arc<Switches>,
    /// Whether the caller is each process that has been asked about, as looking that up is slow.
    callers: Mutex<HashMap<u32, bool>>,
    is_reset: AtomicBool,
}

impl Link {
    fn start(caller: TcpStream, server_port: u16, switches: &Arc<Switches>) -> io::Result<()> {
        let server: TcpStream = TcpStream::connect(("127.0.0.1", server_port))?;
        caller.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (switches, callers, is_reset) = (switches.clone(), Mutex::default(), false.into());
        let link: Arc<Self> = Arc::new(Self { caller, server, switches, callers, is_reset });
        let other: Arc<Self> = link.clone();
        thread::spawn(move || {
            let _ = link.pass_requests();
            // The server still runs what it has been sent.
            let _ = link.server.shutdown(Shutdown::Write);
        });
        thread::spawn(move || {
            let _ = other.pass_replies();
            let sides = if other.is_reset.load(SeqCst) { Shutdown::Read } else { Shutdown::Both };
            let _ = other.caller.shutdown(sides);
        });
        Ok(())
    }

    /// The cut that this connection is under.
    fn cut(&self) -> Option<Cut> {
        let (callers, cut) = (*self.switches.cut.lock().unwrap())?;
        let Callers::Process(pid) = callers else { return Some(cut) };
        let mut known = self.callers.lock().unwrap();
        known.entry(pid).or_insert_with(|| processes::is_peer(pid, &self.caller)).then_some(cut)
    }

    fn await_healing(&self) {
        let cut = self.switches.cut.lock().unwrap();
        drop(self.switches.healed.wait_while(cut, |cut| cut.is_some()));
    }

    /// With no time to linger, closing the socket sends a reset.
    fn reset(&self) -> io::Result<()> {
        self.is_reset.store(true, SeqCst);
        SockRef::from(&self.caller).set_linger(Some(Duration::ZERO))?;
        self.caller.shutdown(Shutdown::Read)?;
        self.server.shutdown(Shutdown::Both)
    }

    fn pass_requests(&self) -> io::Result<()> {
        let mut buffer: Vec<u8> = vec![0; 64 << 10];
        loop {
            let length: usize = (&self.caller).read(&mut buffer)?;
            let bytes @ [_, ..] = &buffer[..length] else { return Ok(()) };
            match self.cut() {
                Some(Cut::Reset) => return self.reset(),
                Some(Cut::HoldRequests | Cut::HoldBoth) => self.await_healing(),
                Some(Cut::HoldAndClose) => {
                    thread::sleep(BEFORE_CLOSING);
                    let _ = self.caller.shutdown(Shutdown::Write);
                    self.await_healing();
                }
                _ => {}
            }
            if self.switches.breaking_syncs.load(SeqCst) {
                let lines: Vec<_> = bytes.split_inclusive(|it| *it == b'\n').map(swallow).collect();
                (&self.server).write_all(&lines.concat())?;
            } else {
                (&self.server).write_all(bytes)?;
            }
        }
    }

    fn pass_replies(&self) -> io::Result<()> {
        let mut buffer: Vec<u8> = vec![0; 64 << 10];
        loop {
            let length: usize = (&self.server).read(&mut buffer)?;
            let bytes: &[u8] = &buffer[..length];
            let has_snapshot = || bytes.windows(SNAPSHOT.len()).any(|part| part == SNAPSHOT);
            match self.cut() {
                Some(Cut::Reset) => return self.reset(),
                Some(Cut::ResetAtSnapshot) if has_snapshot() => return self.reset(),
                Some(Cut::HoldReplies | Cut::HoldBoth) => self.await_healing(),
                _ => {}
            }
            if bytes.is_empty() {
                return Ok(());
            }
            if bytes.starts_with(b"VALUE ") && self.switches.cutting_reply.swap(false, SeqCst) {
                let header: usize = bytes.iter().position(|byte| *byte == b'\n').unwrap_or(0);
                return (&self.caller).write_all(&bytes[..length.min(header + 2)]);
            }
            (&self.caller).write_all(bytes)?;
        }
    }
}

/// While syncs are broken the clients speak the classic protocol, and their values hold no line
/// end. So a line that starts with `ms` is a sync's write, which is turned to another key.
fn swallow(line: &[u8]) -> Cow<'_, [u8]> {
    let command = str::from_utf8(line).ok().and_then(|line| line.strip_suffix("\r\n"));
    let words: Option<&str> = command.and_then(|command| command.strip_prefix("ms "));
    match words.and_then(|words| words.split(' ').nth(1)) {
        Some(length) => format!("ms swallowed {length} c\r\n").into_bytes().into(),
        None => line.into(),
    }
}
