//! Adds samples to the history. No row is ever changed, so writers never wait for each other's.

use std::{
    collections::{BTreeSet, HashMap},
    sync::LazyLock,
};

use chrono::{DateTime, Utc};
use memdeck_model::problem::{Problem, ProblemKind};

use super::{
    sums::{COLUMNS, Figure, SampleKey, SampleKind, Samples, Sums, storable},
    tiers::{Retention, RollupMarks, Tier, floor, time},
};
use crate::{Db, Result, Store, Transaction, disk, sql};

const ROWS_IN_A_STATEMENT: usize = 5000;
const PROVIDE: &str = "select provide_partition($1, at) from unnest($2::timestamptz[]) as at";

static INSERTS: LazyLock<[String; 3]> = LazyLock::new(|| {
    let names: Vec<&str> = COLUMNS.iter().map(|(_, name)| *name).collect();
    let arrays: Vec<String> = (5..5 + names.len()).map(|n| format!("${n}::bigint[]")).collect();
    let (names, arrays) = (names.join(", "), arrays.join(", "));
    Tier::ALL.map(Tier::table).map(|table| {
        format!(
            "insert into {table} (at, kind, subject, latency, {names}) select * from
             unnest($1::timestamptz[], $2::smallint[], $3::bigint[], $4::bytea[], {arrays})"
        )
    })
});

/// A transaction during which no roll-up runs.
pub struct HistoryWriter {
    transaction: Transaction,
    marks: RollupMarks,
    retention: Retention,
    seconds: Samples,
    measured: BTreeSet<SampleKey>,
}

impl HistoryWriter {
    pub async fn begin(store: &Store, retention: Retention) -> Result<Self> {
        // What is left of the disk is for failover and alerts. Samples wait in memory meanwhile.
        if disk::postgres_disk_is_full() {
            let message = "The disk of the data folder is full, so no history is stored.";
            return Err(Problem::new(ProblemKind::Unavailable, message));
        }
        let mut transaction = store.begin().await?;
        sql!("lock table rolled_up in row share mode").execute(&mut transaction).await?;
        let marks = RollupMarks::read(&mut transaction).await?;
        let (seconds, measured) = Default::default();
        Ok(Self { transaction, marks, retention, seconds, measured })
    }

    pub fn db(&mut self) -> &mut Db {
        &mut self.transaction
    }

    /// Notes that a run of `source` is counted up to `sequence`, and says how far it was before.
    pub async fn advance(&mut self, source: &str, run: u32, sequence: u64) -> Result<i64> {
        const LOCK: &str = "
            insert into gateway_runs (gateway_id, run, last_sequence) values ($1, $2, 0)
            on conflict (gateway_id, run) do update set reported_at = now()
            returning last_sequence";
        const ADVANCE: &str =
            "update gateway_runs set last_sequence = $3 where gateway_id = $1 and run = $2";
        let run = i64::from(run);
        let before: i64 = sql!(LOCK, source, run).value(self.db()).await?;
        sql!(ADVANCE, source, run, storable(sequence).max(before)).execute(self.db()).await?;
        Ok(before)
    }

    /// Each of these buckets as a subject, with its tenant and its application.
    pub async fn subjects_of(
        &mut self,
        ids: &[i64],
    ) -> Result<HashMap<i64, Vec<(SampleKind, i64)>>> {
        const SQL: &str =
            "select bucket_id, kind, subject from bucket_subjects where bucket_id = any($1)";
        let rows: Vec<(i64, SampleKind, i64)> = sql!(SQL, ids).all(self.db()).await?;
        let mut subjects: HashMap<i64, Vec<(SampleKind, i64)>> = HashMap::new();
        for (bucket, kind, subject) in rows {
            subjects.entry(bucket).or_default().push((kind, subject));
        }
        Ok(subjects)
    }

    pub fn add(&mut self, key: SampleKey, sums: &Sums) {
        *self.seconds.entry(key).or_default() += sums;
    }

    /// Counts a second as measured, unless this or another writer has.
    pub fn measure(&mut self, key: SampleKey) {
        self.measured.insert(key);
    }

    /// A second that comes after its minute or hour was rolled up is added there too.
    pub async fn commit(mut self) -> Result<()> {
        self.count_measured().await?;
        let Self { mut transaction, marks, retention, seconds, .. } = self;
        let now = Utc::now().timestamp();
        for tier in Tier::ALL {
            let times = retention.start_of(tier, marks, now)..marks.end_of(tier);
            let due = seconds.iter().filter(|(key, _)| times.contains(&key.at));
            if tier == Tier::Seconds {
                insert(&mut transaction, tier, due.collect()).await?;
                continue;
            }
            let mut late = Samples::new();
            for (key, sums) in due {
                *late.entry(SampleKey { at: floor(key.at, tier.step()), ..*key }).or_default() +=
                    sums;
            }
            insert(&mut transaction, tier, late.iter().collect()).await?;
        }
        transaction.commit().await
    }

    /// Keys are claimed in order, so that two writers cannot deadlock.
    async fn count_measured(&mut self) -> Result<()> {
        if self.measured.is_empty() {
            return Ok(());
        }
        let (times, kinds, subjects) = key_columns(self.measured.iter());
        const SQL: &str = "
            insert into measured_seconds (at, kind, subject)
            select * from unnest($1::timestamptz[], $2::smallint[], $3::bigint[])
            on conflict do nothing returning at, kind, subject";
        let new: Vec<(DateTime<Utc>, SampleKind, i64)> =
            sql!(SQL, times, kinds, subjects).all(self.db()).await?;
        for (at, kind, subject) in new {
            let key = SampleKey { at: at.timestamp(), kind, subject };
            self.seconds.entry(key).or_default().add(Figure::Seconds, 1);
        }
        Ok(())
    }
}

fn key_columns<'a>(
    keys: impl Iterator<Item = &'a SampleKey>,
) -> (Vec<DateTime<Utc>>, Vec<i16>, Vec<i64>) {
    keys.map(|key| (time(key.at), key.kind as i16, key.subject)).collect()
}

/// `rows` are in order of time.
pub(super) async fn insert(db: &mut Db, tier: Tier, rows: Vec<(&SampleKey, &Sums)>) -> Result<()> {
    for rows in rows.chunks(ROWS_IN_A_STATEMENT) {
        let (times, kinds, subjects) = key_columns(rows.iter().map(|(key, _)| *key));
        let mut moments = times.clone();
        moments.dedup();
        sql!(PROVIDE, tier.table(), moments).execute(db).await?;

        let latencies: Vec<Option<Vec<u8>>> =
            rows.iter().map(|(_, sums)| sums.stored_latency()).collect();
        let mut query = sql!(built INSERTS[tier as usize].clone(), || INSERTS.to_vec(); times, kinds, subjects, latencies);
        for (figure, _) in COLUMNS {
            let mut column: Vec<Option<i64>> =
                rows.iter().map(|(_, sums)| sums.stored(*figure)).collect();
            // `unnest` fills a short array up with nulls.
            column.truncate(column.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
            query = query.bind(column);
        }
        query.execute(db).await?;
    }
    Ok(())
}
