//! Answers a client's `stats`, under memcached's names. A figure that is not known is left out.
//!
//! The nodes' slab classes are shared with other buckets. So a bucket shows all that it holds as
//! one class, by which tools find its keys.

use std::sync::atomic::Ordering::Relaxed;

use memdeck_model::{MB, link::DumpRequest};
use memdeck_protocol::{
    refusal,
    reply::{self, VERSION},
    request::Style,
};

use super::{client::ClientConn, context::Context, forward::denial_by_mode};
use crate::{
    lock,
    messages::EngineOutput,
    metrics::{CounterKind, CounterTotals},
    routing::RoutedBucket,
};

/// The one class, as the names of the rows below have it too.
const CLASS: u8 = 1;

type StatRows = Vec<(&'static str, String)>;

impl ClientConn {
    pub fn stats(&mut self, group: &[u8], style: Style, cx: &mut Context) {
        let Some(bucket) = &self.session.bucket else { return };
        let rows = match group {
            b"" => [process_stats(cx), traffic(bucket), contents(bucket)].concat(),
            b"settings" => settings(bucket, cx),
            b"items" => items(bucket),
            b"slabs" => slabs(bucket),
            b"sizes" => Vec::new(),
            b"reset" => {
                let metrics = &bucket.metrics;
                *lock(&metrics.reset) = metrics.totals();
                let evictions: u64 = lock(&metrics.stats).map_or(0, |stats| stats.evictions);
                metrics.evictions_at_reset.store(evictions, Relaxed);
                return self.succeed(style, "RESET", "", &mut cx.pool);
            }
            b"conns" | b"detail" | b"extstore" | b"sizes_enable" | b"sizes_disable" => {
                return self.refuse(style, &refusal::WHOLE_NODE, &mut cx.pool);
            }
            _ => return self.refuse(style, &refusal::NO_SUCH_STATS, &mut cx.pool),
        };
        self.replies.push(&mut cx.pool, |out| reply::stats(style, &rows, out));
    }

    /// Call only when all that the client has asked is answered, so that it has one at a time.
    pub fn cache_dump(&mut self, class: u8, limit: u32, cx: &mut Context) {
        let Some(bucket) = &self.session.bucket else { return };
        if let Some((_, counter)) = denial_by_mode(bucket.mode, false) {
            return self.deny((&refusal::DUMP_SUSPENDED, counter), Style::LINE, &mut cx.pool);
        } else if class != CLASS {
            return self.succeed(Style::LINE, "END", "", &mut cx.pool);
        }
        let request =
            DumpRequest { bucket: bucket.id, namespace: bucket.namespace_at(cx.time), limit };
        cx.outputs.push_back(EngineOutput::Dump(self.defer(Style::LINE), request));
    }
}

fn numbers<const N: usize>(rows: [(&'static str, u64); N]) -> StatRows {
    rows.map(|(name, number)| (name, number.to_string())).into()
}

pub fn process_stats(cx: &Context) -> StatRows {
    let mut rows = numbers([
        ("pid", cx.shared.settings.pid.into()),
        ("uptime", cx.uptime().as_secs()),
        ("time", cx.unix_time().cast_unsigned()),
        ("pointer_size", usize::BITS.into()),
        ("threads", cx.shared.settings.threads as u64),
    ]);
    rows.insert(3, ("version", VERSION.to_owned()));
    // By this a control server tells that the address is no node.
    rows.push(("memdeck_gateway", "1".to_owned()));
    rows
}

fn since_reset(bucket: &RoutedBucket) -> CounterTotals {
    bucket.metrics.totals().since(*lock(&bucket.metrics.reset))
}

/// The bucket's traffic through this gateway.
fn traffic(bucket: &RoutedBucket) -> StatRows {
    use CounterKind::*;
    let totals = since_reset(bucket);
    numbers([
        ("curr_connections", bucket.metrics.totals().connections()),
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

/// The bucket's items, bytes and evictions, or none of them before the control server has told
/// them.
fn counted(bucket: &RoutedBucket, [items, bytes, evictions]: [&'static str; 3]) -> StatRows {
    let Some(stats) = *lock(&bucket.metrics.stats) else { return Vec::new() };
    let evicted = stats.evictions.saturating_sub(bucket.metrics.evictions_at_reset.load(Relaxed));
    numbers([(items, stats.items), (bytes, stats.bytes), (evictions, evicted)])
}

fn contents(bucket: &RoutedBucket) -> StatRows {
    counted(bucket, ["curr_items", "bytes", "evictions"])
}

fn items(bucket: &RoutedBucket) -> StatRows {
    let mut rows = counted(bucket, ["items:1:number", "items:1:mem_requested", "items:1:evicted"]);
    let refused: u64 = since_reset(bucket)[CounterKind::RefusedByQuota];
    rows.push(("items:1:outofmemory", refused.to_string()));
    rows
}

/// memcached_exporter takes a server for down if a class lacks its counts of sets and of `cas`.
fn slabs(bucket: &RoutedBucket) -> StatRows {
    use CounterKind::*;
    let totals = since_reset(bucket);
    let chunks =
        lock(&bucket.metrics.stats).map(|stats| ("1:used_chunks", stats.items.to_string()));
    let commands = numbers([
        ("1:get_hits", totals[GetHits]),
        ("1:cmd_set", totals.sets()),
        ("1:delete_hits", totals[DeleteHits]),
        ("1:incr_hits", totals[IncrementHits]),
        ("1:decr_hits", totals[DecrementHits]),
        ("1:cas_hits", totals[CasHits]),
        ("1:cas_badval", totals[CasConflicts]),
        ("1:touch_hits", totals[TouchHits]),
        ("active_slabs", 1),
    ]);
    chunks.into_iter().chain(commands).collect()
}

fn settings(bucket: &RoutedBucket, cx: &Context) -> StatRows {
    let most = cx.limits.max_connections as u64;
    numbers([
        ("maxbytes", bucket.quota_mb.saturating_mul(MB)),
        ("maxconns", bucket.limits.connections.map_or(most, |limit| most.min(limit.into()))),
        ("num_threads", cx.shared.settings.threads as u64),
    ])
}
