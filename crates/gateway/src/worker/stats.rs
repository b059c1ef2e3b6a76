//! Answers a client's `stats`, under memcached's names. A figure that is not known is left out.
//!
//! The nodes' slab classes are shared with other buckets. So a bucket shows all that it holds as
//! one class, by which tools find its keys.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use memdeck_model::{MB, link::DumpRequest};
use memdeck_protocol::{
    refusal,
    reply::{self, VERSION},
    request::Style,
};

use super::{Core, Order, client::Client, limits::denial_by_mode};
use crate::{
    meters::{Tally, Totals},
    routes::Bucket,
};

/// The one class, as the names of the rows below have it too.
const CLASS: u8 = 1;

type Rows = Vec<(&'static str, String)>;

impl Client {
    pub fn stats(&mut self, group: &[u8], style: Style, core: &mut Core) {
        let Some(bucket) = &self.session.bucket else { return };
        let rows = match group {
            b"" => [process(core), traffic(bucket), contents(bucket)].concat(),
            b"settings" => settings(bucket, core),
            b"items" => items(bucket),
            b"slabs" => slabs(bucket),
            b"sizes" => Vec::new(),
            b"reset" => {
                let meters = &bucket.meters;
                meters.reset.set(meters.totals());
                let evictions: u64 = meters.stats().map_or(0, |stats| stats.evictions);
                meters.evictions_at_reset.store(evictions, Relaxed);
                return self.succeed(style, "RESET", "", core);
            }
            b"conns" | b"detail" | b"extstore" | b"sizes_enable" | b"sizes_disable" => {
                return self.refuse(style, &refusal::WHOLE_NODE, core);
            }
            _ => return self.refuse(style, &refusal::NO_SUCH_STATS, core),
        };
        self.replies.push(&mut core.pool, |out| reply::stats(style, &rows, out));
    }

    /// Call only when all that the client has asked is answered, so that it has one at a time.
    pub fn cache_dump(&mut self, class: u8, limit: u32, core: &mut Core) {
        let Some(bucket) = &self.session.bucket else { return };
        if let Some((_, tally)) = denial_by_mode(bucket.mode, false) {
            return self.deny((&refusal::DUMP_SUSPENDED, tally), Style::LINE, core);
        } else if class != CLASS {
            return self.succeed(Style::LINE, "END", "", core);
        }
        let request =
            DumpRequest { bucket: bucket.id, namespace: bucket.namespace_at(core.time), limit };
        let reply = core.shared.dumps.reply(request, Arc::clone(&bucket.meters));
        let (orders, client, ticket) = (core.orders.clone(), self.index, self.replies.reserve());
        tokio::spawn(async move {
            orders.send(Order::Reply { client, ticket, reply: reply.await }).ok();
        });
    }
}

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

fn since_reset(bucket: &Bucket) -> Totals {
    bucket.meters.totals().since(bucket.meters.reset.get())
}

/// The bucket's traffic through this gateway.
fn traffic(bucket: &Bucket) -> Rows {
    use Tally::*;
    let totals = since_reset(bucket);
    numbers([
        ("curr_connections", bucket.meters.totals().connections()),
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

/// The bucket's items, bytes and evictions, or none of them before the console has told them.
fn counted(bucket: &Bucket, [items, bytes, evictions]: [&'static str; 3]) -> Rows {
    let Some(stats) = bucket.meters.stats() else { return Vec::new() };
    let evicted = stats.evictions.saturating_sub(bucket.meters.evictions_at_reset.load(Relaxed));
    numbers([(items, stats.items), (bytes, stats.bytes), (evictions, evicted)])
}

fn contents(bucket: &Bucket) -> Rows {
    counted(bucket, ["curr_items", "bytes", "evictions"])
}

fn items(bucket: &Bucket) -> Rows {
    let mut rows = counted(bucket, ["items:1:number", "items:1:mem_requested", "items:1:evicted"]);
    rows.extend(numbers([("items:1:outofmemory", since_reset(bucket)[Tally::RefusedByQuota])]));
    rows
}

/// memcached_exporter takes a server for down if a class lacks its counts of sets and of `cas`.
fn slabs(bucket: &Bucket) -> Rows {
    use Tally::*;
    let totals = since_reset(bucket);
    let chunks = bucket.meters.stats().map(|stats| ("1:used_chunks", stats.items.to_string()));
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

fn settings(bucket: &Bucket, core: &Core) -> Rows {
    let seats = core.limits.max_connections as u64;
    numbers([
        ("maxbytes", bucket.quota_mb.saturating_mul(MB)),
        ("maxconns", bucket.limits.connections.map_or(seats, |limit| seats.min(limit.into()))),
        ("num_threads", core.shared.threads as u64),
    ])
}
