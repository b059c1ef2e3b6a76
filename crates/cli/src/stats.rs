//! `memdeck stats`, `memdeck top` and `memdeck findings`: what was measured, and what it means.

use clap::Args;
use memdeck_model::{
    cached::{CachedName, CachedNames},
    clusters::Cluster,
    findings::{Finding, Findings},
    format::{self, megabytes, or_unknown},
    insight::{KeyOrder, Sizing, SizingPoint, TopKey, TopKeys},
    keys::BucketContents,
    page::Page,
    stats::{Point, Range, RemovedNode, Series},
};
use serde_json::{Value, json};

use crate::{
    failure::{Exit, Result},
    hosts,
    in_cluster::{InCluster, cluster_path},
    nodes,
    periods::{MomentFlags, PeriodFlags, note_period},
    print::{self, columns},
    session::{ApiSession, part, typed, with_query},
};

#[derive(Args)]
#[command(mut_arg("range", |range| range.default_value("1m")))]
pub struct StatsArguments {
    /// Whose traffic, or a host's load
    #[arg(value_parser = ["cluster", "node", "bucket", "tenant", "application", "host"])]
    kind: String,
    /// Its name. For a node, also its id or address. The node may have been removed
    name: String,
    #[command(flatten)]
    period: PeriodFlags,
    /// Print every figure as CSV
    #[arg(long)]
    csv: bool,
}

/// The path of the subject `name` of a `kind`, such as `bucket`.
pub(crate) fn subject(session: &ApiSession, kind: &str, name: &str) -> Result<String> {
    match kind {
        "node" => nodes::path(session, name),
        "host" => Ok(hosts::path(&hosts::find(session, name)?)),
        _ => Ok(format!("/{kind}s/{}", part(name))),
    }
}

/// The path of the node removed last that has `text` as its id, name or address.
fn removed_node(session: &ApiSession, text: &str) -> Result<Option<String>> {
    let mut removed: Vec<RemovedNode> = Vec::new();
    for cluster in session.all::<Cluster>("/clusters")? {
        let path = format!("{}/removed-nodes", cluster_path(&cluster.name));
        removed.extend(session.all::<RemovedNode>(&path)?);
    }
    removed.retain(|node| {
        [&node.id.to_string(), &node.name, &node.address]
            .iter()
            .any(|its| its.to_lowercase() == text.to_lowercase())
    });
    Ok(removed.iter().max_by_key(|node| node.removed_at).map(|node| format!("/nodes/{}", node.id)))
}

pub(crate) fn run(session: &ApiSession, arguments: StatsArguments) -> Result {
    let StatsArguments { kind, name, period, csv } = arguments;
    let path = match subject(session, &kind, &name) {
        Err(failure) if failure.exit == Exit::NotFound && kind == "node" => {
            removed_node(session, &name)?.ok_or(failure)?
        }
        found => found?,
    };
    let path: String = period.add_to(&format!("{path}/stats"));
    if csv {
        return session.csv(&with_query(&path, json!({"format": "csv"})));
    }
    let answer = session.get(&path)?;
    match kind.as_str() {
        "host" => session.present(&answer, hosts::print_load),
        _ => session.present(&answer, print_traffic),
    }
}

fn print_traffic(series: Series) -> Result {
    let rate = |count: Option<u64>, point: &Point| {
        or_unknown(count, |count| format::rate(count as f64 / f64::from(point.seconds.max(1))))
    };
    let columns = columns! { |point: Point|
        "TIME" => print::time(point.at),
        "OPS" => rate(point.ops, &point),
        "GETS" => rate(point.gets, &point),
        "SETS" => rate(point.sets, &point),
        "HIT RATIO" => or_unknown(point.hit_ratio, format::percent),
        "EVICTIONS" => rate(point.evictions, &point),
        "ITEMS" => or_unknown(point.items, format::count),
        "USED" => or_unknown(point.bytes, format::bytes),
        "EVICTED BY NODES" => rate(point.node_evictions, &point),
    };
    print::table(series.points, columns)
}

#[derive(Args)]
pub struct TopArguments {
    /// Whose keys
    #[arg(value_parser = ["cluster", "node", "bucket"])]
    kind: String,
    /// Its name. For a node, also its id or address
    name: String,
    /// ops, misses or size
    #[arg(long, default_value = "ops")]
    by: KeyOrder,
    /// How many, up to 50
    #[arg(long, default_value_t = 15, value_name = "N")]
    limit: u8,
    #[command(flatten)]
    moment: MomentFlags,
}

pub(crate) fn top(session: &ApiSession, arguments: TopArguments) -> Result {
    let TopArguments { kind, name, by, limit, moment } = arguments;
    let path = moment.add_to(&format!("{}/top-keys", subject(session, &kind, &name)?));
    let answer = session.get(&with_query(&path, json!({"by": by, "limit": limit})))?;
    if session.json {
        return print::json(&answer);
    }
    let (page, TopKeys { from, to, .. }): (Page<Value>, _) = (typed(&answer)?, typed(&answer)?);
    if let Some((from, to)) = from.zip(to) {
        note_period(from, to);
    } else if page.items.is_empty() {
        moment.note_unmeasured("no gateway has reported lately");
    }
    let columns = columns! { |top: TopKey|
        "KEY" => top.key,
        "BUCKET" => top.bucket,
        "OPS" => format::rate(top.ops_per_second),
        "MISSES" => format::rate(top.misses_per_second),
        "HIT RATIO" => or_unknown(top.hit_ratio, format::percent),
        "VALUE" => or_unknown(top.value_bytes, format::bytes),
    };
    session.table(page.items, columns)
}

#[derive(Args)]
pub struct FindingsArguments {
    #[command(flatten)]
    cluster: InCluster,
    #[command(flatten)]
    moment: MomentFlags,
}

pub(crate) fn findings(session: &ApiSession, arguments: FindingsArguments) -> Result {
    let FindingsArguments { cluster, moment } = arguments;
    let answer: Value = session.get(&moment.add_to(&cluster.path("findings")))?;
    session.present(&answer, |Findings { items, at, .. }| {
        moment.note_answer(at);
        // An older control server does not date its answer.
        if answer.get("at").is_some_and(Value::is_null) {
            moment.note_unmeasured("the control server has only just started");
        }
        let headings = ["SEVERITY", "FINDING", "EVIDENCE", "NEXT STEP"];
        let row = |it: Finding| [it.severity.to_string(), it.title, it.evidence, it.next_step];
        print::table(items, (headings, row))
    })
}

/// Of the bucket at `path`.
pub(crate) fn contents(session: &ApiSession, path: &str) -> Result {
    let answer = session.get(&format!("{path}/contents"))?;
    match typed(&answer)? {
        BucketContents { counted_at: Some(_), .. } => session.fields(&answer),
        BucketContents { problem: Some(problem), .. } => {
            Err(Exit::Failed.because(format!("Not counted. {problem}")))
        }
        _ => Err(Exit::TimedOut.because("The first count is still running. Ask again soon.")),
    }
}

/// Of the bucket at `path`.
pub(crate) fn sizing(session: &ApiSession, path: &str, moment: &MomentFlags) -> Result {
    let answer = session.get(&moment.add_to(&format!("{path}/sizing")))?;
    let Sizing { items, summary, at, .. } = typed(&answer)?;
    if !session.json && !items.is_empty() {
        moment.note_answer(at);
        let row = |at: SizingPoint| [megabytes(at.quota_mb), format::percent(at.hit_ratio)];
        print::table(items, (["QUOTA", "HIT RATIO"], row))?;
    }
    session.done(&answer, &summary)
}

/// Of the bucket at `path`.
pub(crate) fn cached_names(session: &ApiSession, path: &str, range: Range) -> Result {
    let answer =
        session.get(&with_query(&format!("{path}/cached-names"), json!({"range": range})))?;
    let columns = columns! { |one: CachedName|
        "NAME" => one.name,
        "LOCAL HITS" => format::count(one.local_hits),
        "HITS" => format::count(one.hits),
        "MISSES" => format::count(one.misses),
        "HIT RATIO" => or_unknown(one.hit_ratio, format::percent),
        "MEAN LOAD" => or_unknown(one.mean_load_ms, |ms| format!("{ms:.1} ms")),
        "SAVED" => or_unknown(one.saved_seconds, |seconds| format!("{seconds:.1} s")),
    };
    session.present(&answer, |names: CachedNames| print::table(names.items, columns))
}
