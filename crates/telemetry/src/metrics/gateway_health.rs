//! A gateway's memory budget, and the failures of its threads and loops.

use memdeck_model::gateways::{Gateway, GatewayLoad};
use memdeck_store::history::sums::Sums;

use super::{Counts, text::Exposition};

fn of(read: fn(&GatewayLoad) -> Option<u64>) -> impl Fn(&(Gateway, Sums)) -> Option<u64> {
    move |(gateway, _)| read(gateway.load.as_ref()?)
}

pub(crate) fn write(out: &mut Exposition, gateways: &Counts<Gateway>) {
    out.gauge("memdeck_gateway_buffer_bytes", "Clients' unread replies and unfinished requests.")
        .lines(gateways, &[], of(|load| Some(load.memory?.used_bytes)));
    out.gauge("memdeck_gateway_buffer_limit_bytes", "The budget for those.").lines(
        gateways,
        &[],
        of(|load| Some(load.memory?.budget_bytes)),
    );
    out.counter(
        "memdeck_gateway_dropped_replies_total",
        "Values answered as misses to save memory.",
    )
    .lines(gateways, &[], of(|load| Some(load.memory?.dropped_replies)));
    out.counter("memdeck_gateway_closed_connections_total", "Clients that it closed, by cause.")
        .lines(gateways, &[("cause", "memory")], of(|load| Some(load.memory?.closed_connections)))
        .lines(gateways, &[("cause", "idle")], of(|load| load.idle_closed));
    out.counter("memdeck_gateway_task_failures_total", "Panics of its threads and loops.").lines(
        gateways,
        &[],
        of(|load| Some(load.failures?.total)),
    );
    out.gauge("memdeck_gateway_tasks_down", "Threads and loops that are waiting to restart.")
        .lines(gateways, &[], of(|load| Some(load.failures?.down)));
}
