//! Stands before a real node, and misbehaves on request.

use std::{
    collections::VecDeque,
    io::{Read, Write},
    net::{Shutdown, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use crate::{harness::listen, prelude::*};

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
    let script = Arc::clone(script);
    listen(move |caller| _ = serve(caller, node_port, &script))
}

impl Memdeck {
    /// Also starts a node, and adds it behind a relay.
    pub async fn with_relayed_node() -> (Self, Memcached, Arc<Script>) {
        let (memdeck, node, script) = (Self::start().await, node_of(64), Arc::default());
        memdeck.operate(NODES, json!({"address": relay(node.port(), &script)})).await;
        (memdeck, node, script)
    }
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
                let rows = Client::connect(node_port).dump();
                let rows: String = rows.iter().map(|row| format!("{row}\n{row}\n")).collect();
                caller.write_all(format!("OK\r\n{rows}END\r\n").as_bytes())?;
            }
        }
    }
}
