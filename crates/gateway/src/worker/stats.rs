//! The rows of a client's `stats`, under memcached's names. What a gateway does not measure, such
//! as a bucket's items, is left out.

use memdeck_model::MB;
use memdeck_protocol::reply::VERSION;

use super::Core;
use crate::{meters::Tally, routes::Bucket};

type Rows = Vec<(&'static str, String)>;

fn numbers<const N: usize>(rows: [(&'static str, u64); N]) -> Rows {
    rows.map(|(name, number)| (name, number.to_string())).into()
}

pub fn process(core: &Core) -> Rows {
    let mut rows = numbers([
        ("pid", std::process::id().into()),
        ("uptime", core.uptime().as_secs()),
        ("time", core.unix_time().cast_unsigned()),
        ("pointer_size", usize::BITS.into()),
        ("threads", core.shared.threads as u64),
    ]);
    rows.insert(3, ("version", VERSION.to_owned()));
    // By this a console tells that the address is no node.
    rows.push(("memdeck_gateway", "1".to_owned()));
    rows
}

/// The bucket's traffic through this gateway.
pub fn traffic(bucket: &Bucket) -> Rows {
    use Tally::*;
    let ever = bucket.meters.totals();
    let totals = ever.since(bucket.meters.reset.get());
    numbers([
        ("curr_connections", ever.connections()),
        ("total_connections", totals[Connects]),
        ("cmd_get", totals.sum(&[GetHits, GetMisses])),
        ("cmd_set", totals.sets()),
        ("cmd_flush", totals[Flushes]),
        ("cmd_touch", totals.sum(&[TouchHits, TouchMisses])),
        ("get_hits", totals[GetHits]),
        ("get_misses", totals[GetMisses]),
        ("delete_misses", totals[DeleteMisses]),
        ("delete_hits", totals[DeleteHits]),
        ("incr_misses", totals[IncrementMisses]),
        ("incr_hits", totals[IncrementHits]),
        ("decr_misses", totals[DecrementMisses]),
        ("decr_hits", totals[DecrementHits]),
        ("cas_misses", totals[CasMisses]),
        ("cas_hits", totals[CasHits]),
        ("cas_badval", totals[CasConflicts]),
        ("touch_hits", totals[TouchHits]),
        ("touch_misses", totals[TouchMisses]),
        ("bytes_read", totals[BytesIn]),
        ("bytes_written", totals[BytesOut]),
        ("limit_maxbytes", bucket.quota_mb.saturating_mul(MB)),
    ])
}

pub fn settings(bucket: &Bucket, core: &Core) -> Rows {
    let seats = core.limits.max_connections as u64;
    numbers([
        ("maxbytes", bucket.quota_mb.saturating_mul(MB)),
        ("maxconns", bucket.limits.connections.map_or(seats, |limit| seats.min(limit.into()))),
        ("num_threads", core.shared.threads as u64),
    ])
}
