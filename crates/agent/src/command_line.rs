//! memcached's command line: writes a managed node's, and reads that of any other.

use std::{
    ffi::OsString,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
};

use memdeck_model::{MB, memcached_settings::MemcachedSettings, names::ProcessId};

/// Begins a word that memcached passes over, and by which agents know a managed process.
const MARKER: &str = "memdeck-agent=";
/// memcached's short options that take a value.
const WITH_VALUE: &str = "apsUmculPfntDRbBIeYoxNO";
const LONG_OPTIONS: [(&str, char); 7] = [
    ("port", 'p'),
    ("listen", 'l'),
    ("unix-socket", 's'),
    ("memory-limit", 'm'),
    ("memory-file", 'e'),
    ("version", 'V'),
    ("help", 'h'),
];

pub fn marker(agent_key: &str, id: ProcessId) -> String {
    format!("{MARKER}{agent_key}/{id}")
}

/// Names the agent that wrote `marker`.
pub fn agent_key(marker: &str) -> Option<&str> {
    Some(marker.strip_prefix(MARKER)?.split_once('/')?.0)
}

/// All that a control server contributes is numbers.
pub fn arguments(
    settings: &MemcachedSettings,
    address: SocketAddr,
    memory_file: Option<&Path>,
    marker: &str,
) -> Vec<OsString> {
    let MemcachedSettings {
        memory_mb,
        threads,
        max_connections,
        item_size_mb,
        growth_factor,
        idle_timeout_seconds,
    } = settings;
    let (ip, port) = (address.ip(), address.port());
    let mut line = format!(
        "-l {ip} -p {port} -U 0 -m {memory_mb} -t {threads} -c {max_connections} \
         -I {item_size_mb}m -f {growth_factor}"
    );
    if *idle_timeout_seconds > 0 {
        line += &format!(" -o idle_timeout={idle_timeout_seconds}");
    }
    let mut words: Vec<OsString> = line.split(' ').map(OsString::from).collect();
    words.extend(memory_file.into_iter().flat_map(|file| ["-e".into(), file.into()]));
    words.push(marker.into());
    words
}

/// What a memcached's command line says, with its defaults for the rest.
#[derive(Clone, Debug, PartialEq)]
pub struct MemcachedOptions {
    /// The first TCP address, unless it has a host name or a port that the kernel chooses.
    pub address: Option<SocketAddr>,
    pub unix_socket: Option<String>,
    pub memory_limit_bytes: Option<u64>,
    pub memory_file: Option<PathBuf>,
    pub marker: Option<String>,
    /// It prints its version or help, and ends.
    pub only_prints: bool,
}

impl MemcachedOptions {
    /// `line` is as in `/proc/PID/cmdline`.
    pub fn parse(line: &str) -> Self {
        let options: Vec<(char, &str)> = options(line);
        let all = |letter: char| options.iter().filter(move |it| it.0 == letter).map(|it| it.1);
        let port: Option<u16> = all('p').next_back().unwrap_or("11211").parse().ok();
        let address: Option<SocketAddr> = match all('l').next() {
            None => port.map(|port| (Ipv4Addr::UNSPECIFIED, port).into()),
            Some(list) => list.split([',', ';']).next().and_then(|first| {
                let ip = || first.trim_matches(['[', ']']).parse::<IpAddr>().ok();
                first.parse().ok().or_else(|| Some((ip()?, port?).into()))
            }),
        };
        let memory_mb: Option<u64> = all('m').next_back().unwrap_or("64").parse().ok();
        Self {
            address: address.filter(|address| address.port() != 0),
            unix_socket: all('s').next_back().map(str::to_owned),
            memory_limit_bytes: memory_mb.and_then(|mb| mb.checked_mul(MB)),
            memory_file: all('e').next_back().map(PathBuf::from),
            marker: line.split('\0').find(|word| word.starts_with(MARKER)).map(str::to_owned),
            only_prints: all('V').chain(all('h')).next().is_some(),
        }
    }
}

/// Each option's letter and value, as `getopt_long` would give them.
fn options(line: &str) -> Vec<(char, &str)> {
    let mut found: Vec<(char, &str)> = Vec::new();
    let mut words = line.split('\0').skip(1);
    while let Some(word) = words.next() {
        if let Some(long) = word.strip_prefix("--") {
            let (name, value) = long.split_once('=').map_or((long, None), |it| (it.0, Some(it.1)));
            if let Some((_, letter)) = LONG_OPTIONS.iter().find(|(known, _)| *known == name) {
                let next = || WITH_VALUE.contains(*letter).then(|| words.next()).flatten();
                found.push((*letter, value.or_else(next).unwrap_or_default()));
            }
        } else if let Some(letters) = word.strip_prefix('-') {
            let mut letters = letters.chars();
            while let Some(letter) = letters.next() {
                if WITH_VALUE.contains(letter) {
                    let joined = Some(letters.as_str()).filter(|rest| !rest.is_empty());
                    found.push((letter, joined.or_else(|| words.next()).unwrap_or_default()));
                    break;
                }
                found.push((letter, ""));
            }
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    fn parse(words: &str) -> MemcachedOptions {
        MemcachedOptions::parse(&format!("memcached {words} ").replace(' ', "\0"))
    }

    #[test]
    fn the_address_and_size_are_read_however_they_are_written() {
        for (words, address, memory_mb) in [
            ("", Some("0.0.0.0:11211"), 64),
            ("-dvm128 -u -p -p1 -p 2", Some("0.0.0.0:2"), 128),
            ("--port=5 --listen 10.0.0.1,::1 --memory-limit 9", Some("10.0.0.1:5"), 9),
            ("-l [::1]:7 -l 10.0.0.1 -p 5", Some("[::1]:7"), 64),
            ("-l ::1", Some("[::1]:11211"), 64),
            ("-l localhost", None, 64),
            ("-p -1", None, 64),
        ] {
            let options = parse(words);
            assert_eq!(options.address, address.map(|it| it.parse().unwrap()), "{words}");
            assert_eq!(options.memory_limit_bytes, Some(memory_mb * MB), "{words}");
        }
        assert!(parse("-V").only_prints && !parse("-u -V").only_prints);
    }

    #[test]
    fn what_is_written_is_read_back_and_no_line_causes_a_panic() {
        let mut random = StdRng::seed_from_u64(3);
        let pieces = ["-", "--", " ", "m", "l", "p", "é", "=", "port", ",", "99999999999999999"];
        for _ in 0..2000 {
            let memory_mb = random.random_range(8..100_000);
            let settings = MemcachedSettings { memory_mb, ..Default::default() };
            let address = SocketAddr::from((random.random::<[u8; 16]>(), 1024));
            let mark = marker("key", ProcessId(random.random()));
            let words = arguments(&settings, address, Some(Path::new("/a")), &mark);
            let read = parse(words.join(" ".as_ref()).to_str().unwrap());
            assert_eq!((read.address, read.marker), (Some(address), Some(mark)));
            assert_eq!(read.memory_limit_bytes, Some(memory_mb * MB));
            assert_eq!(read.memory_file, Some("/a".into()));
            let junk = (0..12).map(|_| pieces[random.random_range(0..pieces.len())]);
            assert_eq!(parse(&junk.collect::<String>()).marker, None);
        }
    }
}
