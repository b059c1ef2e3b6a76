//! The database's part of the diagnostic report. Each column is named here, so that no migration
//! can bring a secret, a key or a cached value into it.

use serde_json::Value;

use crate::{Db, Result, database, sql};

/// Each part, with the query that gives its rows.
const PARTS: [(&str, &str); 11] = [
    (
        "installation",
        "select snapshot_version, last_epoch, term, version() as postgres,
                pg_database_size(current_database()) as database_bytes
         from installation, lease",
    ),
    (
        "postgres_settings",
        "select name, setting, unit from pg_settings
         where name in ('max_connections', 'shared_buffers', 'work_mem', 'autovacuum', 'fsync')",
    ),
    (
        "tables",
        "select relname as name, n_live_tup as rows, n_dead_tup as dead_rows,
                pg_total_relation_size(relid) as bytes
         from pg_stat_user_tables where schemaname = current_schema() order by relname limit 2000",
    ),
    (
        "clusters",
        "select id, name, discovery_port, auto_failover, down_after_seconds, overcommit, share_memory
         from clusters order by id limit 1000",
    ),
    (
        "nodes",
        "select id, cluster_id, name, address, zone, weight, placement, down, failed_over, kept_out,
                outages, tls, sealed_login is not null as has_login, memory_limit_mb, facts, problem
         from nodes order by id limit 5000",
    ),
    (
        "slot_maps",
        "select cluster_id, copies, jsonb_array_length(runs) as runs from slot_maps order by 1, 2 limit 4000",
    ),
    ("tenants", "select id, name, quota_mb from tenants order by id limit 10000"),
    (
        "buckets",
        "select id, name, cluster_id, tenant_id, application, quota_mb, copies, port, anonymous, limits,
                mode, items, bytes, evictions, node_evictions
         from buckets left join bucket_usage on bucket_id = id order by id limit 10000",
    ),
    (
        "users",
        "select role, disabled, sso_subject is not null as single_sign_on, count(*) from users group by 1, 2, 3",
    ),
    (
        "operations",
        "select id, cluster_id, kind, summary, state, phase, attempt, keys_per_second, copied, problem,
                created_at, finished_at
         from operations order by id desc limit 100",
    ),
    // Other events name people and keys, so only their kinds are given.
    (
        "events",
        "select at, kind, severity,
                case when split_part(kind, '.', 1) in ('console', 'gateway', 'operation')
                       or kind in ('node.down', 'node.up', 'node.unseen', 'node.fenced', 'node.restarted')
                     then message end as message
         from events order by id desc limit 1000",
    ),
];

/// Adds the migrations and each part to the object `report`. `db` must see one moment.
pub async fn fill(db: &mut Db, report: &mut Value) -> Result<()> {
    fn as_json((_, rows): (&str, &str)) -> String {
        format!("select coalesce(json_agg(found), '[]') from ({rows}) as found")
    }
    report["migrations"] = database::applied_migrations(db).await?.into();
    for part in PARTS {
        report[part.0] = sql!(built as_json(part), || PARTS.map(as_json).into();).value(db).await?;
    }
    Ok(())
}
