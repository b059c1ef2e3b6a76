//! The history of hosts. A report is added to its step of each tier at once, so the coarser tiers
//! are always whole. Times are Unix seconds.

use std::{collections::BTreeMap, ops::Range};

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{agent_link::HostLoad, host_history::HostPoint, names::HostId};
use sqlx::types::Json;

use crate::{
    Db, Result,
    history::{
        Retention,
        tiers::{Tier, time},
    },
    hosts, sql,
};

/// Agents report no more often than this.
const FINEST_STEP: i64 = 5;
const FIGURES: usize = 8;

/// In the order of the table's columns.
type HostFigures = [Option<f64>; FIGURES];
type StepRow = (DateTime<Utc>, i64, Vec<Option<f64>>, Json<BTreeMap<String, u64>>);

/// The length of the steps in which `tier` keeps hosts' samples.
pub fn step_of(tier: Tier) -> i64 {
    tier.step().max(FINEST_STEP)
}

/// Some seconds of one step.
#[derive(Debug, PartialEq)]
pub struct HostSample {
    pub host: HostId,
    pub tier: Tier,
    /// Its `at` is the start of the step.
    pub point: HostPoint,
}

/// What cannot be a measurement is unknown, and so no sum of figures overflows.
fn figures(HostPoint { memory_bytes, load, .. }: &HostPoint) -> HostFigures {
    let level = |bytes: Option<u64>| bytes.map(|bytes| bytes as f64);
    let all: HostFigures = [
        level(*memory_bytes),
        level(load.memory_available_bytes),
        level(load.swap_used_bytes),
        load.swapped_bytes_per_second,
        load.cpu,
        load.bytes_in_per_second,
        load.bytes_out_per_second,
        load.retransmits_per_second,
    ];
    // Postgres refuses a product or a quotient that is too small for its type.
    let rounded = |figure: f64| (figure * 1e6).round() / 1e6;
    all.map(|figure| figure.filter(|it| (0.0..=u64::MAX as f64).contains(it)).map(rounded))
}

fn point((at, seconds, figures, Json(resident_bytes)): StepRow) -> HostPoint {
    let [memory, available, swap_used, swapped, cpu, bytes_in, bytes_out, retransmits] =
        HostFigures::try_from(figures).unwrap_or_default();
    let level = |mean: Option<f64>| mean.map(|mean| mean.round() as u64);
    let load = HostLoad {
        memory_available_bytes: level(available),
        swap_used_bytes: level(swap_used),
        swapped_bytes_per_second: swapped,
        cpu,
        bytes_in_per_second: bytes_in,
        bytes_out_per_second: bytes_out,
        retransmits_per_second: retransmits,
    };
    HostPoint { at, seconds: seconds as u32, memory_bytes: level(memory), load, resident_bytes }
}

/// No two of `samples` may be of one step. Those of a removed host are passed over.
pub async fn add(db: &mut Db, samples: &[HostSample]) -> Result<()> {
    macro_rules! means {
        ($($column:literal),+) => {
            concat!($(
                ", ", $column, " = coalesce((old.", $column, " * old.seconds + excluded.", $column,
                " * excluded.seconds) / (old.seconds + excluded.seconds), excluded.", $column,
                ", old.", $column, ")"
            ),+)
        };
    }
    const SQL: &str = concat!(
        "insert into host_samples as old
         select given.* from unnest($1::int8[], $2::int8[], $3::timestamptz[], $4::int8[],
             $5::float8[], $6::float8[], $7::float8[], $8::float8[], $9::float8[], $10::float8[],
             $11::float8[], $12::float8[], $13::jsonb[]) as given (host_id)
         where host_id in (select id from hosts where id = any($1) for key share)
         on conflict (host_id, step, at) do update
         set seconds = least(old.seconds + excluded.seconds, old.step), resident = excluded.resident",
        means!("memory", "memory_available", "swap_used", "swapped", "cpu"),
        means!("bytes_in", "bytes_out", "retransmits")
    );
    let (hosts, steps): (Vec<i64>, Vec<i64>) =
        samples.iter().map(|sample| (sample.host.0, step_of(sample.tier))).collect();
    let points = || samples.iter().map(|sample| &sample.point);
    let (times, seconds): (Vec<DateTime<Utc>>, Vec<i64>) =
        points().map(|point| (point.at, i64::from(point.seconds))).collect();
    let rows: Vec<HostFigures> = points().map(figures).collect();
    let [memory, available, swap_used, swapped, cpu, bytes_in, bytes_out, retransmits] =
        std::array::from_fn(|column| Vec::from_iter(rows.iter().map(|row| row[column])));
    let resident = Vec::from_iter(points().map(|point| Json(&point.resident_bytes)));
    let query = sql!(
        SQL,
        hosts,
        steps,
        times,
        seconds,
        memory,
        available,
        swap_used,
        swapped,
        cpu,
        bytes_in,
        bytes_out,
        retransmits,
        resident
    );
    query.execute(db).await
}

/// The samples of `tier` that begin in `times`, gathered into steps of `length` seconds.
pub async fn steps(
    db: &mut Db,
    host: HostId,
    tier: Tier,
    times: Range<i64>,
    length: i64,
) -> Result<Vec<HostPoint>> {
    macro_rules! mean {
        ($column:literal) => {
            concat!(
                "sum(", $column, " * seconds) / sum(seconds) filter (where ", $column, " is not null)"
            )
        };
        ($first:literal, $($rest:literal),+) => { concat!(mean!($first), ", ", mean!($($rest),+)) };
    }
    const SQL: &str = concat!(
        "select start, seconds, figures,
             (select resident from host_samples where host_id = $1 and step = $2::int8 and at = last)
         from (select date_bin($5::interval, at, 'epoch') as start, max(at) as last,
                   sum(seconds) as seconds, array[",
        mean!("memory", "memory_available", "swap_used", "swapped", "cpu"),
        ", ",
        mean!("bytes_in", "bytes_out", "retransmits"),
        "] as figures from host_samples
               where host_id = $1 and step = $2 and at >= $3 and at < $4 group by 1) as steps
         order by 1"
    );
    if !sql!("select from hosts where id = $1", host.0).exists(db).await? {
        return Err(hosts::missing(host));
    }
    let (from, to, length) = (time(times.start), time(times.end), TimeDelta::seconds(length));
    let rows: Vec<StepRow> = sql!(SQL, host.0, step_of(tier), from, to, length).all(db).await?;
    Ok(rows.into_iter().map(point).collect())
}

/// Deletes the steps that ended before the oldest time that is shown of their tier.
pub async fn delete_old(db: &mut Db, retention: Retention, now: i64) -> Result<()> {
    const SQL: &str = "
        delete from host_samples where ctid = any (array(
            select ctid from host_samples where step = $1::int8 and at <= $2 limit 20000))";
    for tier in Tier::ALL {
        let last = time(retention.shown_from(tier, now) - step_of(tier));
        while sql!(SQL, step_of(tier), last).exists(db).await? {}
    }
    Ok(())
}
