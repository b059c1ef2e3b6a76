//! Stands before a real node, and misbehaves on request.

use std::{
    collections::VecDeque,
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use crate::harness::Client;

const DUMP: &[u8] = b"lru_crawler metadump hash\r\n";

/// How to answer one request for the list of keys.
#[derive(Clone, Copy)]
pub enum Dump {
    Busy,
    OpensWithOkAndRepeats,
    Endless,
    /// Passed on once [`Script::dumps`] is empty.
    Held,
}

#[derive(Default)]
pub struct Script {
    /// The last one stays, as the sweeper asks too.
    pub dumps: Mutex<VecDeque<Dump>>,
    /// Swallows what comes on new connections, and on those that have asked for `stats settings`,
    /// as only the console does.
    pub blind: AtomicBool,
    /// Swallows what comes on connections that have asked for `stats settings`, old or new.
    pub cuts_the_console: AtomicBool,
    pub dump_was_pipelined: AtomicBool,
    /// Whether a request has met [`Dump::Held`].
    pub holding: AtomicBool,
    /// Whether the caller of such a request has reset its connection in the middle of the list.
    pub reply_was_cut: AtomicBool,
    pub hangs_up_at_a_set: bool,
}

/// Gives the relay's address.
pub fn relay(node_port: u16, script: &Arc<Script>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, script) = (listener.local_addr().unwrap(), Arc::clone(script));
    thread::spawn(move || {
        for caller in listener.incoming().flatten() {
            let script = Arc::clone(&script);
            thread::spawn(move || serve(caller, node_port, &script));
        }
    });
    address.to_string()
}

fn serve(mut caller: TcpStream, node_port: u16, script: &Arc<Script>) -> std::io::Result<()> {
    let mut node = TcpStream::connect(("127.0.0.1", node_port))?;
    node.set_nodelay(true)?;
    caller.set_nodelay(true)?;
    let (mut from, mut to) = (node.try_clone()?, caller.try_clone()?);
    let held = Arc::new(AtomicBool::new(false));
    let (was_held, shared) = (Arc::clone(&held), Arc::clone(script));
    thread::spawn(move || {
        if std::io::copy(&mut from, &mut to).is_err() && was_held.load(SeqCst) {
            shared.reply_was_cut.store(true, SeqCst);
        }
        to.shutdown(Shutdown::Both)
    });
    let mut is_console = script.blind.load(SeqCst);
    let mut reads_settings = false;
    let mut buffer = vec![0; 1 << 16];
    loop {
        let length = caller.read(&mut buffer)?;
        let request = &buffer[..length];
        if request.is_empty() {
            return node.shutdown(Shutdown::Both);
        }
        if script.hangs_up_at_a_set && request.starts_with(b"set ") {
            return caller.shutdown(Shutdown::Both);
        }
        reads_settings |= request.starts_with(b"stats settings");
        is_console |= reads_settings;
        if request != DUMP && request.windows(DUMP.len()).any(|part| part == DUMP) {
            script.dump_was_pipelined.store(true, SeqCst);
        }
        let dump = (request == DUMP).then(|| {
            let mut dumps = script.dumps.lock().unwrap();
            if dumps.len() > 1 { dumps.pop_front() } else { dumps.front().copied() }
        });
        let dump = dump.flatten();
        match dump {
            _ if is_console && script.blind.load(SeqCst) => {}
            _ if reads_settings && script.cuts_the_console.load(SeqCst) => {}
            None => node.write_all(request)?,
            Some(Dump::Busy) => {
                caller.write_all(b"BUSY currently processing crawler request\r\n")?
            }
            Some(Dump::Held) => {
                held.store(true, SeqCst);
                script.holding.store(true, SeqCst);
                while !script.dumps.lock().unwrap().is_empty() {
                    thread::sleep(Duration::from_millis(10));
                }
                node.write_all(request)?;
            }
            Some(Dump::Endless) => loop {
                caller.write_all(&b"key=guest exp=-1 size=60\n".repeat(1000))?;
            },
            Some(Dump::OpensWithOkAndRepeats) => {
                let rows: String =
                    dump_of(node_port).iter().map(|row| format!("{row}\n{row}\n")).collect();
                caller.write_all(format!("OK\r\n{rows}END\r\n").as_bytes())?;
            }
        }
    }
}

fn dump_of(port: u16) -> Vec<String> {
    let mut client = Client::connect(port);
    let first = loop {
        let line = client.ask("lru_crawler metadump hash");
        if !line.starts_with("BUSY") {
            break line;
        }
    };
    let rows = std::iter::once(first).chain(std::iter::repeat_with(|| client.line()));
    rows.take_while(|row| row != "END").filter(|row| row != "OK").collect()
}
