//! A cache-aside application with skewed reads, to measure hit ratios with.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    ops::RangeInclusive,
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};

const KEYS_IN_A_GET: usize = 50;
/// With scans, this many requests of every three times as many belong to one.
const SCAN_BURST: usize = 500;
const REPLY_LIMIT: Duration = Duration::from_secs(60);

/// The rank, from 1 to `keys`, at the point `share` of a Zipf law whose `skew` is not 1.
pub fn zipf_rank(share: f64, keys: u32, skew: f64) -> u32 {
    let power = 1.0 - skew;
    let [low, high] = [0.5, f64::from(keys) + 0.5].map(|edge: f64| edge.powf(power));
    ((low + share * (high - low)).powf(power.recip()).round() as u32).clamp(1, keys)
}

/// What an application asks for. Its keys are `k1` for the most wanted, `k2` and so on.
#[derive(Clone)]
pub struct ZipfWorkload {
    pub keys: u32,
    pub skew: f64,
    /// Further keys, which a third of the requests go through in order, over and over.
    pub scanned_keys: u32,
    /// None stores nothing.
    pub value_bytes: Option<RangeInclusive<usize>>,
}

/// One connection of that application.
pub struct ZipfClient {
    workload: ZipfWorkload,
    stream: BufReader<TcpStream>,
    random: SmallRng,
    requests: usize,
    scanned: u32,
}

impl ZipfClient {
    /// Those with the same `seed` ask for the same keys.
    pub fn connect(address: SocketAddr, workload: &ZipfWorkload, seed: u64) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(REPLY_LIMIT))?;
        let (stream, random) = (BufReader::new(stream), SmallRng::seed_from_u64(seed));
        Ok(Self { workload: workload.clone(), stream, random, requests: 0, scanned: 0 })
    }

    fn next_key(&mut self) -> u32 {
        let ZipfWorkload { keys, skew, scanned_keys, .. } = self.workload;
        self.requests += 1;
        if scanned_keys > 0 && (self.requests / SCAN_BURST).is_multiple_of(3) {
            self.scanned = self.scanned % scanned_keys + 1;
            return keys + self.scanned;
        }
        zipf_rank(self.random.random(), keys, skew)
    }

    /// Gets `count` keys, stores those that miss, and gives the number of hits.
    pub fn visit(&mut self, count: usize) -> io::Result<usize> {
        let mut hits: usize = 0;
        for done in (0..count).step_by(KEYS_IN_A_GET) {
            let mut missing: Vec<u32> =
                (done..count).take(KEYS_IN_A_GET).map(|_| self.next_key()).collect();
            let names: Vec<String> = missing.iter().map(|key| format!("k{key}")).collect();
            self.stream.get_mut().write_all(format!("get {}\r\n", names.join(" ")).as_bytes())?;
            while let Some(found) = self.read_value()? {
                missing.retain(|key| *key != found);
                hits += 1;
            }
            let Some(sizes) = &self.workload.value_bytes else { continue };
            let mut stores: Vec<u8> = Vec::new();
            for key in missing {
                let size = sizes.start() + key as usize * 7919 % (sizes.end() - sizes.start() + 1);
                write!(stores, "set k{key} 0 0 {size} noreply\r\n{}\r\n", "v".repeat(size))?;
            }
            self.stream.get_mut().write_all(&stores)?;
        }
        Ok(hits)
    }

    /// The number of the next key that was found, or None at the `END`.
    fn read_value(&mut self) -> io::Result<Option<u32>> {
        let mut line = String::new();
        self.stream.read_line(&mut line)?;
        let unexpected = || io::Error::other(format!("a get was answered with {line:?}"));
        match line.split_whitespace().collect::<Vec<&str>>()[..] {
            ["END"] => Ok(None),
            ["VALUE", key, _, size] => {
                let size: u64 = size.parse().map_err(|_| unexpected())?;
                io::copy(&mut (&mut self.stream).take(size + 2), &mut io::sink())?;
                key.trim_start_matches('k').parse().map(Some).map_err(|_| unexpected())
            }
            _ => Err(unexpected()),
        }
    }
}
