//! Hosts, their credentials and join tokens, and the orders for their agents.

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::{
    agent_link::HostFacts,
    hosts::MAX_HOSTS,
    names::{HostId, ProcessId, Secret},
    problem::Problem,
};
use memdeck_planner::{node::ManagedProcess, restart::TIME_TO_COME_BACK};
use serde::Deserialize;
use sqlx::types::Json;

use crate::{Db, Result, secrets, sql};

#[derive(Clone, Debug, Deserialize)]
pub struct HostRecord {
    pub id: HostId,
    pub name: String,
    pub revoked: bool,
    pub embedded: bool,
    pub facts: HostFacts,
    pub last_contact_at: Option<DateTime<Utc>>,
    pub created_at: DateTime<Utc>,
}

/// Those that `$rest` chooses.
macro_rules! select_hosts {
    ($db:expr, $rest:literal $(, $argument:expr)*) => {
        sql!(concat!(
            "select to_jsonb(h) - 'credential_hash' || jsonb_build_object('revoked', credential_hash is null)
             from hosts h ",
            $rest
        ) $(, $argument)*).objects::<HostRecord>($db).await
    };
}

/// Oldest first.
pub async fn all(db: &mut Db) -> Result<Vec<HostRecord>> {
    select_hosts!(db, "order by id")
}

pub async fn among(db: &mut Db, ids: impl IntoIterator<Item = HostId>) -> Result<Vec<HostRecord>> {
    let ids: Vec<i64> = ids.into_iter().map(|id| id.0).collect();
    if ids.is_empty() { Ok(Vec::new()) } else { select_hosts!(db, "where id = any($1)", ids) }
}

pub async fn find(db: &mut Db, id: HostId) -> Result<HostRecord> {
    among(db, [id]).await?.pop().ok_or_else(|| missing(id))
}

pub fn missing(id: HostId) -> Problem {
    Problem::not_found(format!("There is no host {id}."))
}

pub async fn named(db: &mut Db, name: &str) -> Result<Option<HostRecord>> {
    Ok(select_hosts!(db, "where lower(name) = lower($1)", name)?.pop())
}

pub async fn with_credential(db: &mut Db, credential: &Secret) -> Result<Option<HostRecord>> {
    Ok(select_hosts!(db, "where credential_hash = $1", secrets::hash(credential))?.pop())
}

/// The hash of each credential that works, and its host.
pub async fn credentials(db: &mut Db) -> Result<Vec<(String, i64)>> {
    sql!("select credential_hash, id from hosts where credential_hash is not null").all(db).await
}

pub async fn count(db: &mut Db) -> Result<usize> {
    Ok(sql!("select count(*) from hosts").value::<i64>(db).await? as usize)
}

/// Adds a host, or gives the one of that name a new credential.
pub async fn upsert(
    db: &mut Db,
    name: &str,
    credential: &Secret,
    embedded: bool,
    facts: &HostFacts,
) -> Result<HostId> {
    const SQL: &str = "
        insert into hosts (name, credential_hash, embedded, facts, last_contact_at)
        values ($1, $2, $3, $4, now())
        on conflict (lower(name)) do update
        set name = $1, credential_hash = $2, embedded = $3, facts = $4, last_contact_at = now()
        returning id";
    sql!(SQL, name, secrets::hash(credential), embedded, Json(facts)).value(db).await.map(HostId)
}

pub async fn note_contact(db: &mut Db, id: HostId, facts: &HostFacts) -> Result<()> {
    const SQL: &str = "update hosts set facts = $2, last_contact_at = now() where id = $1";
    sql!(SQL, id.0, Json(facts)).execute(db).await
}

pub async fn revoke(db: &mut Db, id: HostId) -> Result<()> {
    sql!("update hosts set credential_hash = null where id = $1", id.0).execute(db).await
}

pub async fn delete(db: &mut Db, id: HostId) -> Result<()> {
    sql!("delete from hosts where id = $1", id.0).execute(db).await
}

/// Those of all managed nodes.
pub async fn all_processes(db: &mut Db) -> Result<Vec<ManagedProcess>> {
    sql!("select process from nodes where host_id is not null").objects(db).await
}

pub async fn processes_on(db: &mut Db, id: HostId) -> Result<Vec<ManagedProcess>> {
    const SQL: &str = "
        select process || jsonb_build_object('may_restart', (process -> 'may_restart')::boolean
                   and coalesce(restarting_until > now() + $2::interval, false))
        from nodes where host_id = $1";
    sql!(SQL, id.0, TIME_TO_COME_BACK).objects(db).await
}

/// Every JSON reader holds a number of this size exactly.
pub fn generate_process_id() -> ProcessId {
    ProcessId(rand::random_range(1..1 << 53))
}

/// Gives when it expires. Only the newest [`MAX_HOSTS`] tokens are kept.
pub async fn insert_token(db: &mut Db, token: &Secret, life: Duration) -> Result<DateTime<Utc>> {
    const PRUNE: &str = "
        delete from host_tokens where expires_at <= now()
        or hash in (select hash from host_tokens order by expires_at desc offset $1)";
    const INSERT: &str = "
        insert into host_tokens (hash, expires_at) values ($1, now() + $2::interval)
        returning expires_at";
    sql!(PRUNE, MAX_HOSTS as i64 - 1).execute(db).await?;
    sql!(INSERT, secrets::hash(token), life).value(db).await
}

pub async fn has_token(db: &mut Db, token: &Secret) -> Result<bool> {
    const SQL: &str = "select from host_tokens where hash = $1 and expires_at > now()";
    sql!(SQL, secrets::hash(token)).exists(db).await
}

/// Whether it was good.
pub async fn spend_token(db: &mut Db, token: &Secret) -> Result<bool> {
    const SQL: &str = "delete from host_tokens where hash = $1 and expires_at > now()";
    sql!(SQL, secrets::hash(token)).exists(db).await
}
