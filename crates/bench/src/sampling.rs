//! The share of a fully loaded gateway's CPU that all of its sampling costs.
//!
//! Two runs, with sampling and without, would differ by more from noise than from a few percent. So
//! the two parts are timed themselves. Reports are built and sent by threads that serve no request,
//! and all the time of those is counted. The sampler on the request path is timed in this process.

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use memdeck_gateway_core::metrics::{
    BucketMetrics, RequestSummary, SampleQueue, TrafficSampler, adjust_sampling,
};
use memdeck_model::{
    MB,
    link::BucketCounters,
    names::{BucketId, NodeId},
};
use memdeck_protocol::{
    keys::slot_and_hash,
    limits::Demand,
    node::{NodeOutcome, NodeReply, StatusLine, read_reply},
    reply::{KeyReply, ReplyContext},
    request::{StoreMode, Style, Verb},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::json;

use crate::{
    load::{LOADS, Load},
    options::BenchOptions,
    report::{BenchTarget::Under, MedianEstimate, Targets, median},
    rig::BenchRig,
    usage::CpuMeter,
};

const QUOTA_MB: u64 = 64;
/// With its warm-up, a turn spans two whole reports.
const TURN: Duration = Duration::from_millis(1900);
const TURN_SECONDS: u64 = 2;
/// An engine hands its samples over this often.
const TICKS_IN_A_SECOND: u64 = 20;
/// The seconds that are replayed before one is timed, for the rates to settle.
const SETTLING_SECONDS: usize = 12;

/// What the sampler takes for one second of `load`, at the rates that a gateway would set for it.
fn sampler_time(load: &Load, keys_per_second: u64) -> Result<Duration> {
    let (bucket, node) = (BucketId(1), NodeId(1));
    let reply =
        |(key, value): (String, String)| format!("VALUE {key} 0 {}\r\n{value}\r\n", value.len());
    let replies: Vec<String> = (0..load.keys).map(|number| reply(load.item(number))).collect();
    let mut random = SmallRng::seed_from_u64(1);
    let request = |_| {
        let reply: &[u8] = replies[random.random_range(0..load.keys)].as_bytes();
        let Ok(Some((NodeReply::Item(item), _))) = read_reply(reply) else { bail!("a bad reply") };
        let (key, value, mode) = (item.key, item.value.len(), StoreMode::Set);
        let store = Demand { mode, compares: false, vivifies: false, value };
        let stored = StatusLine { outcome: NodeOutcome::Done, line: b"STORED", value: None };
        let (verb, demand, answer) = match random.random_bool(load.sets) {
            true => (Verb::Store, Some(store), KeyReply::Status(stored)),
            false => (Verb::Get, None, KeyReply::Hit(item)),
        };
        let asked = ReplyContext { verb, style: Style::LINE, key, meta_flags: b"", epoch: 1 };
        Ok((slot_and_hash(bucket.0, key), demand, asked, answer))
    };
    let requests: Vec<_> = (0..load.keys).map(request).collect::<Result<_>>()?;

    let (metrics, queue) = (BucketMetrics::new(1), SampleQueue::default());
    let mut sampler = TrafficSampler::new(SmallRng::seed_from_u64(2));
    let (mut requests, mut took) = (requests.iter().cycle(), Duration::ZERO);
    for _ in 0..=SETTLING_SECONDS {
        let start = Instant::now();
        for _ in 0..TICKS_IN_A_SECOND {
            let tick = requests.by_ref().take((keys_per_second / TICKS_IN_A_SECOND) as usize);
            for (hash, demand, asked, answer) in tick {
                let summary = black_box(RequestSummary::new(*hash, *demand, 0));
                sampler.sample((bucket, node, 0), &metrics.sampling, &summary, asked, answer);
            }
            sampler.hand_over(&queue, (0, 0));
        }
        took = start.elapsed();
        let batches = queue.take();
        let picks = batches.iter().flat_map(|batch| batch.picks.iter().map(move |it| (batch, it)));
        ensure!(picks.clone().any(|(_, pick)| pick.hit == Some(true)), "no hit was sampled");
        picks.for_each(|(batch, it)| metrics.sampling.note_size(&batch.keys[it.key.clone()], it));
        let bytes_out: u64 = keys_per_second * load.value_bytes as u64;
        let sets: u64 = (keys_per_second as f64 * load.sets) as u64;
        let row = BucketCounters {
            bucket,
            hits: keys_per_second - sets,
            sets,
            bytes_out,
            ..Default::default()
        };
        adjust_sampling(&[row], |_| Some((&metrics.sampling, (QUOTA_MB * MB) as f64)));
    }
    Ok(took)
}

pub async fn measure(rig: &BenchRig, options: &BenchOptions, report: &mut Targets) -> Result<()> {
    options.check_load(&LOADS.map(|load| load.name))?;
    println!(
        "\nSampling, of the gateway's CPU: the median of {} turns, and its interval",
        options.rounds
    );
    let bucket = rig.bucket_with("sampled", json!({ "quota_mb": QUOTA_MB })).await?;
    let gateway = rig.gateway(&bucket, 1).await?;
    let (address, pid) = (gateway.address, gateway.process.id());
    for load in LOADS.iter().filter(|load| options.wants_load(load.name)) {
        let script = load.script();
        script.fill(address).await?;
        // The gateway sets its rates by the second before.
        script.play(address, pid, TURN).await?;
        let mut turns: Vec<(u64, [Duration; 2])> = Vec::new();
        for _ in 0..options.rounds {
            let meter: CpuMeter = CpuMeter::start(pid)?;
            let keys: u64 = script.play(address, pid, TURN).await?.keys;
            let mut times: [Duration; 2] = [Duration::ZERO; 2];
            for (name, time) in meter.by_thread()? {
                times[usize::from(name.starts_with("gateway-"))] += time;
            }
            ensure!(!times[1].is_zero(), "no thread of the gateway is known to serve requests");
            turns.push((keys, times));
        }
        let mut shares: Vec<[f64; 2]> = Vec::new();
        for (keys, [reporting, serving]) in turns {
            let sampler: Duration = sampler_time(load, keys / TURN_SECONDS)? * TURN_SECONDS as u32;
            shares.push(
                [sampler, reporting].map(|it| 100.0 * it.div_duration_f64(reporting + serving)),
            );
        }
        let sum = MedianEstimate::of(shares.iter().map(|[sampler, reporting]| sampler + reporting));
        let [sampler, reporting] = [0, 1].map(|part| median(shares.iter().map(|it| it[part])));
        println!("{:<16} {sum} %: the sampler {sampler:.2}%, reports {reporting:.2}%", load.name);
        let what: String = format!("Sampling, {}: of the gateway's CPU", load.name);
        report.judge_median(&what, sum, Under(3.0), "%");
    }
    Ok(())
}
