//! What Prometheus scrapes: nodes, buckets, gateways and Memdeck itself. A scrape asks no node anything.

mod exporter;
mod gateway_health;
mod system;
mod text;

use std::{collections::HashMap, sync::Arc};

use memdeck_model::{MB, gateways::Gateway, names::BucketId, nodes::NodeState};
use memdeck_node_io::board::NodeBoard;
use memdeck_store::{
    PgConnection, Result, Store, consoles,
    history::sums::{Figure, Sums},
    nodes::{self, NodeRow},
    sql,
};
use sqlx::FromRow;

use self::text::{Exposition, Labels};
use crate::analytics::history::{Counted, History};

type Totals = HashMap<Counted, Sums>;

#[derive(FromRow)]
struct BucketRow {
    id: i64,
    name: String,
    tenant: String,
    application: String,
    cluster: String,
    quota_mb: i64,
    items: i64,
    bytes: i64,
    evictions: i64,
    node_evictions: i64,
}

#[derive(Clone)]
pub struct Metrics {
    pub(crate) store: Store,
    pub(crate) board: Arc<NodeBoard>,
    pub(crate) history: Arc<History>,
}

/// Those of `tenant`, or all.
async fn buckets(db: &mut PgConnection, tenant: Option<i64>) -> Result<Vec<BucketRow>> {
    sql!(
        "select b.id, b.name, t.name as tenant, application, c.name as cluster, b.quota_mb,
                coalesce(items, 0) as items, coalesce(bytes, 0) as bytes, coalesce(evictions,
                0) as evictions,
                coalesce(node_evictions, 0) as node_evictions
         from buckets b join tenants t on t.id = tenant_id join clusters c on c.id = cluster_id
         left join bucket_usage on bucket_id = b.id where $1::bigint is null or tenant_id = $1
         order by b.id",
        tenant
    )
    .all(db)
    .await
}

/// Each of some subjects, with what gateways have reported of it.
pub(crate) type Counts<T> = Vec<(Labels, (T, Sums))>;

fn total<T>(figure: Figure) -> impl Fn(&(T, Sums)) -> Option<u64> {
    move |(_, sums)| Some(sums.or_zero(figure))
}

/// The metrics that nodes, buckets and gateways all have. `what` is what gateways count of them.
fn write_service<T>(out: &mut Exposition, kind: &str, what: &str, subjects: &Counts<T>) {
    out.counter(&format!("memdeck_{kind}_errors_total"), &format!("{what} that failed."));
    out.lines(subjects, &[], total(Figure::Errors));
    let help = format!("{what} that a node did not answer in time.");
    out.counter(&format!("memdeck_{kind}_timeouts_total"), &help);
    out.lines(subjects, &[], total(Figure::Timeouts));
    let (name, help) = (format!("memdeck_{kind}_latency_seconds"), format!("{what}, by duration."));
    out.durations(&name, &help, subjects, |(_, sums)| &sums.latency);
}

/// The metrics that buckets and gateways both have.
fn write_traffic<T>(out: &mut Exposition, kind: &str, subjects: &Counts<T>) {
    out.counter(&format!("memdeck_{kind}_gets_total"), "Keys read, by their outcome.")
        .lines(subjects, &[("status", "hit")], total(Figure::Hits))
        .lines(subjects, &[("status", "miss")], total(Figure::Misses));
    out.counter(&format!("memdeck_{kind}_writes_total"), "Commands that change an item.")
        .lines(subjects, &[("command", "set")], total(Figure::Sets))
        .lines(subjects, &[("command", "update")], total(Figure::Updates))
        .lines(subjects, &[("command", "delete")], total(Figure::Deletes));
    out.counter(&format!("memdeck_{kind}_read_bytes_total"), "Bytes received from clients.");
    out.lines(subjects, &[], total(Figure::BytesIn));
    out.counter(&format!("memdeck_{kind}_written_bytes_total"), "Bytes sent to clients.");
    out.lines(subjects, &[], total(Figure::BytesOut));
    write_service(out, kind, "Clients' requests", subjects);
}

fn write_buckets(out: &mut Exposition, rows: Vec<BucketRow>, totals: &mut Totals) {
    let describe = |row: BucketRow| {
        let labels = Labels::of(&[
            ("cluster", &row.cluster),
            ("tenant", &row.tenant),
            ("application", &row.application),
            ("bucket", &row.name),
        ]);
        let sums = totals.remove(&Counted::Bucket(BucketId(row.id))).unwrap_or_default();
        (labels, (row, sums))
    };
    let buckets: Counts<BucketRow> = rows.into_iter().map(describe).collect();
    out.gauge("memdeck_bucket_items", "Items held at the last sweep, copies included.");
    out.lines(&buckets, &[], |(row, _)| Some(row.items));
    out.gauge("memdeck_bucket_used_bytes", "Bytes held at the last sweep, copies included.");
    out.lines(&buckets, &[], |(row, _)| Some(row.bytes));
    out.gauge("memdeck_bucket_quota_bytes", "The bucket's quota.");
    out.lines(&buckets, &[], |(row, _)| Some((row.quota_mb as u64).saturating_mul(MB)));
    out.counter("memdeck_bucket_evictions_total", "Items removed to keep it within its quota.");
    out.lines(&buckets, &[], |(row, _)| Some(row.evictions));
    out.counter(
        "memdeck_bucket_node_evictions_total",
        "Items that full nodes evicted by their own LRU.",
    );
    out.lines(&buckets, &[], |(row, _)| Some(row.node_evictions));
    out.counter("memdeck_bucket_refused_total", "What its limits refused, by cause.")
        .lines(&buckets, &[("cause", "rate")], total(Figure::RefusedRate))
        .lines(&buckets, &[("cause", "connections")], total(Figure::RefusedConnections))
        .lines(&buckets, &[("cause", "size")], total(Figure::RefusedSize))
        .lines(&buckets, &[("cause", "mode")], total(Figure::RefusedMode))
        .lines(&buckets, &[("cause", "quota")], total(Figure::RefusedQuota));
    write_traffic(out, "bucket", &buckets);
}

fn write_gateways(out: &mut Exposition, gateways: Vec<Gateway>, totals: &mut Totals) {
    let describe = |gateway: Gateway| {
        let labels = Labels::of(&[("gateway", &gateway.name), ("gateway_id", &gateway.id)]);
        let sums = totals.remove(&Counted::Gateway(gateway.id.clone())).unwrap_or_default();
        (labels, (gateway, sums))
    };
    let gateways: Counts<Gateway> =
        gateways.into_iter().filter(|gateway| !gateway.stopped).map(describe).collect();
    out.gauge("memdeck_gateway_up", "Whether the gateway is in contact with the console.");
    out.lines(&gateways, &[], |(gateway, _)| Some(u8::from(gateway.in_contact)));
    out.gauge("memdeck_gateway_up_to_date", "Whether it has acknowledged the newest routing.");
    out.lines(&gateways, &[], |(gateway, _)| Some(u8::from(gateway.up_to_date)));
    out.gauge("memdeck_gateway_problems", "Things that it cannot do, such as open a port.");
    out.lines(&gateways, &[], |(gateway, _)| Some(gateway.problems.len()));
    out.gauge("memdeck_gateway_connections", "Open connections of clients.");
    out.lines(&gateways, &[], |(gateway, _)| Some(gateway.load.as_ref()?.connections));
    gateway_health::write(out, &gateways);
    write_traffic(out, "gateway", &gateways);
}

impl Metrics {
    /// The buckets of `tenant`, or all. With `gateways`, also those, the nodes and Memdeck itself.
    pub async fn render(
        &self,
        tenant: Option<i64>,
        gateways: Option<Vec<Gateway>>,
    ) -> Result<String> {
        let mut db = self.store.connect().await?;
        let buckets = buckets(&mut db, tenant).await?;
        let (mut out, mut totals) = (Exposition::default(), self.history.totals());
        if let Some(gateways) = gateways {
            self.write_nodes(&mut out, nodes::all(&mut db).await?, &mut totals);
            write_gateways(&mut out, gateways, &mut totals);
            system::write(&mut out, consoles::all(&mut db).await?);
        }
        drop(db);
        write_buckets(&mut out, buckets, &mut totals);
        Ok(out.text)
    }

    fn write_nodes(&self, out: &mut Exposition, rows: Vec<NodeRow>, totals: &mut Totals) {
        let (mut readings, mut nodes) = (Vec::new(), Counts::<NodeState>::new());
        for row in rows {
            let address = row.address.to_string();
            let labels = Labels::of(&[
                ("instance", &address),
                ("cluster", &row.cluster),
                ("node", &row.name),
            ]);
            // One that has not been asked yet is neither up nor down.
            if let Some(seen) = self.board.latest(row.id) {
                let answer = seen.answer.filter(|_| seen.failures == 0);
                readings.push((labels.clone(), answer.map(|answer| answer.reading)));
            }
            let sums = totals.remove(&Counted::Node(row.id)).unwrap_or_default();
            nodes.push((labels, (row.state(), sums)));
        }
        exporter::write(out, &readings);
        out.gauge("memdeck_node_state", "1 for the state that the node is in, else 0.");
        for state in NodeState::ALL {
            out.lines(&nodes, &[("state", state.as_str())], |(its, _)| {
                Some(u8::from(its == state))
            });
        }
        write_service(out, "node", "Gateways' commands", &nodes);
    }
}
