//! Latency at a fixed arrival rate. Each request is timed from when it was due, and is sent whatever
//! has become of the earlier ones, so a server that stalls is charged for all who would have waited.

use std::{
    io::{ErrorKind, Write},
    net::SocketAddr,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use tokio::{io::BufReader, net::TcpStream, task::JoinSet, time};

use crate::{
    load::{self, Exchange, REPLY_LIMIT, Script, WARM_UP},
    report::percentile,
};

/// The generator has fallen behind if more than [`MOST_LATE`] of its requests left this late.
const LATE: Duration = Duration::from_millis(1);
const MOST_LATE: f64 = 0.1;
/// Before another try, when a connection takes no more bytes.
const FULL_PAUSE: Duration = Duration::from_micros(100);
const READ_BYTES: usize = 64 << 10;

/// When each request of a load is due.
#[derive(Clone, Copy)]
pub struct ArrivalSchedule {
    interval: Duration,
    pub requests: u32,
}

impl ArrivalSchedule {
    pub fn new(per_second: u32, length: Duration) -> Self {
        let interval: Duration = Duration::from_secs(1) / per_second.clamp(1, 1_000_000_000);
        Self { interval, requests: length.as_nanos().div_ceil(interval.as_nanos()) as u32 }
    }

    /// From the start of the load.
    pub fn due(&self, number: u32) -> Duration {
        self.interval * number
    }
}

/// A script, and how its exchanges arrive.
#[derive(Clone)]
pub struct FixedRateLoad {
    pub script: Script,
    pub per_second: u32,
    pub connections: usize,
}

/// What one turn at a fixed rate measured.
pub struct FixedRateTurn {
    /// From when an exchange was due to the last byte of its reply.
    pub p50_us: f64,
    pub p99_us: f64,
    /// The generator's own part in that: from when an exchange was due until it was sent.
    pub late_p99_us: f64,
    /// The generator could not keep the rate, so the latencies are not the server's.
    pub fell_behind: bool,
    /// Keys read or written, the warm-up's included.
    pub keys: u64,
}

impl FixedRateLoad {
    /// Request `n` goes out on connection `n` modulo their number, behind any that still wait there.
    /// So a reader knows what comes next and when it was due, and needs no word from the sender.
    pub async fn play(&self, server: SocketAddr, length: Duration) -> Result<FixedRateTurn> {
        let schedule = ArrivalSchedule::new(self.per_second, WARM_UP + length);
        let (mut readers, mut writers) = (Vec::new(), Vec::new());
        for _ in 0..self.connections {
            let stream: std::net::TcpStream = load::connect(server).await?.into_std()?;
            writers.push(stream.try_clone()?);
            readers.push(BufReader::with_capacity(READ_BYTES, TcpStream::from_std(stream)?));
        }
        let start: Instant = Instant::now();
        let limit: Instant = start + WARM_UP + length + REPLY_LIMIT;

        // Each gives how long after it was due something happened to each request.
        let mut tasks: JoinSet<Result<(DelayKind, Vec<Duration>)>> = JoinSet::new();
        let exchanges: Arc<[Exchange]> = self.script.exchanges.clone();
        // On a thread, as tokio's timers tick in whole milliseconds.
        tasks.spawn_blocking(move || {
            Ok((DelayKind::Sent, send(&writers, &exchanges, schedule, start, limit)?))
        });
        for (place, mut reader) in readers.into_iter().enumerate() {
            let (exchanges, step) = (self.script.exchanges.clone(), self.connections);
            tasks.spawn(async move {
                let mut waits: Vec<Duration> = Vec::new();
                for number in (place as u32..schedule.requests).step_by(step) {
                    exchanges[number as usize % exchanges.len()].read_reply(&mut reader).await?;
                    if schedule.due(number) >= WARM_UP {
                        waits.push((start + schedule.due(number)).elapsed());
                    }
                }
                Ok((DelayKind::Answered, waits))
            });
        }
        let (mut lateness, mut waits): (Vec<Duration>, Vec<Duration>) = (Vec::new(), Vec::new());
        while let Some(task) =
            time::timeout_at(limit.into(), tasks.join_next()).await.context("a reply never came")?
        {
            match task?? {
                (DelayKind::Sent, delays) => lateness = delays,
                (DelayKind::Answered, delays) => waits.extend(delays),
            }
        }
        let keys: u64 = u64::from(schedule.requests) * self.script.keys_per_exchange() as u64;
        Ok(FixedRateTurn::new(&waits, &lateness, keys))
    }

    /// Plays on threads of its own, so that checking its replies delays those of no other load.
    pub async fn play_apart(&self, server: SocketAddr, length: Duration) -> Result<FixedRateTurn> {
        let load: Self = self.clone();
        let playing = tokio::task::spawn_blocking(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            runtime.block_on(load.play(server, length))
        });
        playing.await?
    }
}

/// What a list of delays is of.
enum DelayKind {
    Sent,
    Answered,
}

impl FixedRateTurn {
    fn new(waits: &[Duration], lateness: &[Duration], keys: u64) -> Self {
        let microseconds = |times: &[Duration], share: f64| {
            percentile(times.iter().map(|time| time.as_secs_f64() * 1e6), share)
        };
        let late: usize = lateness.iter().filter(|delay| **delay > LATE).count();
        Self {
            p50_us: microseconds(waits, 0.5),
            p99_us: microseconds(waits, 0.99),
            late_p99_us: microseconds(lateness, 0.99),
            fell_behind: late as f64 > MOST_LATE * lateness.len() as f64,
            keys,
        }
    }
}

/// Returns how late each request after the warm-up left.
fn send(
    streams: &[std::net::TcpStream],
    exchanges: &[Exchange],
    schedule: ArrivalSchedule,
    start: Instant,
    limit: Instant,
) -> Result<Vec<Duration>> {
    let mut lateness: Vec<Duration> = Vec::with_capacity(schedule.requests as usize);
    let pairs = streams.iter().cycle().zip(exchanges.iter().cycle());
    for (number, (mut stream, exchange)) in (0..schedule.requests).zip(pairs) {
        let due: Instant = start + schedule.due(number);
        thread::sleep(due.saturating_duration_since(Instant::now()));
        if schedule.due(number) >= WARM_UP {
            lateness.push(due.elapsed());
        }
        let mut unsent: &[u8] = &exchange.request;
        while !unsent.is_empty() {
            match stream.write(unsent) {
                Ok(length) => unsent = &unsent[length..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    ensure!(Instant::now() < limit, "the server takes no more requests");
                    thread::sleep(FULL_PAUSE);
                }
                Err(error) => bail!("cannot send a request: {error}"),
            }
        }
    }
    Ok(lateness)
}

#[cfg(test)]
mod tests {
    use memdeck_local::Memcached;
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
    };

    use super::*;
    use crate::load::{LARGE_GETS, ONE_KEY};

    const LENGTH: Duration = Duration::from_millis(100);

    #[tokio::test]
    async fn every_reply_is_checked() {
        let node = Memcached::start().unwrap();
        let address = node.address().parse().unwrap();
        for (load, per_second, keys) in [(ONE_KEY, 2000, 400), (LARGE_GETS, 50, 10)] {
            let load = FixedRateLoad { script: load.script(), per_second, connections: 3 };
            let error = load.play(address, LENGTH).await.err().unwrap();
            assert!(error.to_string().contains("wrong reply: `END"), "{error}");
            load.script.fill(address).await.unwrap();
            assert_eq!(load.play_apart(address, LENGTH).await.unwrap().keys, keys);
        }
    }

    /// The server answers nothing until the last request is there. A generator that waits for
    /// replies would never get that far. Half of the requests were due half the turn earlier.
    #[tokio::test]
    async fn a_stall_holds_no_request_back_and_counts_for_all_that_it_delays() {
        let load = FixedRateLoad { script: ONE_KEY.script(), per_second: 1000, connections: 1 };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let serving = async {
            let (mut stream, _) = listener.accept().await.unwrap();
            let all = &load.script.exchanges[..200];
            let mut requests = vec![0; all.iter().map(|it| it.request.len()).sum()];
            stream.read_exact(&mut requests).await.unwrap();
            for exchange in all {
                stream.write_all(&exchange.reply).await.unwrap();
            }
            stream
        };
        let (turn, _stream) = tokio::join!(load.play(address, LENGTH), serving);
        let turn = turn.unwrap();
        assert!(turn.p50_us >= 49_000.0 && turn.p99_us >= 98_000.0);
    }

    #[test]
    fn a_generator_that_is_often_late_has_fallen_behind() {
        let with_late = |late: usize| {
            let mut lateness = vec![Duration::from_micros(60); 100];
            lateness[..late].fill(Duration::from_millis(2));
            FixedRateTurn::new(&lateness, &lateness, 0)
        };
        assert!(!with_late(10).fell_behind && with_late(11).fell_behind);
        assert_eq!(with_late(10).late_p99_us, 2000.0);
    }
}
