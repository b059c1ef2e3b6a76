//! Stores the counters that gateways report, each second exactly once.

use chrono::{TimeDelta, Utc};
use memdeck_model::{
    link::{MAX_REPORT_SECONDS, Report},
    problem::Problem,
};

use super::storable;
use crate::{Actor, Control, Result, access::Permission, gateways, store::OrProblem};

/// A gateway's clock is believed unless it is further off than this.
const MAX_SKEW: TimeDelta = TimeDelta::seconds(5);

/// Rows are locked in the order of their keys, so that two gateways' reports cannot deadlock.
const INSERT_COUNTERS: &str = "
    insert into bucket_samples as old
    select step, bucket_id, to_timestamp(second / step * step), sum(hits), sum(misses), sum(sets), sum(updates),
           sum(deletes), sum(errors), sum(bytes_in), sum(bytes_out), sum(connections),
           sum(by_rate), sum(by_connections), sum(by_size), sum(by_mode), sum(by_quota)
    from unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16)
             as given (second, bucket_id, hits, misses, sets, updates, deletes, errors, bytes_in, bytes_out,
                       connections, by_rate, by_connections, by_size, by_mode, by_quota),
         (values (1), (60)) as steps (step)
    group by 1, 2, 3 order by 1, 2, 3
    on conflict (step, bucket_id, at) do update set
        hits = old.hits + excluded.hits, misses = old.misses + excluded.misses, sets = old.sets + excluded.sets,
        updates = old.updates + excluded.updates, deletes = old.deletes + excluded.deletes,
        errors = old.errors + excluded.errors, bytes_in = old.bytes_in + excluded.bytes_in,
        bytes_out = old.bytes_out + excluded.bytes_out, connections = old.connections + excluded.connections,
        refused_rate = old.refused_rate + excluded.refused_rate,
        refused_connections = old.refused_connections + excluded.refused_connections,
        refused_size = old.refused_size + excluded.refused_size, refused_mode = old.refused_mode + excluded.refused_mode,
        refused_quota = old.refused_quota + excluded.refused_quota";

const INSERT_COPYING: &str = "
    insert into copy_samples as old
    select step, node_id, to_timestamp(second / step * step), sum(hits), sum(misses), sum(sets), sum(deletes)
    from unnest($1, $2, $3, $4, $5, $6) as given (second, node_id, hits, misses, sets, deletes),
         (values (1), (60)) as steps (step)
    group by 1, 2, 3 order by 1, 2, 3
    on conflict (step, node_id, at) do update set
        own_hits = old.own_hits + excluded.own_hits, own_misses = old.own_misses + excluded.own_misses,
        own_sets = old.own_sets + excluded.own_sets, own_deletes = old.own_deletes + excluded.own_deletes";

const INSERT_SECONDS: &str = "
    with new as (
        insert into reported_seconds select 1, to_timestamp(second), 1 from unnest($1) as second order by 2
        on conflict do nothing returning at
    )
    insert into reported_seconds as old select 60, date_trunc('minute', at), count(*) from new group by 2 order by 2
    on conflict (step, at) do update set seconds = least(60, old.seconds + excluded.seconds)";

fn push_row(columns: &mut [Vec<i64>], row: impl Iterator<Item = i64>) {
    columns.iter_mut().zip(row).for_each(|(column, value)| column.push(value));
}

impl Control {
    /// Takes a gateway's counters. Seconds that it has sent before are passed over.
    pub async fn report(&self, actor: &Actor, report: Report) -> Result<()> {
        actor.require(Permission::Serve)?;
        gateways::check_id(actor, &report.gateway)?;
        if report.seconds.len() > MAX_REPORT_SECONDS {
            return Err(Problem::invalid(
                "seconds",
                format!("Send at most {MAX_REPORT_SECONDS} seconds at a time."),
            ));
        }
        let Some(newest) = report.seconds.iter().max_by_key(|second| second.sequence) else {
            return Ok(());
        };
        self.0.hub.note_load(&report.gateway, &newest.load);
        let now = Utc::now();
        let skew =
            Some(now - report.sent_at).filter(|skew| skew.abs() > MAX_SKEW).unwrap_or_default();

        let mut db = self.0.pool.begin().await.or_problem()?;
        let counted: i64 = sqlx::query_scalar(
            "insert into gateway_runs (gateway_id, run, last_sequence) values ($1, $2, 0)
             on conflict (gateway_id, run) do update set reported_at = now() returning last_sequence",
        )
        .bind(&report.gateway)
        .bind(i64::from(report.run))
        .fetch_one(&mut *db)
        .await
        .or_problem()?;

        let mut seconds: Vec<i64> = Vec::new();
        let mut columns: [Vec<i64>; 16] = Default::default();
        let mut copying: [Vec<i64>; 6] = Default::default();
        for second in report.seconds.iter().filter(|second| storable(second.sequence) > counted) {
            let at = (second.at.timestamp() + skew.num_seconds()).clamp(0, now.timestamp());
            seconds.push(at);
            for c in &second.copying {
                let counts = [c.hits, c.misses, c.sets, c.deletes];
                push_row(&mut copying, [at, c.node.0].into_iter().chain(counts.map(storable)));
            }
            for b in &second.buckets {
                let counts = [
                    b.hits,
                    b.misses,
                    b.sets,
                    b.updates,
                    b.deletes,
                    b.errors,
                    b.bytes_in,
                    b.bytes_out,
                    b.connections,
                    b.refused.rate,
                    b.refused.connections,
                    b.refused.size,
                    b.refused.mode,
                    b.refused.quota,
                ];
                push_row(&mut columns, [at, b.bucket.0].into_iter().chain(counts.map(storable)));
            }
        }
        for (sql, columns) in [(INSERT_COUNTERS, &columns[..]), (INSERT_COPYING, &copying[..])] {
            let insert = columns.iter().fold(sqlx::query(sql), |query, column| query.bind(column));
            insert.execute(&mut *db).await.or_problem()?;
        }
        sqlx::query(INSERT_SECONDS).bind(seconds).execute(&mut *db).await.or_problem()?;
        sqlx::query("update gateway_runs set last_sequence = greatest(last_sequence, $3) where gateway_id = $1 and run = $2")
            .bind(&report.gateway)
            .bind(i64::from(report.run))
            .bind(storable(newest.sequence))
            .execute(&mut *db)
            .await
            .or_problem()?;
        db.commit().await.or_problem()?;
        let new: Vec<_> =
            report.seconds.iter().filter(|second| storable(second.sequence) > counted).collect();
        self.absorb_insight(&report.gateway, &new);
        self.absorb_cached_names(&new);
        Ok(())
    }
}
