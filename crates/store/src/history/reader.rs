//! Adds stored samples up, by subject and step.

use std::{ops::Range, sync::LazyLock};

use chrono::{DateTime, TimeDelta, Utc};
use futures::TryStreamExt;
use sqlx::FromRow;

use super::{
    sums::{COLUMNS, SampleKey, SampleKind, Samples, Sums},
    tiers::{RollupMarks, Tier, TierSpan, time},
};
use crate::{Db, Result, Store, Transaction, errors::OrProblem, sql};

/// The newest partitions have no statistics. Postgres would guess at few rows, and sort them.
const PLANNING: &str =
    "select set_config('enable_sort', 'off', true), set_config('work_mem', '32MB', true),
                                          set_config('plan_cache_mode', 'force_custom_plan', true)";

/// As text, since a sum may not fit a `bigint`.
static SUMS: LazyLock<String> = LazyLock::new(|| {
    let sums: Vec<String> = COLUMNS.iter().map(|(_, name)| format!("sum({name})")).collect();
    format!("array_to_string(array[{}], ',', ''), string_agg(latency, '')", sums.join(", "))
});

#[derive(Clone, Copy)]
pub enum SampleFilter<'a> {
    These(SampleKind, &'a [i64]),
    Every(SampleKind),
    Everyone,
}

impl SampleFilter<'_> {
    pub const GATEWAYS: Self = Self::These(SampleKind::Gateways, &[0]);
}

/// Steps of `length` seconds, one of which begins at `origin`.
#[derive(Clone, Copy)]
pub(super) struct Grid {
    pub origin: i64,
    pub length: i64,
}

impl Grid {
    /// All of `times` as one step.
    pub fn whole(times: &Range<i64>) -> Self {
        Self { origin: times.start, length: (times.end - times.start).max(1) }
    }
}

/// A view of the history at one moment.
pub struct HistoryReader {
    transaction: Transaction,
    pub(super) marks: RollupMarks,
}

impl HistoryReader {
    pub async fn open(store: &Store) -> Result<Self> {
        let mut transaction = store.view().await?;
        let marks = RollupMarks::read(&mut transaction).await?;
        Ok(Self { transaction, marks })
    }

    pub fn db(&mut self) -> &mut Db {
        &mut self.transaction
    }

    /// For each subject, and each step of this length within `times`.
    pub async fn steps(
        &mut self,
        whose: SampleFilter<'_>,
        times: Range<i64>,
        length: i64,
    ) -> Result<Samples> {
        let spans = self.marks.spans(Tier::for_step(length), times);
        add_up(self.db(), whose, &spans, Grid { origin: 0, length }).await
    }

    /// For each subject, over all of `times`.
    pub async fn totals(&mut self, whose: SampleFilter<'_>, times: Range<i64>) -> Result<Samples> {
        let (grid, spans) = (Grid::whole(&times), self.marks.spans(Tier::Hours, times));
        add_up(self.db(), whose, &spans, grid).await
    }
}

/// `db` must be in a transaction.
pub(super) async fn add_up(
    db: &mut Db,
    whose: SampleFilter<'_>,
    spans: &[TierSpan],
    grid: Grid,
) -> Result<Samples> {
    let mut samples = Samples::new();
    if spans.is_empty() {
        return Ok(samples);
    }
    let (kind, subjects): (Option<SampleKind>, &[i64]) = match whose {
        SampleFilter::These(kind, subjects) => (Some(kind), subjects),
        SampleFilter::Every(kind) => (Some(kind), &[]),
        SampleFilter::Everyone => (None, &[]),
    };

    type SumsRow = (DateTime<Utc>, SampleKind, i64, String, Option<Vec<u8>>);
    let text =
        sums_query(spans.iter().map(|(tier, _)| *tier), matches!(whose, SampleFilter::These(..)));
    let (origin, length) = (time(grid.origin), TimeDelta::seconds(grid.length));
    let mut query = sql!(built text, variants; origin, length, kind, subjects);
    for (_, times) in spans {
        query = query.bind(time(times.start)).bind(time(times.end));
    }
    sql!(PLANNING).execute(&mut *db).await?;
    let mut rows = query.0.try_map(|row| <SumsRow as FromRow<_>>::from_row(&row)).fetch(db);
    while let Some((at, kind, subject, figures, latency)) = rows.try_next().await.or_problem()? {
        let sums = Sums::from_stored(&figures, &latency.unwrap_or_default());
        samples.insert(SampleKey { at: at.timestamp(), kind, subject }, sums);
    }
    Ok(samples)
}

/// A query for the rows between the times in two parameters that have the kind `$3`: those of the
/// subjects `$4` if `chosen`, and else all.
pub fn rows_of(table: &str, (from, to): (usize, usize), chosen: bool) -> String {
    let rows = format!("select * from {table} where at >= ${from} and at < ${to}");
    if chosen {
        // One at a time. For `= any`, Postgres would go through all rows of the kind.
        return format!(
            "select found.* from (select distinct unnest($4::bigint[])) as wanted (id),
                                 lateral ({rows} and kind = $3 and subject = id offset 0) as found"
        );
    }
    format!("{rows} and {} and ($3::smallint is null or kind = $3)", by_time(from, to))
}

/// The condition by which the index of all subjects finds the times between two parameters.
pub fn by_time(from: usize, to: usize) -> String {
    let utc = "at time zone 'UTC'";
    format!("at {utc} >= ${from} {utc} and at {utc} < ${to} {utc}")
}

fn sums_query(tiers: impl Iterator<Item = Tier>, chosen: bool) -> String {
    let part = |(index, tier): (usize, Tier)| {
        rows_of(tier.table(), (5 + 2 * index, 6 + 2 * index), chosen)
    };
    let parts: String = tiers.enumerate().map(part).collect::<Vec<String>>().join(" union all ");
    format!(
        "select date_bin($2, at, $1), kind, subject, {} from ({parts}) as samples group by 1, 2, 3",
        *SUMS
    )
}

fn variants() -> Vec<String> {
    let [of_all, of_some] = [false, true].map(|chosen| sums_query(Tier::ALL.into_iter(), chosen));
    // Without its arguments, Postgres needs a type even for a parameter that is not used.
    vec![format!("with unused as (select $4::bigint[]) {of_all}"), of_some]
}
