//! A second load generator that shares no code with the first: libmemcached's memcaslap.

use std::{fs, net::SocketAddr, path::PathBuf, process::Stdio, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use memdeck_local::find_program;
use tempfile::NamedTempFile;
use tokio::{process::Command, time};

use crate::{
    load::{CONNECTIONS, REPLY_LIMIT},
    usage::CpuMeter,
};

/// Keys of 32 bytes and values of 100, with its usual mix: a tenth of the keys are set.
const SETTINGS: &str = "key\n32 32 1\nvalue\n100 100 1\ncmd\n0 0.1\n1 0.9\n";
/// How many times its nominal length a turn may take.
const SLOWEST: u32 = 50;

pub struct MemcaslapLoad {
    pub name: &'static str,
    keys_per_get: u64,
    /// A turn is a number of keys, as memcaslap times only whole seconds, and then idles for one.
    /// This is about what a proxy serves.
    keys_per_ms: u64,
}

pub const MEMCASLAP_ONE_KEY: MemcaslapLoad =
    MemcaslapLoad { name: "memcaslap, 1 key", keys_per_get: 1, keys_per_ms: 60 };
pub const MEMCASLAP_20_KEYS: MemcaslapLoad =
    MemcaslapLoad { name: "memcaslap, 20 keys", keys_per_get: 20, keys_per_ms: 300 };

/// What one run of memcaslap measured.
#[derive(Debug)]
pub struct MemcaslapTurn {
    pub requests_per_second: f64,
    /// The server process's CPU time for each request.
    pub cpu_us: f64,
    /// Keys read or written.
    pub keys: u64,
}

pub fn program() -> Result<PathBuf> {
    find_program("memcaslap")
        .context("memcaslap is missing. On Debian or Ubuntu: apt-get install libmemcached-tools")
}

impl MemcaslapLoad {
    /// Plays the load against the process `pid` at `server`, for roughly `length`.
    pub async fn play(
        &self,
        server: SocketAddr,
        pid: u32,
        length: Duration,
    ) -> Result<MemcaslapTurn> {
        let keys: u64 =
            (self.keys_per_ms * length.as_millis() as u64).next_multiple_of(CONNECTIONS as u64);
        let settings = NamedTempFile::new()?;
        fs::write(&settings, SETTINGS)?;
        let mut command = Command::new(program()?);
        command.args(["--threads=1", "--win_size=1k", "--verify=1"]).args([
            format!("--servers={server}"),
            format!("--concurrency={CONNECTIONS}"),
            format!("--execute_number={keys}"),
            format!("--division={}", self.keys_per_get),
        ]);
        command.arg("-F").arg(settings.path()).stdin(Stdio::null()).kill_on_drop(true);

        let meter: CpuMeter = CpuMeter::start(pid)?;
        let output = (time::timeout(REPLY_LIMIT + length * SLOWEST, command.output()).await)
            .context("memcaslap did not finish")??;
        let cpu: Duration = meter.elapsed()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success() && complaint.is_empty(),
            "memcaslap failed ({}): {}",
            output.status,
            complaint.lines().next().unwrap_or_default()
        );
        self.read_summary(&String::from_utf8_lossy(&output.stdout), keys, cpu)
    }

    /// memcaslap exits with 0 whatever the server answers, so its output is all there is to go by.
    fn read_summary(&self, text: &str, keys: u64, cpu: Duration) -> Result<MemcaslapTurn> {
        // Such a line is a connection's number, and the error that it got.
        if let Some(error) = text.lines().find(|line| line.starts_with('<')) {
            bail!("memcaslap got an error: {error}");
        }
        let figure = |name: &str| -> Result<u64> {
            let word = text.split_whitespace().skip_while(|word| *word != name).nth(1);
            word.and_then(|word| word.parse().ok())
                .with_context(|| format!("memcaslap printed no `{name}`"))
        };
        for name in ["get_misses:", "verify_misses:", "verify_failed:"] {
            let count: u64 = figure(name)?;
            ensure!(count == 0, "memcaslap reports {name} {count}");
        }
        let (got, set): (u64, u64) = (figure("cmd_get:")?, figure("cmd_set:")?);
        ensure!(got + set == keys, "memcaslap sent {} of {keys} keys", got + set);
        // It gets only what has been stored, and sets instead while nothing has.
        ensure!(got > set, "memcaslap set {set} keys and got only {got}");
        let requests: f64 = (set + got.div_ceil(self.keys_per_get)) as f64;
        Ok(MemcaslapTurn {
            requests_per_second: figure("TPS:")? as f64 * requests / keys as f64,
            cpu_us: cpu.as_secs_f64() * 1e6 / requests,
            keys,
        })
    }
}

#[cfg(test)]
mod tests {
    use memdeck_local::Memcached;
    use tokio::{
        io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
        net::TcpListener,
    };

    use super::*;

    const SHORT: Duration = Duration::from_millis(40);

    /// A server that gives every set one reply, and every get another.
    async fn answering(to_sets: &'static str, to_gets: &'static str) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(async move {
                    let (mut stream, mut line) = (BufReader::new(stream), Vec::new());
                    while stream.read_until(b'\n', &mut line).await? > 0 {
                        if line.starts_with(b"set ") {
                            stream.read_until(b'\n', &mut line).await?;
                            stream.write_all(to_sets.as_bytes()).await?;
                        } else if line.starts_with(b"get ") {
                            stream.write_all(to_gets.as_bytes()).await?;
                        }
                        line.clear();
                    }
                    std::io::Result::Ok(())
                });
            }
        });
        address
    }

    #[tokio::test]
    async fn memcached_passes_and_misses_and_errors_fail() {
        let node = Memcached::start().unwrap();
        let (address, pid) = (node.address().parse().unwrap(), node.pid().unwrap());
        for (load, keys) in [(MEMCASLAP_ONE_KEY, 2432), (MEMCASLAP_20_KEYS, 12032)] {
            assert_eq!(load.play(address, pid, SHORT).await.unwrap().keys, keys);
            for (to_sets, to_gets, cause) in [
                ("STORED\r\n", "END\r\n", "get_misses"),
                ("STORED\r\n", "SERVER_ERROR busy\r\n", "SERVER_ERROR busy"),
                ("SERVER_ERROR full\r\n", "END\r\n", "SERVER_ERROR full"),
            ] {
                let server = answering(to_sets, to_gets).await;
                let error = load.play(server, pid, SHORT).await.unwrap_err().to_string();
                assert!(error.contains(cause), "{}: {error}", load.name);
            }
        }
    }

    #[test]
    fn a_get_of_many_keys_is_one_request_and_a_short_summary_fails() {
        let text = "cmd_get: 900\ncmd_set: 100\nget_misses: 0\nverify_misses: 0\nverify_failed: 0\n\
                    Run time: 0.5s Ops: 1000 TPS: 2000 Net_rate: 1.0M/s\n";
        let read = |text: &str, keys| {
            MEMCASLAP_20_KEYS.read_summary(text, keys, Duration::from_micros(1450))
        };
        let turn = read(text, 1000).unwrap();
        assert_eq!((turn.requests_per_second, turn.cpu_us.round()), (290.0, 10.0));
        let error = |text: &str, keys| read(text, keys).unwrap_err().to_string();
        assert_eq!(error(text, 1024), "memcaslap sent 1000 of 1024 keys");
        assert_eq!(error("", 1000), "memcaslap printed no `get_misses:`");
        assert!(error(&text.replace("failed: 0", "failed: 3"), 1000).ends_with("failed: 3"));
    }
}
