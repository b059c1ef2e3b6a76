//! A connection on which Memdeck's tables are temporary copies.
//!
//! Temporary tables hide those of the same name. They live in a transaction that is never
//! committed, and in which a change is a savepoint. It is also read-only, which in Postgres allows
//! writes to temporary tables and to no others.

use std::time::Duration;

use memdeck_model::problem::{Problem, ProblemKind};
use sqlx::{AssertSqlSafe, Connection, PgPool, postgres::PgPoolOptions};

use crate::{
    DatabaseOptions, Result, database,
    errors::{OrProblem, has_code},
    query::unprepared,
    sql,
};

/// The tables that validation reads. The copies of the others begin empty.
const WITH_ROWS: [&str; 13] = [
    "installation",
    "clusters",
    "hosts",
    "nodes",
    "slot_maps",
    "operations",
    "tenants",
    "buckets",
    "bucket_mirrors",
    "adoptions",
    "users",
    "alert_rules",
    "alert_channels",
];
/// Probes that run together take turns at the one connection.
const CONNECTION_WAIT: Duration = Duration::from_secs(10);
/// The transaction is idle while nodes are probed.
const SESSION: &str = "set local statement_timeout = '15s'; set local jit = off;
                       set local idle_in_transaction_session_timeout = '60s'";

/// Gives the statements that make the copies. History's partitioned tables are left out, as a lock
/// on one would hold up the dropping of its partitions.
const SCRIPT: &str = "
    with own as (
        select c.oid, name, format('%s.%I', relnamespace::regnamespace, name) as original
        from unnest($1::text[]) as name join pg_class c on c.oid = to_regclass(name) where relkind = 'r'
    ), statements (stage, sql) as (
        select 1, format('create temporary table %I (like %s including all)', name, original) from own
        union all
        select 2, format('insert into pg_temp.%1$I overriding system value select * from %2$s %3$s; analyze pg_temp.%1$I',
                         name, original, case when name = 'operations' then 'where finished_at is null' end)
        from own where name = any($2)
        union all
        select 3, format('select setval(pg_get_serial_sequence(%L, %L), %L)', 'pg_temp.' || name, attname,
                         pg_sequence_last_value(pg_get_serial_sequence(original, attname)::regclass))
        from own join pg_attribute on attrelid = own.oid where attidentity <> '' and not attisdropped
        union all
        select 4, format('alter table pg_temp.%I add %s not valid', name, pg_get_constraintdef(k.oid))
        from own join pg_constraint k on conrelid = own.oid where contype = 'f'
    )
    select string_agg(sql, ';' order by stage) from statements";

/// A pool of one connection. If that breaks, the next one can change nothing.
pub async fn copy(database: DatabaseOptions) -> Result<PgPool> {
    let pool: PgPool = PgPoolOptions::new()
        .max_connections(1)
        .acquire_timeout(CONNECTION_WAIT)
        .after_connect(|db, _| {
            Box::pin(async move {
                let begin = db.begin_with("begin isolation level repeatable read read only");
                // Dropping it would roll it back. It only borrows the connection, so nothing leaks.
                std::mem::forget(begin.await?);
                unprepared(db, SESSION).await.map(drop)
            })
        })
        .connect_lazy_with(database::named(database));
    let mut db = pool.acquire().await.or_problem()?;
    unprepared(&mut db, "set transaction read write").await.or_problem()?;
    let script: String = sql!(SCRIPT, database::created("table"), WITH_ROWS).value(&mut db).await?;
    let script = format!("{script}; set transaction read only");
    match unprepared(&mut db, AssertSqlSafe(script)).await {
        Err(error) if has_code(&error, "42501") => {
            let message = "A dry run needs temporary tables. Grant Memdeck's role in Postgres the \
                           privilege TEMPORARY on its database.";
            Err(Problem::new(ProblemKind::Internal, message))
        }
        outcome => outcome.or_problem().map(|_| pool),
    }
}
