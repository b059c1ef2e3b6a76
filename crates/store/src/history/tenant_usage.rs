//! What tenants used in a period: their traffic, and their levels summed over time.

use std::{collections::BTreeMap, ops::Range};

use chrono::{DateTime, Utc};

use super::{
    levels::Level,
    reader::{HistoryReader, SampleFilter, rows_of},
    sums::{SampleKind, Sums},
    tiers::{LAST_TIME, Tier, time},
};
use crate::{Result, sql};

#[derive(Default)]
pub struct TenantTotals {
    pub sums: Sums,
    /// What it held at the period's end.
    pub level: Level,
    pub byte_seconds: f64,
    pub quota_byte_seconds: f64,
}

/// Each subject's changes of level, each times the seconds from the Unix time `$4` to its row.
fn weighted_changes(tier: Tier) -> String {
    let sum = |column: &str| {
        format!(
            "coalesce(sum({column} * (extract(epoch from at)::numeric - $4::bigint)), 0)::float8"
        )
    };
    format!(
        "select subject, {}, {} from ({}) as samples where $5::bigint is null or subject = $5 group by 1",
        sum("bytes_change"),
        sum("quota_change"),
        rows_of(tier.table(), (1, 2), false)
    )
}

/// By id, for the tenant `only` or for all, deleted ones included.
///
/// A level's sum over time is its value at the end times the whole period, less each change times
/// the time before that change. A change counts from the middle of its row's step.
pub async fn totals(
    reader: &mut HistoryReader,
    only: Option<i64>,
    times: Range<i64>,
) -> Result<BTreeMap<i64, TenantTotals>> {
    const LEVELS: &str = "
        select subject, bytes, quota, known_from from levels
        where kind = $1 and ($2::bigint is null or subject = $2)";
    let kind = SampleKind::Tenant;
    let whose = match only {
        Some(_) => SampleFilter::These(kind, only.as_slice()),
        None => SampleFilter::Every(kind),
    };
    let mut all: BTreeMap<i64, TenantTotals> = BTreeMap::new();
    let levels: Vec<(i64, i64, i64, Option<DateTime<Utc>>)> =
        sql!(LEVELS, kind, only).all(reader.db()).await?;
    for (id, bytes, quota, known_from) in levels {
        let known_from: i64 = known_from.map_or(0, |at| at.timestamp());
        all.entry(id).or_default().level =
            Level { items: 0, bytes: bytes.into(), quota: quota.into(), known_from };
    }
    for (key, later) in reader.totals(whose, times.end..LAST_TIME).await? {
        all.entry(key.subject).or_default().level.undo(&later);
    }
    for (key, sums) in reader.totals(whose, times.clone()).await? {
        all.entry(key.subject).or_default().sums = sums;
    }
    let seconds = (times.end - times.start).max(0) as f64;
    for tenant in all.values_mut() {
        tenant.byte_seconds = tenant.level.bytes as f64 * seconds;
        tenant.quota_byte_seconds = tenant.level.quota as f64 * seconds;
    }
    for (tier, span) in reader.marks.spans(Tier::Hours, times.clone()) {
        let (from, to, origin) = (time(span.start), time(span.end), times.start - tier.step() / 2);
        let query = sql!(built weighted_changes(tier), || Tier::ALL.map(weighted_changes).into(); from, to, kind, origin, only);
        let rows: Vec<(i64, f64, f64)> = query.all(reader.db()).await?;
        for (id, bytes, quota) in rows {
            let tenant: &mut TenantTotals = all.entry(id).or_default();
            tenant.byte_seconds -= bytes;
            tenant.quota_byte_seconds -= quota;
        }
    }
    Ok(all)
}
