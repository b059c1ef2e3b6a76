//! Parsers for the files of `/proc` and `/sys`. What cannot be read is None.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    ops::RangeInclusive,
};

/// From `/proc/PID/stat`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ProcessStat {
    /// It has ended, and its parent has not yet asked how.
    pub is_zombie: bool,
    pub group: u32,
    /// Clock ticks from the boot to its start. With its id, this names one process of a boot.
    pub started: u64,
    pub resident_pages: u64,
}

pub fn process_stat(text: &str) -> Option<ProcessStat> {
    // The name before it may hold anything, brackets too.
    let fields: Vec<&str> = text.rsplit_once(')')?.1.split_whitespace().collect();
    Some(ProcessStat {
        is_zombie: matches!(*fields.first()?, "Z" | "X"),
        group: fields.get(2)?.parse().ok()?,
        started: fields.get(19)?.parse().ok()?,
        resident_pages: fields.get(21)?.parse().ok()?,
    })
}

/// The first number after `name`, in a file of such lines as `MemTotal: 5 kB` or `pswpin 5`.
pub fn field(text: &str, name: &str) -> Option<u64> {
    words_after(text, name)?.next()?.parse().ok()
}

fn words_after<'a>(text: &'a str, name: &str) -> Option<impl Iterator<Item = &'a str>> {
    let mut rests = text.lines().filter_map(|line| line.trim_start().strip_prefix(name));
    let rest: &str = rests.find_map(|rest| rest.strip_prefix([':', ' ']))?;
    Some(rest.split_whitespace())
}

/// A line of `/proc/meminfo`, in bytes.
pub fn kilobytes(text: &str, name: &str) -> Option<u64> {
    field(text, name)?.checked_mul(1024)
}

/// The busy ticks and all ticks, from `/proc/stat`.
pub fn cpu_ticks(text: &str) -> Option<(u64, u64)> {
    // The two that follow, guests' time, are counted in the first two already.
    let ticks = words_after(text, "cpu")?.take(8).map(|word| word.parse().ok());
    let ticks: Vec<u64> = ticks.collect::<Option<_>>()?;
    let all: u64 = ticks.iter().try_fold(0_u64, |sum, ticks| sum.checked_add(*ticks))?;
    Some((all - ticks.get(3)? - ticks.get(4)?, all))
}

pub fn cpu_count(text: &str) -> Option<u32> {
    let numbered = text.lines().filter_map(|line| line.strip_prefix("cpu"));
    let count = numbered.filter(|rest| rest.starts_with(|c: char| c.is_ascii_digit())).count();
    u32::try_from(count).ok().filter(|count| *count > 0)
}

/// Bytes received and sent, from `/proc/net/dev`.
pub fn interface_bytes(text: &str, interface: &str) -> Option<(u64, u64)> {
    let mut words = words_after(text, interface)?;
    Some((words.next()?.parse().ok()?, words.nth(7)?.parse().ok()?))
}

/// From `/proc/net/snmp`, which has a line of names and then one of values.
pub fn retransmits(text: &str) -> Option<u64> {
    let mut lines = text.lines().filter(|line| line.starts_with("Tcp:")).map(str::split_whitespace);
    let mut pairs = lines.next()?.zip(lines.next()?);
    pairs.find(|(name, _)| *name == "RetransSegs")?.1.parse().ok()
}

/// The interface of the narrowest route that holds `ip`, from `/proc/net/route`.
pub fn interface_v4(text: &str, ip: Ipv4Addr) -> Option<&str> {
    let ip = u32::from_ne_bytes(ip.octets());
    let routes = text.lines().filter_map(|line| {
        let words: Vec<&str> = line.split_whitespace().collect();
        let number = |at: usize| u32::from_str_radix(words.get(at)?, 16).ok();
        let mask: u32 = number(7)?;
        (ip & mask == number(1)?).then_some((mask.count_ones(), *words.first()?))
    });
    routes.rev().max_by_key(|(bits, _)| *bits).map(|(_, interface)| interface)
}

/// The interface that has `ip`, from `/proc/net/if_inet6`.
pub fn interface_v6(text: &str, ip: Ipv6Addr) -> Option<&str> {
    words_after(text, &format!("{:032x}", ip.to_bits()))?.last()
}

/// The address and inode of a line of `/proc/net/tcp` or `tcp6`, if that socket listens.
pub fn listener(line: &str) -> Option<(SocketAddr, u64)> {
    let words: Vec<&str> = line.split_whitespace().collect();
    let (ip, port) = words.get(1).filter(|_| words.get(3) == Some(&"0A"))?.split_once(':')?;
    let part = |at: usize| Some(u32::from_str_radix(ip.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    let ip: IpAddr = match ip.len() {
        8 => part(0)?.into(),
        32 => {
            let parts = [part(0)?, part(8)?, part(16)?, part(24)?];
            <[u8; 16]>::try_from(parts.as_flattened()).ok()?.into()
        }
        _ => return None,
    };
    Some((SocketAddr::new(ip, u16::from_str_radix(port, 16).ok()?), words.get(9)?.parse().ok()?))
}

pub fn port_range(text: &str) -> Option<RangeInclusive<u16>> {
    let mut words = text.split_whitespace();
    Some(words.next()?.parse().ok()?..=words.next()?.parse().ok()?)
}

/// The path of a process's control group for `controller`, which is empty for version 2.
pub fn control_group<'a>(text: &'a str, controller: &str) -> Option<&'a str> {
    text.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        controllers.split(',').any(|name| name == controller).then_some(path)
    })
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    const STAT: &str = "7 (a) b) S 1 7 7 0 -1 0 0 0 0 0 0 0 0 0 20 0 4 0 555 9000 12 0";
    const CPUS: &str = "cpu  1 2 3 40 50 6 7 8 100 100\ncpu0 1\ncpu1 1\nctxt 5";
    const DEV: &str = " eth01: 9 0 0 0 0 0 0 0 9\n  eth0:100 1 0 0 0 0 0 0 200 2 0 0 0 0 0 0";
    const SNMP: &str = "Ip: A\nIp: 1\nTcp: MaxConn RetransSegs InErrs\nTcp: -1 42 0";
    const GROUPS: &str = "4:cpu,memory:/a:b\n0::/system.slice/x.service";

    fn hex(octets: &[u8]) -> String {
        let word = |part: &[u8]| format!("{:08X}", u32::from_ne_bytes(part.try_into().unwrap()));
        octets.chunks(4).map(word).collect()
    }

    fn routes() -> String {
        let route = |name: &str, net: [u8; 4], mask: [u8; 4]| {
            format!("{name}\t{}\t0\t1\t0\t0\t0\t{}\t0\n", hex(&net), hex(&mask))
        };
        route("wan", [0; 4], [0; 4]) + &route("lan", [10, 1, 0, 0], [255, 255, 0, 0])
    }

    #[test]
    fn each_file_gives_its_figures() {
        let stat = ProcessStat { is_zombie: false, group: 7, started: 555, resident_pages: 12 };
        assert_eq!(process_stat(STAT), Some(stat));
        assert_eq!(kilobytes("SwapTotalX: 9 kB\nSwapTotal:   2 kB", "SwapTotal"), Some(2048));
        assert_eq!(kilobytes("MemTotal: 2 kB", "MemAvailable"), None);
        assert_eq!((cpu_ticks(CPUS), cpu_count(CPUS)), (Some((27, 117)), Some(2)));
        assert_eq!(interface_bytes(DEV, "eth0"), Some((100, 200)));
        assert_eq!(retransmits(SNMP), Some(42));
        assert_eq!(interface_v4(&routes(), [10, 1, 2, 3].into()), Some("lan"));
        assert_eq!(interface_v4(&routes(), [10, 2, 2, 3].into()), Some("wan"));
        let six = "fd000000000000000000000000000001 02 40 00 80     eth1";
        assert_eq!(interface_v6(six, "fd00::1".parse().unwrap()), Some("eth1"));
        assert_eq!(control_group(GROUPS, "memory"), Some("/a:b"));
        assert_eq!(control_group(GROUPS, ""), Some("/system.slice/x.service"));
    }

    #[test]
    fn any_listener_is_read_as_the_kernel_writes_it() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..500 {
            let (four, six): ([u8; 4], [u8; 16]) = random.random();
            let (port, inode): (u16, u64) = random.random();
            for (ip, text) in [(IpAddr::from(four), hex(&four)), (six.into(), hex(&six))] {
                let line =
                    |state| format!("0: {text}:{port:04X} 0:0 {state} 0:0 0:0 0 0 0 {inode}");
                assert_eq!(listener(&line("0A")), Some((SocketAddr::new(ip, port), inode)));
                assert_eq!(listener(&line("01")), None);
            }
        }
    }

    #[test]
    fn no_name_hides_a_process_and_no_damage_causes_a_panic() {
        let mut random = StdRng::seed_from_u64(2);
        let pieces = [")", "(", " ", "\n", ":", "é", "Z", "-", "18446744073709551615"];
        let socket = "0: 0100007F:2BCB 0:0 0A 0:0 0:0 0 0 0 5";
        for _ in 0..3000 {
            let mut piece = || pieces[random.random_range(0..pieces.len())];
            let junk = [piece(), piece(), piece()].concat();
            assert_eq!(process_stat(&STAT.replace("a) b", &junk)), process_stat(STAT));
            for sample in [STAT, CPUS, DEV, SNMP, GROUPS, socket, &routes()] {
                let from = random.random_range(0..sample.len());
                let to = random.random_range(from..sample.len().min(from + 8));
                let text = [&sample[..from], &junk, &sample[to..]].concat();
                assert!(cpu_ticks(&text).is_none_or(|(busy, all)| busy <= all));
                let _ = (process_stat(&text), kilobytes(&text, "cpu"), cpu_count(&text));
                let _ = (interface_bytes(&text, "eth0"), retransmits(&text), listener(&text));
                let _ = (interface_v4(&text, Ipv4Addr::LOCALHOST), port_range(&text));
                let _ = (interface_v6(&text, Ipv6Addr::LOCALHOST), control_group(&text, ""));
            }
        }
    }
}
