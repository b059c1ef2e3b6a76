//! Fills a database from a backup in one transaction, and makes a new installation of it.

use std::io;

use memdeck_model::events::Severity;
use sqlx::{AssertSqlSafe, Connection};

use super::{
    format::{BackupContents, BackupError, TableRows},
    schema,
};
use crate::{
    Author, DatabaseOptions, Db, NewEvent, Result,
    database::{self, MIGRATIONS},
    events, namespaces,
    query::unprepared,
    sql,
};

/// With `replace`, it first drops any Memdeck that the database holds.
pub async fn restore(
    database: DatabaseOptions,
    contents: &BackupContents,
    pieces: impl Iterator<Item = io::Result<TableRows>>,
    replace: bool,
) -> Result<(), BackupError> {
    if !MIGRATIONS.version_exists(contents.migration) {
        return Err(BackupError::Newer(contents.migration));
    }
    let options = database::named(database).application_name("memdeck restore");
    let mut connection = database::first_connection(&options).await?;
    let mut db = connection.begin().await?;
    let limits = "set local statement_timeout = 0; set local lock_timeout = '20s'";
    unprepared(&mut db, limits).await?;
    let (namespaces, clusters): (Vec<i64>, Vec<i64>) =
        clear(&mut db, replace).await?.into_iter().unzip();
    database::migrate(&mut db, Some(contents.migration)).await?;
    fill(&mut db, contents, pieces).await?;
    database::migrate(&mut db, None).await?;
    begin_afresh(&mut db, contents).await?;
    let query = sql!(
        "insert into retired_tokens (token, cluster_id)
         select token, id from unnest($1::bigint[], $2::bigint[]) as old (token, id)
         join clusters using (id) on conflict do nothing",
        namespaces,
        clusters
    );
    query.try_count(&mut db).await?;
    db.commit().await?;
    Ok(connection.close().await?)
}

/// Gives the namespaces of the Memdeck that it drops, each with its cluster.
async fn clear(db: &mut Db, replace: bool) -> Result<Vec<(i64, i64)>, BackupError> {
    if database::is_in_use(db).await? {
        return Err(BackupError::InUse);
    }
    if database::applied_migrations(db).await?.is_empty() {
        return Ok(Vec::new());
    }
    if !replace {
        return Err(BackupError::Occupied);
    }
    database::check_not_newer(db).await?;
    let query = sql!(
        "select token, cluster_id from buckets union select token, cluster_id from retired_tokens"
    );
    let namespaces = query.try_all(db).await?;
    schema::drop_all(db).await?;
    Ok(namespaces)
}

async fn fill(
    db: &mut Db,
    contents: &BackupContents,
    pieces: impl Iterator<Item = io::Result<TableRows>>,
) -> Result<(), BackupError> {
    let own = schema::tables(db).await?;
    let foreign_keys = schema::lift_foreign_keys(db).await?;
    for table in &contents.tables {
        table.checked_columns(&own)?;
        // The migrations have put in rows of their own, such as the default cluster.
        let empty = format!("delete from {}", table.name);
        unprepared(db, AssertSqlSafe(empty)).await?;
        for end in &table.partitions {
            sql!("select provide_partition($1, to_timestamp($2 - 1))", &table.name, end)
                .try_count(db)
                .await?;
        }
        if let Some(id) = table.last_id {
            sql!("select setval(pg_get_serial_sequence($1, 'id'), $2)", &table.name, id)
                .try_count(db)
                .await?;
        }
    }
    for piece in pieces {
        let TableRows { table: name, text } = piece?;
        let table = contents.tables.iter().find(|table| table.name == name);
        let table = table.ok_or_else(|| BackupError::Unknown(name.clone()))?;
        let statement = format!("copy {name} ({}) from stdin", table.checked_columns(&own)?);
        let mut copy = db.copy_in_raw(&statement).await?;
        copy.send(text).await?;
        copy.finish().await?;
    }
    unprepared(db, AssertSqlSafe(foreign_keys)).await?;
    Ok(())
}

/// The nodes and gateways have lived on since the backup, so nothing that it says of them holds.
///
/// - Every bucket gets a new namespace, which hides whatever the nodes hold under any epoch. The
///   backup's namespaces are not retired: the original may still run, and its data is not ours to
///   sweep.
/// - The installation gets a new id, so that a gateway with a newer snapshot takes this one.
/// - The numbers that others remember leap ahead: the version of each list of nodes, and the term,
///   so that a control server which was only cut off does not go on leading with what it has in
///   memory.
/// - An adoption goes back to sharing, and its bucket is suspended: if it has been finished since,
///   the old servers hold stale values, and only an operator knows.
async fn begin_afresh(db: &mut Db, contents: &BackupContents) -> Result<(), BackupError> {
    let ids: Vec<i64> = sql!("select id from buckets").values(db).await?;
    let renewed: Vec<i64> = ids.iter().map(|_| namespaces::generate()).collect();
    let query = sql!(
        "with renamed as (update installation set id = default),
         terms as (update lease set term = greatest(0, extract(epoch from now() - '2025-01-01'))),
         lists as (update clusters set nodes_version =
             nodes_version + greatest(1, extract(epoch from now() - $3::timestamptz))),
         behind as (update gateways set acknowledged = 0),
         maybe_sent as (delete from alert_outbox where state = 'pending')
         update buckets set token = new.token, next_token = null, flush_at = null
         from unnest($1::bigint[], $2::bigint[]) as new (id, token) where buckets.id = new.id",
        ids,
        renewed,
        contents.made_at
    );
    query.try_count(db).await?;
    let query = sql!(
        "with mirrors as (delete from bucket_mirrors),
         unheld as (update nodes set restarting_until = null, process = process || '{\"may_restart\": false}'),
         ended as (delete from adoptions where state = 'finished'),
         shared as (update adoptions set state = 'sharing' where state <> 'finished' returning bucket_id),
         moves as (update operations set phase = 'queued', copied = null, checkpoint = null
             where state = 'running' and bucket_order ->> 'action' = 'move'),
         others as (update operations set state = 'cancelled', phase = null, finished_at = now()
             where state = 'running' and (bucket_order ->> 'action' <> 'move' or restart_order is not null))
         update buckets set mode = 'suspended' from shared where id = bucket_id
         returning name, (select name from tenants t where t.id = buckets.tenant_id)"
    );
    for (bucket, tenant) in query.all::<(String, String)>(db).await? {
        let message = format!(
            "Suspended the bucket {bucket}, which was adopting keys when the backup was made. It \
             shares its old servers again. Resume it only if they have had every write since."
        );
        let entry = NewEvent::new("bucket.changed", bucket, message).severity(Severity::Warning);
        events::record(db, &Author::named("command line"), entry.tenant(&tenant)).await?;
    }
    let made = contents.made_at.format("%Y-%m-%d %H:%M:%S UTC");
    let message = format!("Restored the backup of {made}. Every bucket starts empty.");
    let entry = NewEvent::new("console.restored", "backup", message).severity(Severity::Warning);
    Ok(events::record(db, &Author::named("command line"), entry).await?)
}
