//! Plays a [`DemoWorkload`] through the gateway: read, store what was missed, sometimes change it.

use std::{convert::Infallible, f64::consts::TAU, net::SocketAddr, time::Duration};

use memdeck_local::zipf_rank;
use memdeck_model::names::Secret;
use rand::{RngExt, rngs::SmallRng};
use tokio::time::{self, Instant, MissedTickBehavior};

use super::{
    client::{DemoClient, DemoClientError},
    workloads::{DemoWorkload, Extra},
};

/// Visits are sent in one batch for each tick, which keeps the demo's cost low.
const TICK: Duration = Duration::from_millis(100);
const RECONNECT_AFTER: Duration = Duration::from_secs(1);
/// On average, one surge in this many seconds.
const SURGE_EVERY_SECONDS: f64 = 150.0;

/// Runs until dropped, or until the visitor revokes the secret, as a real application would.
pub async fn run(workload: &'static DemoWorkload, gateway: SocketAddr, secret: Secret) {
    let mut application =
        DemoApplication { workload, random: rand::make_rng(), start: Instant::now(), surge: 0.0 };
    loop {
        match DemoClient::log_in(gateway, workload.bucket, &secret).await {
            Ok(client) => drop(application.play(client).await),
            Err(DemoClientError::Broken) => {}
            Err(DemoClientError::Refused) => {
                let bucket = workload.bucket;
                return tracing::info!(bucket, "the demo's secret is refused; its traffic ends");
            }
        }
        time::sleep(RECONNECT_AFTER).await;
    }
}

struct DemoApplication {
    workload: &'static DemoWorkload,
    random: SmallRng,
    start: Instant,
    /// Extra traffic, as a multiple of the usual, which dies away.
    surge: f64,
}

impl DemoApplication {
    async fn play(&mut self, mut client: DemoClient) -> Result<Infallible, DemoClientError> {
        let mut ticks = time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            ticks.tick().await;
            let visits: Vec<Vec<String>> = (0..self.visits_due()).map(|_| self.keys()).collect();
            let reads: Vec<String> =
                visits.iter().map(|keys| format!("get {}\r\n", keys.join(" "))).collect();
            let replies = client.send(&reads).await?;

            let (mut writes, mut counters) = (Vec::new(), Vec::new());
            for (keys, reply) in visits.iter().zip(replies) {
                for missed in keys.iter().filter(|key| !reply.hits.contains(key)) {
                    writes.push(self.store(missed));
                }
                let Some(key) = keys.first() else { continue };
                if self.random.random_bool(self.workload.touches) {
                    writes.push(format!("touch {key} {}\r\n", self.workload.ttl_seconds));
                }
                if self.random.random_bool(self.workload.deletes) {
                    writes.push(format!("delete {key}\r\n"));
                }
                if self.random.random_bool(self.workload.counts) {
                    counters.push(format!("views:{key}"));
                }
            }
            client.send(&writes).await?;
            count(&mut client, &counters).await?;
        }
    }

    fn visits_due(&mut self) -> usize {
        let tick = TICK.as_secs_f64();
        self.surge *= 1.0 - tick / 8.0;
        if self.random.random_bool(tick / SURGE_EVERY_SECONDS) {
            self.surge = self.random.random_range(0.4..1.2);
        }
        let phase = TAU * self.start.elapsed().as_secs_f64() / self.workload.wave_seconds;
        let wave = 1.0 + 0.3 * phase.sin() + 0.1 * (3.7 * phase).sin();
        let noise = self.random.random_range(0.75..1.25);
        (self.workload.visits_per_second * tick * (wave + self.surge) * noise).round() as usize
    }

    fn keys(&mut self) -> Vec<String> {
        let DemoWorkload { noun, keys, skew, keys_per_visit, .. } = *self.workload;
        let mut ranks: Vec<u32> =
            (0..keys_per_visit).map(|_| zipf_rank(self.random.random(), keys, skew)).collect();
        ranks.sort_unstable_by(|a, b| b.cmp(a));
        ranks.dedup();
        let mut keys: Vec<String> = ranks.iter().map(|rank| format!("{noun}:{rank}")).collect();
        for Extra { noun, keys: count, share, .. } in self.workload.extras {
            if self.random.random_bool(*share) {
                keys.push(format!("{noun}:{}", zipf_rank(self.random.random(), *count, skew)));
            }
        }
        keys
    }

    fn store(&mut self, key: &str) -> String {
        let DemoWorkload { extras, value_bytes, ttl_seconds, .. } = self.workload;
        let extra = extras.iter().find(|extra| key.starts_with(extra.noun));
        let (sizes, ttl) = extra.map_or((value_bytes, ttl_seconds), |it| (&it.bytes, &it.ttl));
        let length = self.random.random_range(sizes.clone());
        let value = format!(r#"{{"demo":"{key}","filler":"{}"}}"#, ".".repeat(length));
        format!("set {key} 0 {ttl} {}\r\n{value}\r\n", value.len())
    }
}

/// Raises each counter, starting those that do not exist.
async fn count(client: &mut DemoClient, counters: &[String]) -> Result<(), DemoClientError> {
    let raises: Vec<String> = counters.iter().map(|key| format!("incr {key} 1\r\n")).collect();
    let starts: Vec<String> = (counters.iter().zip(client.send(&raises).await?))
        .filter(|(_, reply)| reply.verdict == "NOT_FOUND")
        .map(|(key, _)| format!("add {key} 0 3600 1\r\n1\r\n"))
        .collect();
    client.send(&starts).await.map(drop)
}
