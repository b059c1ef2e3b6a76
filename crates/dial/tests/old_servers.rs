//! The same commands go straight to a current memcached, and through the adapter to an old one.
#![allow(clippy::unwrap_used, reason = "a failed step of a test should panic")]

use std::time::Duration;

use memdeck_dial::{Stream, speaking};
use memdeck_local::{Memcached, OldMemcached};
use memdeck_protocol::{
    classic::MAX_AWAITED,
    dialect::Dialect,
    node::{NodeReply, read_reply},
    refusal::{NODE_TOO_OLD, TOO_LARGE},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

const VERSIONS: [&str; 4] = ["1.4.5", "1.4.15", "1.5.22", "1.6.9"];
/// Those with `n` hold numbers of one width, as versions differ in how they pad a shorter one.
const KEYS: [&str; 5] = ["a", "b", "c", "n1", "n2"];
const VALUES: [&str; 5] = ["", "x", "END\r\n", "x\r\nflush_all\r\n", "VALUE a 0 1\r\nmn"];

struct TestConnection(Box<dyn Stream>);

impl TestConnection {
    async fn open(address: String, version: &str) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self(speaking(Dialect::of_old_server(Some(version)), Box::new(stream)))
    }

    /// Each reply to `commands` as its line and its value.
    async fn ask(&mut self, commands: &str) -> Vec<(String, String)> {
        let (mut reader, mut writer) = tokio::io::split(&mut self.0);
        let send = async {
            writer.write_all(format!("{commands}mn\r\n").as_bytes()).await.unwrap();
            writer.flush().await.unwrap();
        };
        let receive = async {
            let (mut input, mut at, mut replies) = (Vec::new(), 0, Vec::new());
            let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
            loop {
                let Some((reply, length)) = read_reply(&input[at..]).unwrap() else {
                    assert_ne!(reader.read_buf(&mut input).await.unwrap(), 0);
                    continue;
                };
                at += length;
                replies.push(match reply {
                    NodeReply::Noop => return replies,
                    NodeReply::End => ("END".to_owned(), String::new()),
                    NodeReply::Item(item) => {
                        let cas = item.cas.map(|cas| format!(" c{cas}")).unwrap_or_default();
                        (
                            format!("VALUE k{} f{}{cas}", text(item.key), item.flags),
                            text(item.value),
                        )
                    }
                    NodeReply::Status(status) => {
                        (text(status.line), text(status.value.unwrap_or_default()))
                    }
                });
            }
        };
        timeout(Duration::from_secs(60), async { tokio::join!(send, receive).1 }).await.unwrap()
    }

    /// Fills in each `<key>` with the CAS value that the key has before the first command, and
    /// takes out of the replies what differs between servers or cannot be known.
    async fn run(&mut self, commands: &str) -> Vec<(String, String)> {
        let mut commands = commands.to_owned();
        for key in KEYS {
            let (line, _) = self.ask(&format!("mg {key} c\r\n")).await.remove(0);
            let cas = line.strip_prefix("HD c").unwrap_or("999999999");
            commands = commands.replace(&format!("<{key}>"), cas);
        }
        let is_kept = |word: &&str| {
            word.strip_prefix(['c', 't']).is_none_or(|number| number.parse::<i64>().is_err())
        };
        let replies = self.ask(&commands).await.into_iter().map(|(line, value)| {
            // Later versions return flags with a miss too.
            let line = if line.starts_with("EN ") { "EN" } else { &line };
            (line.split_whitespace().filter(is_kept).collect::<Vec<_>>().join(" "), value)
        });
        replies.collect()
    }
}

fn command(random: &mut SmallRng, has_touch: bool) -> String {
    let kind = random.random_range(0..if has_touch { 15 } else { 12 });
    // memcached 1.4 counts from an empty value as from 0, so only `a` has one, and is not counted.
    let key = *KEYS[usize::from((9..=11).contains(&kind))..].choose(random).unwrap();
    let values = &VALUES[usize::from(key != "a")..];
    let is_counter = key.starts_with('n');
    let value = if is_counter { "500000" } else { *values.choose(random).unwrap() };
    let (size, ttl) = (value.len(), *[0, 0, 1000, -1, 2_592_001].choose(random).unwrap());
    let flags = *[0, 7, 0x9D3A_71C5, u32::MAX].choose(random).unwrap();
    let modes = [("set", 'S'), ("add", 'E'), ("replace", 'R'), ("append", 'A'), ("prepend", 'P')];
    let (name, mode) = *modes[..if is_counter { 3 } else { 5 }].choose(random).unwrap();
    let mut some = |flags: &str| -> String {
        flags.split(' ').filter(|_| random.random()).map(|flag| format!(" {flag}")).collect()
    };
    match kind {
        0 => format!("get {key} a n1\r\n"),
        1 => format!("mg {key}{}\r\n", some("v f c k O12 s u t q")),
        2 => format!("{name} {key} {flags} {ttl} {size}\r\n{value}\r\n"),
        3 => format!("cas {key} {flags} {ttl} {size} <{key}>\r\n{value}\r\n"),
        4 | 5 => format!(
            "ms {key} {size}{}\r\n{value}\r\n",
            some(&format!("F{flags} T{ttl} M{mode} c q k O3"))
        ),
        6 => format!("ms {key} {size} C<{key}>{}\r\n{value}\r\n", some("F9 MR c q k")),
        7 => format!("md {key}{}\r\n", some(&format!("C<{key}> q k O4"))),
        8 => format!("delete {key}\r\n"),
        9 => format!("incr {key} 3\r\n"),
        10 if is_counter => format!("ma {key} J400000 N1000{}\r\n", some("v c MD D5 q k O5")),
        10 | 11 => format!("ma {key}{}\r\n", some("v c MD D5 t q k O5")),
        12 => format!("touch {key} {ttl}\r\n"),
        13 => format!("gats {ttl} {key}\r\n"),
        _ => format!("mg {key} T{ttl}{}\r\n", some("v f k")),
    }
}

#[tokio::test]
async fn an_old_server_gives_the_replies_and_holds_the_contents_of_a_current_one() {
    for (seed, version) in (1..).zip(VERSIONS) {
        let (current, old) = (Memcached::start().unwrap(), OldMemcached::start(version).unwrap());
        let mut straight = TestConnection::open(current.address(), "1.6.18").await;
        let mut adapted = TestConnection::open(old.address(), &old.version()).await;
        let (mut random, has_touch) = (SmallRng::seed_from_u64(seed), old.release() >= [1, 4, 8]);
        for _ in 0..300 {
            let mut commands: String = (0..6).map(|_| command(&mut random, has_touch)).collect();
            commands += &format!("gets {}\r\n", KEYS.join(" "));
            let (got, expected) = (adapted.run(&commands).await, straight.run(&commands).await);
            assert_eq!(got, expected, "{}: {commands:?}", old.version());
        }
    }
}

#[tokio::test]
async fn what_an_old_server_cannot_do_is_refused_once_and_changes_nothing() {
    for version in VERSIONS {
        let old = OldMemcached::start(version).unwrap();
        let mut adapted = TestConnection::open(old.address(), &old.version()).await;
        adapted.ask("set k 0 0 1\r\n5\r\n").await;
        let large = format!("ms other 2000000\r\n{}\r\n", "delete k\r\n".repeat(200_000));
        let mut refused = vec![
            ("me k\r\n", NODE_TOO_OLD.line),
            ("mg k v N30\r\n", NODE_TOO_OLD.line),
            ("ms k 11 I\r\nflush_all\r\n\r\n", NODE_TOO_OLD.line),
            ("md k x\r\n", NODE_TOO_OLD.line),
            ("ma k E3\r\n", NODE_TOO_OLD.line),
            (&large, TOO_LARGE.line),
        ];
        if old.release() < [1, 4, 8] {
            refused.extend(["touch k 5\r\n", "mg k v T5\r\n"].map(|it| (it, NODE_TOO_OLD.line)));
        }
        for (command, line) in refused {
            let replies = adapted.ask(&format!("{command}mg k v\r\n")).await;
            let expected = [(line, ""), ("VA 1", "5")].map(|(a, b)| (a.to_owned(), b.to_owned()));
            assert_eq!(replies, expected, "{version}: {command:.30}");
        }
    }
}

#[tokio::test]
async fn a_time_to_live_reaches_an_old_server() {
    let old = OldMemcached::start("1.4.15").unwrap();
    let mut adapted = TestConnection::open(old.address(), &old.version()).await;
    adapted.ask("ms kept 1\r\n1\r\nms a 1 T3\r\n1\r\nma b N3\r\n").await;
    if old.release() >= [1, 4, 8] {
        adapted.ask("ms c 1\r\n1\r\nms d 1\r\n1\r\nmg c T3\r\ngats 3 d\r\n").await;
    }
    assert!(adapted.ask("get kept a b c d\r\n").await.len() > 3);
    let expire = async {
        while adapted.ask("get a b c d\r\n").await.len() > 1 {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    timeout(Duration::from_secs(30), expire).await.unwrap();
    assert_eq!(adapted.ask("mg kept\r\n").await[0].0, "HD");
}

#[tokio::test]
async fn a_pipeline_longer_than_the_queue_waits_for_room() {
    let mut old = OldMemcached::start("1.4.15").unwrap();
    let mut adapted = TestConnection::open(old.address(), &old.version()).await;
    let commands = "mg k\r\n".repeat(2 * MAX_AWAITED);
    old.process().pause().unwrap();
    let resume = async {
        tokio::time::sleep(Duration::from_millis(300)).await;
        old.process().resume();
    };
    assert_eq!(tokio::join!(adapted.ask(&commands), resume).0.len(), 2 * MAX_AWAITED);
}
