//! Holds the model of memcached to the real one: the same random commands get the same bytes.

use std::{
    collections::BTreeSet,
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    time::Duration,
};

use memdeck_local::Memcached;
use memdeck_protocol::dialect::PROBE;
use memdeck_simulation::MemcachedModel;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};

const COMMANDS: usize = 5000;
/// By the node's clock, so that items expire during the run.
const SECONDS: u64 = 3;
const DUMP: &str = "lru_crawler metadump hash\r\n";

struct RealNode(BufReader<TcpStream>);

impl RealNode {
    /// The lines before the first that begins with one of `ends`, and that one.
    fn ask(&mut self, commands: &str, ends: &[&str]) -> (String, String) {
        self.0.get_mut().write_all(commands.as_bytes()).unwrap();
        let mut lines = String::new();
        loop {
            let mut line = String::new();
            assert!(self.0.read_line(&mut line).unwrap() > 0, "memcached hung up on {commands}");
            if ends.iter().any(|end| line.starts_with(end)) {
                return (lines, line);
            }
            lines += &line;
        }
    }

    fn run(&mut self, command: &str) -> String {
        match command {
            DUMP => loop {
                // Its own crawler may be at work.
                if let (lines, end) = self.ask(DUMP, &["END", "BUSY", "ERROR locked"])
                    && end.starts_with("END")
                {
                    return lines + &end;
                }
            },
            _ => self.ask(&format!("{command}mn\r\n"), &["MN"]).0,
        }
    }

    fn stat(&mut self, name: &str) -> u64 {
        let (stats, prefix) = (self.run("stats\r\n"), format!("STAT {name} "));
        stats.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
    }
}

/// Without what the model leaves out: most of `stats`, and items' use and slab classes. A real
/// dump may still list an item in the second in which it expires.
fn comparable(command: &str, reply: &str, now: u64) -> String {
    let is_expiring = |line: &str| (now - 2..=now).any(|at| line.contains(&format!(" exp={at} ")));
    let is_modelled =
        |prefixes: &[&str], text: &str| prefixes.iter().any(|it| text.starts_with(it));
    let lines: BTreeSet<String> = match command {
        "stats\r\n" => (reply.lines().map(str::to_owned))
            .filter(|line| is_modelled(&["STAT pid ", "STAT uptime ", "STAT time ", "END"], line))
            .collect(),
        DUMP => (reply.lines().filter(|line| !is_expiring(line)).map(|line| line.split(' ')))
            .map(|words| words.filter(|it| is_modelled(&["key=", "exp=", "cas=", "END"], it)))
            .map(|words| words.collect())
            .collect(),
        _ if reply.starts_with("ME ") => (reply.split_whitespace().map(str::to_owned))
            .filter(|word| !is_modelled(&["la=", "fetch=", "cls="], word))
            .collect(),
        _ => return reply.to_owned(),
    };
    Vec::from_iter(lines).join("\n")
}

fn answer(model: &mut MemcachedModel, command: &str, now: u64) -> String {
    let (command, mut out) = (command.as_bytes(), Vec::new());
    assert_eq!(model.execute(&command[..command.len() - 1], now, &mut out), None);
    assert_eq!(model.execute(command, now, &mut out), Some(command.len()));
    String::from_utf8(out).unwrap()
}

/// Every form of command that a gateway, a sync or the control server sends in the simulation.
fn random_command(dice: &mut Xoshiro256PlusPlus, recent_cas: u64, now: u64) -> String {
    let mut pick = |choices: &[&'static str]| *choices.choose(dice).unwrap();
    let keys = ["a", "b", "c:/%~_.-", "größe"];
    let (key, other, value) = (pick(&keys), pick(&keys), pick(&["", "7", "99", "x\r\ny", "1/k/"]));
    // Most commands leave this key alone, so that it lives to expire.
    let rare: u32 = dice.random_range(0..300);
    let key: String = if dice.random_bool(0.3) { format!("rare{rare}") } else { key.to_owned() };
    let far: i64 = now.cast_signed() + 100_000_000;
    let expiry: i64 = *[0, 0, 0, -1, 1, 2, 10, far].choose(dice).unwrap();
    let (cas, flags, length) =
        (recent_cas + dice.random_range(0..2), dice.random::<u32>(), value.len());
    let line: String = match dice.random_range(0..24) {
        0 => format!("get {key} {other}"),
        1 => format!("gets {key}"),
        2 => format!("me {key}"),
        3 => format!("set {key} {flags} {expiry} {length}\r\n{value}"),
        4 => format!("add {key} {flags} {expiry} {length}\r\n{value}"),
        5 => format!("cas {key} {flags} {expiry} {length} {cas}\r\n{value}"),
        6 => format!("delete {key}"),
        7 => format!("incr {key} 1"),
        8 => format!("mg {key} v k f"),
        9 => format!("mg {key} v k f c"),
        10 if rare < 100 => format!("mg {key} c f t u"),
        10 => format!("mg {key} c f u"),
        11 | 12 => format!("mg {key} v f t c u"),
        13 => format!("ms {key} {length} F{flags}\r\n{value}"),
        14 => format!("ms {key} {length} c F{flags} T{expiry} MS\r\n{value}"),
        15 => format!("ms {key} {length} ME c F{flags} T{expiry}\r\n{value}"),
        16 => format!("ms {key} {length} F{flags} T{expiry} C{cas}\r\n{value}"),
        17 => format!("ms {key} {length} c F{flags} T{expiry} MS C{cas}\r\n{value}"),
        18 => format!("md {key}"),
        19 => format!("md {key} C{cas}"),
        20 => format!("ma {key} v"),
        21 => format!("ma {key} v c MI D1"),
        22 if rare < 30 => return DUMP.to_owned(),
        22 => "stats".to_owned(),
        _ => return str::from_utf8(PROBE).unwrap().strip_suffix("mn\r\n").unwrap().to_owned(),
    };
    line + "\r\n"
}

#[test]
fn the_model_answers_as_memcached_does() {
    let mut dice = Xoshiro256PlusPlus::seed_from_u64(1);
    let memcached = Memcached::start().unwrap();
    let stream = TcpStream::connect(memcached.address()).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut node = RealNode(BufReader::new(stream));
    let stats: String = node.run("stats\r\n");
    let stat = |name| stats.lines().find_map(|line| line.strip_prefix(name)?.parse::<u64>().ok());
    let [pid, first, uptime] =
        ["STAT pid ", "STAT time ", "STAT uptime "].map(|it| stat(it).unwrap());

    // When the node's clock ticks around a command, either second may have been the command's.
    let mut models: Vec<MemcachedModel> = vec![MemcachedModel::new(pid, first - uptime)];
    let (mut before, mut sent, mut recent_cas) = (first, 0, 0);
    let mut outcomes: BTreeSet<String> = BTreeSet::new();
    while sent < COMMANDS || before < first + SECONDS {
        let command: String = random_command(&mut dice, recent_cas, before);
        let (reply, after) = (node.run(&command), node.stat("time"));
        let reply: String = comparable(&command, &reply, after);
        let (mut agreeing, mut expected) = (Vec::new(), String::new());
        for (model, now) in models.iter().flat_map(|it| (before..=after).map(move |now| (it, now)))
        {
            let mut model: MemcachedModel = model.clone();
            expected = comparable(&command, &answer(&mut model, &command, now), after);
            agreeing.extend((expected == reply && !agreeing.contains(&model)).then_some(model));
        }
        assert!(!agreeing.is_empty(), "command {sent}, {command:?}: {reply:?}, not {expected:?}");
        let words: Vec<&str> = reply.split_ascii_whitespace().collect();
        let cas = words.iter().find_map(|word| word.strip_prefix('c')?.parse().ok());
        recent_cas = cas.filter(|cas| *cas > 0).unwrap_or(recent_cas);
        let verb: &str = if command.contains(" C") { "with CAS" } else { "" };
        outcomes.insert(format!("{} {} {verb}", &command[..3].trim(), words[0]).trim().to_owned());
        (models, before, sent) = (agreeing, after, sent + 1);
    }
    for outcome in [
        "cas STORED",
        "cas EXISTS",
        "cas NOT_FOUND",
        "add NOT_STORED",
        "inc 8",
        "inc CLIENT_ERROR",
        "ms NS",
        "ms HD with CAS",
        "ms EX with CAS",
        "ms NF with CAS",
        "md HD with CAS",
        "md EX with CAS",
        "ma VA",
        "mg EN",
        "lru END",
    ] {
        assert!(outcomes.contains(outcome), "no {outcome} among {outcomes:?}");
    }
}
