//! A relay in front of a node, which can cut a reply in two or swallow what syncs write.

use std::{
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

#[derive(Default)]
pub struct Switches {
    /// The next value that a client reads is cut in the middle, which turns this off.
    pub cutting: AtomicBool,
    /// Syncs are told that they wrote the copy, which stays as it was.
    pub breaking_syncs: AtomicBool,
    closed: AtomicBool,
}

pub struct Tap {
    pub port: u16,
    pub switches: Arc<Switches>,
}

impl Tap {
    pub fn start(node_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let tap = Self { port: listener.local_addr().unwrap().port(), switches: Arc::default() };
        let switches = tap.switches.clone();
        thread::spawn(move || {
            for caller in listener.incoming().take_while(|_| !switches.closed.load(SeqCst)) {
                // While the node is dead, its callers are hung up on.
                let _ = caller.and_then(|caller| connect(caller, node_port, &switches));
            }
        });
        tap
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.switches.closed.store(true, SeqCst);
        // Wakes the listener.
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

type Pump = fn(&TcpStream, &TcpStream, &Switches) -> io::Result<()>;

fn connect(caller: TcpStream, node_port: u16, switches: &Arc<Switches>) -> io::Result<()> {
    let node = TcpStream::connect(("127.0.0.1", node_port))?;
    for (from, to, pump) in [(&caller, &node, requests as Pump), (&node, &caller, replies)] {
        to.set_nodelay(true)?;
        let (from, to, switches) = (from.try_clone()?, to.try_clone()?, switches.clone());
        thread::spawn(move || {
            let _ = pump(&from, &to, &switches);
            let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
        });
    }
    Ok(())
}

/// The clients speak the classic protocol and their values hold no line end, so a line that starts
/// with `ms` is a sync's write. To break it, it is stored under another key with no condition.
fn requests(from: &TcpStream, to: &TcpStream, switches: &Switches) -> io::Result<()> {
    let (mut from, mut to, mut line) = (BufReader::new(from), BufWriter::new(to), String::new());
    while from.read_line(&mut line)? > 0 {
        match line.strip_prefix("ms ").and_then(|rest| rest.split(' ').nth(1)) {
            Some(length) if switches.breaking_syncs.load(SeqCst) => {
                write!(to, "ms swallowed {length} c\r\n")?;
            }
            _ => to.write_all(line.as_bytes())?,
        }
        if !from.buffer().contains(&b'\n') {
            to.flush()?;
        }
        line.clear();
    }
    Ok(())
}

fn replies(mut from: &TcpStream, mut to: &TcpStream, switches: &Switches) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer)?;
        let bytes @ [_, ..] = &buffer[..length] else { return Ok(()) };
        if bytes.starts_with(b"VALUE ") && switches.cutting.swap(false, SeqCst) {
            let header = bytes.iter().position(|byte| *byte == b'\n').unwrap_or(0);
            return to.write_all(&bytes[..length.min(header + 2)]);
        }
        to.write_all(bytes)?;
    }
}
