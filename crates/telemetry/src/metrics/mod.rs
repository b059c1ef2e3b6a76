//! What Prometheus scrapes: nodes, hosts, buckets, gateways and Memdeck itself. A scrape asks no node
//! anything.

mod exporter;
mod exposition;
mod hosts;

use std::sync::{Arc, Mutex};

use memdeck_distribution::Hub;
use memdeck_model::{
    MB, consoles::ControlServer, gateways::Gateway, nodes::NodeState, system::WorkerState,
};
use memdeck_node_io::board::NodeBoard;
use memdeck_planner::node::NodeRecord;
use memdeck_store::{
    Result, Store, consoles,
    history::{
        Figure, Sums,
        subjects::{self, SweptBucket},
    },
    nodes,
};
use memdeck_supervisor::lock;
use prometheus_client::metrics::MetricType::{Counter, Gauge, Histogram};

use self::exposition::{Exposition, MetricValue, MetricWriter, labels};
use crate::history::totals::{ReportedTotals, TotalOf};

#[derive(Clone)]
pub struct Metrics {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) totals: Arc<Mutex<ReportedTotals>>,
}

fn total<T>(figure: Figure) -> impl Fn(&(T, Sums)) -> Option<u64> {
    move |(_, sums)| Some(sums.or_zero(figure))
}

/// The metrics that nodes, buckets and gateways all have. `what` is what gateways count of them.
fn write_service<T>(out: &mut MetricWriter<(T, Sums)>, what: &str) {
    out.counter("errors", &format!("{what} that failed."), total(Figure::Errors));
    let help = format!("{what} that a node did not answer in time.");
    out.counter("timeouts", &help, total(Figure::Timeouts));
    out.begin(Histogram, "latency_seconds", &format!("{what}, by duration."));
    out.values(vec![], |(_, it)| {
        (!it.latency.is_empty()).then(|| MetricValue::Durations(it.latency.clone()))
    });
}

/// The metrics that buckets and gateways both have.
fn write_traffic<T>(out: &mut MetricWriter<(T, Sums)>) {
    out.begin(Counter, "gets", "Keys read, by their outcome.")
        .by(("status", "hit"), total(Figure::Hits))
        .by(("status", "miss"), total(Figure::Misses));
    out.begin(Counter, "writes", "Commands that change an item.")
        .by(("command", "set"), total(Figure::Sets))
        .by(("command", "update"), total(Figure::Updates))
        .by(("command", "delete"), total(Figure::Deletes));
    out.counter("read_bytes", "Bytes received from clients.", total(Figure::BytesIn));
    out.counter("written_bytes", "Bytes sent to clients.", total(Figure::BytesOut));
    write_service(out, "Clients' requests");
}

fn write_buckets(out: &mut Exposition, rows: Vec<SweptBucket>, totals: &mut ReportedTotals) {
    let describe = |row: SweptBucket| {
        let labels = labels(&[
            ("cluster", &row.cluster),
            ("tenant", &row.tenant),
            ("application", &row.application),
            ("bucket", &row.name),
        ]);
        let sums = totals.remove(&TotalOf::Bucket(row.id)).unwrap_or_default();
        (labels, (row, sums))
    };
    let mut out = out.of("memdeck_bucket", rows.into_iter().map(describe));
    let help = "Items held at the last sweep, copies included.";
    out.gauge("items", help, |(it, _)| it.items.try_into().ok());
    let help = "Bytes held at the last sweep, copies included.";
    out.gauge("used_bytes", help, |(it, _)| it.bytes.try_into().ok());
    let help = "The bucket's quota.";
    out.gauge("quota_bytes", help, |(it, _)| Some((it.quota_mb as u64).saturating_mul(MB)));
    let help = "Items removed to keep it within its quota.";
    out.counter("evictions", help, |(it, _)| it.evictions.try_into().ok());
    let help = "Items that full nodes evicted by their own LRU.";
    out.counter("node_evictions", help, |(it, _)| it.node_evictions.try_into().ok());
    let help = "Gets that were answered from another's trip to the node.";
    out.counter("coalesced_gets", help, total(Figure::CoalescedGets));
    out.begin(Counter, "refused", "What its limits refused, by cause.")
        .by(("cause", "rate"), total(Figure::RefusedRate))
        .by(("cause", "connections"), total(Figure::RefusedConnections))
        .by(("cause", "size"), total(Figure::RefusedSize))
        .by(("cause", "mode"), total(Figure::RefusedMode))
        .by(("cause", "quota"), total(Figure::RefusedQuota));
    write_traffic(&mut out);
}

fn write_gateways(out: &mut Exposition, gateways: Vec<Gateway>, totals: &mut ReportedTotals) {
    let describe = |gateway: Gateway| {
        let sums = totals.remove(&TotalOf::Gateway(gateway.id.clone())).unwrap_or_default();
        (labels(&[("gateway", &gateway.name), ("gateway_id", &gateway.id)]), (gateway, sums))
    };
    // A routing client has a new id with each start, and would leave series behind.
    let running = gateways.into_iter().filter(|it| !it.stopped && it.bucket.is_none());
    let mut out = out.of("memdeck_gateway", running.map(describe));
    let help = "Whether the gateway is in contact with the control server.";
    out.gauge("up", help, |(it, _)| Some(it.in_contact.into()));
    let help = "Whether it has acknowledged the newest routing.";
    out.gauge("up_to_date", help, |(it, _)| Some(it.up_to_date.into()));
    let help = "Things that it cannot do, such as open a port.";
    out.gauge("problems", help, |(it, _)| Some(it.problems.len() as u64));
    let help = "Open connections of clients.";
    out.gauge("connections", help, |(it, _)| Some(it.load.as_ref()?.connections));

    let memory = |(it, _): &(Gateway, Sums)| it.load.as_ref()?.memory;
    let help = "Clients' unread replies and unfinished requests.";
    out.gauge("buffer_bytes", help, |it| Some(memory(it)?.used_bytes));
    out.gauge("buffer_limit_bytes", "The budget for those.", |it| Some(memory(it)?.budget_bytes));
    let help = "Values answered as misses to save memory.";
    out.counter("dropped_replies", help, |it| Some(memory(it)?.dropped_replies));
    out.begin(Counter, "closed_connections", "Clients that it closed, by cause.")
        .by(("cause", "memory"), |it| Some(memory(it)?.closed_connections))
        .by(("cause", "idle"), |(it, _)| it.load.as_ref()?.idle_closed);
    let failures = |(it, _): &(Gateway, Sums)| it.load.as_ref()?.failures;
    let help = "Panics of its threads and loops.";
    out.counter("task_failures", help, |it| Some(failures(it)?.total));
    let help = "Threads and loops that are waiting to restart.";
    out.gauge("tasks_down", help, |it| Some(failures(it)?.down));
    write_traffic(&mut out);
}

/// Memdeck's workers, its control servers and their disks.
fn write_system(all: &mut Exposition, servers: Vec<ControlServer>) {
    let workers = memdeck_supervisor::workers().into_iter();
    let mut out =
        all.of("memdeck_worker", workers.map(|(it, _)| (labels(&[("worker", &it.name)]), it)));
    out.begin(Gauge, "state", "1 for the state that the worker is in, else 0.");
    for state in WorkerState::ALL {
        out.by(("state", state.as_str()), |it| Some((it.state == *state).into()));
    }
    let help = "When a run last ended well.";
    out.gauge("last_run_timestamp_seconds", help, |it| it.last_run_at?.timestamp().try_into().ok());
    let help = "When a run last failed.";
    out.gauge("last_error_timestamp_seconds", help, |it| {
        it.last_error_at?.timestamp().try_into().ok()
    });
    out.counter("errors", "Runs that failed.", |it| Some(it.errors));
    out.counter("restarts", "Runs that panicked or stalled.", |it| Some(it.restarts));

    let label = |it: ControlServer| (labels(&[("console", &it.address), ("host", &it.host)]), it);
    let mut out = all.of("memdeck_console", servers.into_iter().map(label));
    let help = "Whether the control server has called on Postgres in the last 4 s.";
    out.gauge("up", help, |it| Some(it.present.into()));
    let help = "Free on the disk of its data folder.";
    out.gauge("disk_free_bytes", help, |it| Some(it.disk?.free_bytes));
    out.gauge("disk_size_bytes", "The size of that disk.", |it| Some(it.disk?.total_bytes));
}

impl Metrics {
    /// The buckets `of` a tenant, or all. With `gateways`, also those and all else.
    pub async fn render(&self, of: Option<i64>, gateways: Option<Vec<Gateway>>) -> Result<String> {
        let mut db = self.store.connect().await?;
        let buckets = subjects::buckets(&mut db, of).await?;
        let (mut out, mut totals) = (Exposition::default(), lock(&self.totals).clone());
        if let Some(gateways) = gateways {
            self.write_nodes(&mut out, nodes::all(&mut db).await?, &mut totals);
            hosts::write(&mut out, &memdeck_store::hosts::all(&mut db).await?, &self.hub);
            write_gateways(&mut out, gateways, &mut totals);
            write_system(&mut out, consoles::all(&mut db).await?);
        }
        drop(db);
        write_buckets(&mut out, buckets, &mut totals);
        out.into_text()
    }

    fn write_nodes(&self, out: &mut Exposition, all: Vec<NodeRecord>, totals: &mut ReportedTotals) {
        let (mut readings, mut nodes) = (Vec::new(), Vec::new());
        for row in all {
            let (at, cluster) = (row.address.to_string(), &row.cluster);
            let labels = labels(&[("instance", &at), ("cluster", cluster), ("node", &row.name)]);
            // One that has not been asked yet is neither up nor down.
            if let Some(seen) = self.board.latest(row.id) {
                readings.push((labels.clone(), seen.fresh_answer().map(|it| it.reading.clone())));
            }
            let sums = totals.remove(&TotalOf::Node(row.id)).unwrap_or_default();
            nodes.push((labels, (row, sums)));
        }
        exporter::write(out, &readings);
        let mut out = out.of("memdeck_node", nodes);
        out.begin(Gauge, "state", "1 for the state that the node is in, else 0.");
        for state in NodeState::ALL {
            out.by(("state", state.as_str()), |(it, _)| Some((it.state() == *state).into()));
        }
        let help = "Whether it is in maintenance or being restarted, and so may be down.";
        out.gauge("maintenance", help, |(it, _)| {
            Some((it.is_in_maintenance() || it.restarting_until.is_some()).into())
        });
        write_service(&mut out, "Gateways' commands");
    }
}
