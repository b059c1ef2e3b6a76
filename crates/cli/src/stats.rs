//! `memdeck stats`, `memdeck top` and `memdeck findings`: what was measured, and what it means.

use clap::Args;
use memdeck_model::{
    findings::Finding,
    format::{self, megabytes, or_unknown},
    insight::{KeyOrder, Sizing, TopKey},
    page::Page,
    stats::{Point, Range, Series},
};
use serde_json::{Value, json};

use crate::{
    clusters::InCluster,
    failure::Result,
    nodes, print,
    session::{Session, part, typed, with_query},
};

#[derive(Args)]
pub struct Stats {
    /// Whose traffic
    #[arg(value_parser = ["cluster", "node", "bucket", "tenant", "application"])]
    kind: String,
    /// Its name. For a node, also its id or address
    name: String,
    /// How far back: 90s, 5m, 6h or 7d
    #[arg(long, default_value = "1m")]
    range: Range,
}

/// The path of the subject `name` of a `kind`, such as `bucket`.
fn subject(session: &Session, kind: &str, name: &str) -> Result<String> {
    if kind == "node" { nodes::path(session, name) } else { Ok(format!("/{kind}s/{}", part(name))) }
}

pub(crate) fn run(session: &Session, arguments: Stats) -> Result {
    let Stats { kind, name, range } = arguments;
    let path = format!("{}/stats", subject(session, &kind, &name)?);
    let answer = session.get(&with_query(&path, json!({"range": range})))?;
    if session.json {
        return print::json(&answer);
    }
    let row = |point: Point| {
        let rate = |count: u64| format::rate(count as f64 / f64::from(point.seconds.max(1)));
        [
            print::time(point.at),
            or_unknown(point.ops, rate),
            or_unknown(point.gets, rate),
            or_unknown(point.sets, rate),
            or_unknown(point.hit_ratio, format::percent),
            or_unknown(point.evictions, rate),
            or_unknown(point.items, format::count),
            or_unknown(point.bytes, format::bytes),
        ]
    };
    let headings = ["TIME", "OPS", "GETS", "SETS", "HIT RATIO", "EVICTIONS", "ITEMS", "USED"];
    print::table(headings, typed::<Series>(&answer)?.points.into_iter().map(row))
}

#[derive(Args)]
pub struct Top {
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
}

pub(crate) fn top(session: &Session, arguments: Top) -> Result {
    let Top { kind, name, by, limit } = arguments;
    let path = format!("{}/top-keys", subject(session, &kind, &name)?);
    let page: Page<Value> =
        typed(&session.get(&with_query(&path, json!({"by": by, "limit": limit})))?)?;
    let headings = ["KEY", "BUCKET", "OPS", "MISSES", "HIT RATIO", "VALUE"];
    session.table(page.items, headings, |top: TopKey| {
        let [ops, misses] = [top.ops_per_second, top.misses_per_second].map(format::rate);
        let hit_ratio = or_unknown(top.hit_ratio, format::percent);
        [top.key, top.bucket, ops, misses, hit_ratio, or_unknown(top.value_bytes, format::bytes)]
    })
}

pub(crate) fn findings(session: &Session, cluster: InCluster) -> Result {
    let headings = ["SEVERITY", "FINDING", "EVIDENCE", "NEXT STEP"];
    session.list(&cluster.path("findings"), headings, |finding: Finding| {
        [finding.severity.to_string(), finding.title, finding.evidence, finding.next_step]
    })
}

/// Of the bucket at `path`.
pub(crate) fn sizing(session: &Session, path: &str) -> Result {
    let answer = session.get(&format!("{path}/sizing"))?;
    let Sizing { items, summary, .. } = typed(&answer)?;
    if !session.json && !items.is_empty() {
        let rows = items.iter().map(|at| [megabytes(at.quota_mb), format::percent(at.hit_ratio)]);
        print::table(["QUOTA", "HIT RATIO"], rows)?;
    }
    session.done(&answer, &summary)
}
