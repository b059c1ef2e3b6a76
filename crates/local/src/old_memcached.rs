//! A memcached of an old version: the installed one behind a proxy that takes away what that
//! version lacks, or a real one from `MEMDECK_OLD_MEMCACHED`.

use std::{
    env,
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    net::{Ipv4Addr, Shutdown, TcpListener, TcpStream},
    path::PathBuf,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

use anyhow::{Context, Result};

use crate::{memcached::Memcached, ports::Port};

/// Paths of memcached programs, parted by colons. Each is used for its series, such as 1.4.
const PROGRAMS_VARIABLE: &str = "MEMDECK_OLD_MEMCACHED";
const MAX_LINE: u64 = 1 << 20;
const BINARY_REQUEST: u8 = 0x80;
const BINARY_RESPONSE: u8 = 0x81;

type Release = [u32; 3];

/// An old memcached on a loopback port. It ends when dropped.
#[derive(Debug)]
pub struct OldMemcached {
    release: Release,
    memcached: Memcached,
    proxy: Option<VersionProxy>,
}

impl OldMemcached {
    /// Starts one of `version`, such as `1.4.15`. A real one may be another release of that series.
    pub fn start(version: &str) -> Result<Self> {
        let wanted: Release =
            release(version).with_context(|| format!("{version} is no version"))?;
        if let Some((program, release)) = real_program(wanted)? {
            let memcached = Memcached::builder().program(program).start()?;
            return Ok(Self { release, memcached, proxy: None });
        }
        let memcached = Memcached::start()?;
        let proxy = VersionProxy::start(wanted, memcached.port())?;
        Ok(Self { release: wanted, memcached, proxy: Some(proxy) })
    }

    /// What its `stats` say.
    pub fn version(&self) -> String {
        version(self.release)
    }

    /// The numbers of [`Self::version`].
    pub fn release(&self) -> [u32; 3] {
        self.release
    }

    /// `127.0.0.1:port`.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port())
    }

    pub fn port(&self) -> u16 {
        self.proxy.as_ref().map_or(self.memcached.port(), |proxy| proxy.port.number())
    }

    /// The process, to kill, pause or restart.
    pub fn process(&mut self) -> &mut Memcached {
        &mut self.memcached
    }
}

fn release(version: &str) -> Option<Release> {
    let numbers: Option<Vec<u32>> = version.split('.').map(|number| number.parse().ok()).collect();
    numbers?.try_into().ok()
}

fn version([major, minor, patch]: Release) -> String {
    format!("{major}.{minor}.{patch}")
}

fn real_program(wanted: Release) -> Result<Option<(PathBuf, Release)>> {
    let programs = env::var_os(PROGRAMS_VARIABLE).unwrap_or_default();
    for program in env::split_paths(&programs).filter(|path| !path.as_os_str().is_empty()) {
        let fault = || format!("{PROGRAMS_VARIABLE} names {}: no memcached", program.display());
        // The oldest have no `-V`.
        let help: Vec<u8> = Command::new(&program).arg("-h").output().with_context(fault)?.stdout;
        let found = String::from_utf8_lossy(&help).split_whitespace().nth(1).and_then(release);
        let found: Release = found.with_context(fault)?;
        if found[..2] == wanted[..2] {
            return Ok(Some((program, found)));
        }
    }
    Ok(None)
}

/// Each connection has two threads, which end with it.
#[derive(Debug)]
struct VersionProxy {
    port: Port,
    is_stopped: Arc<AtomicBool>,
}

impl VersionProxy {
    fn start(release: Release, upstream: u16) -> Result<Self> {
        let proxy = Self { port: Port::any()?, is_stopped: Arc::default() };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, proxy.port.number()))?;
        let is_stopped = Arc::clone(&proxy.is_stopped);
        thread::spawn(move || {
            for client in listener.incoming().take_while(|_| !is_stopped.load(SeqCst)).flatten() {
                let _ = relay(release, client, upstream);
            }
        });
        Ok(proxy)
    }
}

impl Drop for VersionProxy {
    fn drop(&mut self) {
        self.is_stopped.store(true, SeqCst);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port.number()));
    }
}

/// Gives what to send in place of a line, if anything else, and the length of its data block.
type LineFilter = fn(Release, &[&str]) -> (Option<String>, Option<u64>);

fn relay(release: Release, client: TcpStream, upstream: u16) -> io::Result<()> {
    let server = TcpStream::connect((Ipv4Addr::LOCALHOST, upstream))?;
    let directions: [(TcpStream, TcpStream, LineFilter); 2] =
        [(client.try_clone()?, server.try_clone()?, command), (server, client, reply)];
    for (from, to, filter) in directions {
        to.set_nodelay(true)?;
        thread::spawn(move || {
            let _ = copy(release, &from, &to, filter);
            let _ = to.shutdown(Shutdown::Write);
        });
    }
    Ok(())
}

fn copy(release: Release, from: &TcpStream, to: &TcpStream, filter: LineFilter) -> io::Result<()> {
    let (mut input, mut output) = (BufReader::new(from), BufWriter::new(to));
    if let Some(&(BINARY_REQUEST | BINARY_RESPONSE)) = input.fill_buf()?.first() {
        return io::copy(&mut input, output.get_mut()).map(drop);
    }
    let mut line: Vec<u8> = Vec::new();
    while input.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? > 0 {
        let text = String::from_utf8_lossy(&line);
        let words: Vec<&str> = text.trim_end().split(' ').filter(|it| !it.is_empty()).collect();
        let (other, block) = filter(release, &words);
        output.write_all(other.as_ref().map_or(&line, |other| other.as_bytes()))?;
        let mut value: Vec<u8> = Vec::new();
        input.by_ref().take(block.map_or(0, |length| length + 2)).read_to_end(&mut value)?;
        output.write_all(&value)?;
        if !input.buffer().contains(&b'\n') {
            output.flush()?;
        }
        line.clear();
    }
    output.flush()
}

fn command(release: Release, words: &[&str]) -> (Option<String>, Option<u64>) {
    let length = |word: &str| word.parse::<u32>().ok().map(u64::from);
    let (since, block): (Release, Option<u64>) = match *words {
        ["set" | "add" | "replace" | "append" | "prepend" | "cas", _, _, _, size, ..] => {
            ([0; 3], length(size))
        }
        ["touch", ..] => ([1, 4, 8], None),
        // It takes the word for the number of a class.
        ["lru_crawler", "metadump", "hash"] if ([1, 4, 31]..[1, 6, 9]).contains(&release) => {
            return (Some("lru_crawler metadump 0\r\n".to_owned()), None);
        }
        ["lru_crawler", "metadump", ..] => ([1, 4, 31], None),
        ["gat" | "gats", ..] => ([1, 5, 3], None),
        ["ms", _, size, ..] => ([1, 6, 10], length(size)),
        ["mg" | "ms" | "md" | "ma" | "me" | "mn", ..] => ([1, 6, 0], None),
        ["lru_crawler", "mgdump", ..] => ([1, 6, 19], None),
        _ => ([0; 3], None),
    };
    // The value of a command that it lacks is run as commands.
    if release < since { (Some("unknown\r\n".to_owned()), None) } else { (None, block) }
}

fn reply(release: Release, words: &[&str]) -> (Option<String>, Option<u64>) {
    match *words {
        ["VERSION", ..] => (Some(format!("VERSION {}\r\n", version(release))), None),
        ["STAT", "version", ..] => (Some(format!("STAT version {}\r\n", version(release))), None),
        ["VALUE", key, flags, size, ref cas @ ..] => {
            let signed = flags.parse::<u32>().ok().filter(|_| release < [1, 4, 27]);
            let negative = signed.map(u32::cast_signed).filter(|flags| *flags < 0);
            let rest: String = [&[size], cas].concat().join(" ");
            (negative.map(|flags| format!("VALUE {key} {flags} {rest}\r\n")), size.parse().ok())
        }
        ["VA", size, ..] => (None, size.parse().ok()),
        _ => (None, None),
    }
}
