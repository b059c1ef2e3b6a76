//! Checks that the key file opens the stored credentials, and recovers from a key that is lost.

use std::path::Path;

use memdeck_model::{events::Severity, problem::Problem, routing::NodeLogin};
use sqlx::Connection;

use crate::{
    Author, DatabaseOptions, Db, NewEvent, OpenError, Result, database, errors::OrProblem, events,
    sql, vault::Vault,
};

/// Stands for every node in a list of logins.
const ANY_NODE: &str = "*";
const ENTER_AGAIN: &str = "Its secrets were lost with the key file. Enter them again.";

/// Every sealed value. An older database lacks some of the tables.
pub async fn all_sealed(db: &mut Db) -> Result<Vec<Vec<u8>>> {
    let mut sealed: Vec<Vec<u8>> = Vec::new();
    for (table, query) in [
        ("nodes", sql!("select sealed_login from nodes where sealed_login is not null")),
        ("alert_channels", sql!("select sealed from alert_channels")),
        ("heartbeat", sql!("select sealed from heartbeat")),
    ] {
        if database::has_table(db, table).await? {
            sealed.extend(query.values::<Vec<u8>>(db).await?);
        }
    }
    Ok(sealed)
}

pub(crate) fn unusable(path: &Path) -> impl FnOnce(std::io::Error) -> OpenError {
    move |cause| OpenError::KeyFile { path: path.to_owned(), cause }
}

/// The key at `path`, if it goes with the database. One is made only while nothing is sealed.
pub async fn open_vault(database: &DatabaseOptions, path: &Path) -> Result<Vault, OpenError> {
    let mut db = database::first_connection(&database::named(database.clone())).await?;
    let sealed: Vec<Vec<u8>> = all_sealed(&mut db).await?;
    db.close().await.map_err(OpenError::Connect)?;
    let refusal = |fault: &'static str| OpenError::WrongKey { path: path.to_owned(), fault };
    if !sealed.is_empty() && !path.try_exists().map_err(unusable(path))? {
        return Err(refusal("is missing, and the database holds credentials that it encrypts"));
    }
    let vault: Vault = Vault::open(path).map_err(unusable(path))?;
    match sealed.iter().filter(|one| !vault.opens(one)).count() {
        0 => {}
        all if all == sealed.len() => {
            return Err(refusal("opens none of the credentials in the database"));
        }
        // An earlier release replaced a missing key, and credentials were then added.
        count => tracing::warn!(
            count,
            "some stored credentials were encrypted with another key. Replace them with `memdeck reset-key`"
        ),
    }
    Ok(vault)
}

/// The credentials that a key does not open.
pub struct LostCredentials {
    /// Their addresses.
    pub nodes: Vec<String>,
    /// Their names.
    pub channels: Vec<String>,
    pub heartbeat: bool,
}

/// Finds the credentials that `key_file` does not open. With `discard` it also replaces them, and
/// makes the key if there is none. `logins` are by a node's address, or `*` for any other that lost
/// its login. One that is given by address replaces even a login that the key opens.
pub async fn reset_key(
    database: DatabaseOptions,
    key_file: &Path,
    logins: &[(String, NodeLogin)],
    discard: bool,
) -> Result<LostCredentials, OpenError> {
    let options = database::named(database).application_name("memdeck reset-key");
    let mut connection = database::first_connection(&options).await?;
    if database::is_in_use(&mut connection).await? {
        let message = "a control server is using this database. Stop every control server first";
        return Err(Problem::conflict("database", message).into());
    }
    database::check_not_newer(&mut connection).await?;
    let exists: bool = key_file.try_exists().map_err(unusable(key_file))?;
    let old: Option<Vault> =
        exists.then(|| Vault::read(key_file)).transpose().map_err(unusable(key_file))?;
    let is_lost = |sealed: &[u8]| old.as_ref().is_none_or(|vault| !vault.opens(sealed));

    let mut db = connection.begin().await.or_problem()?;
    // A control server that is refused for its key has not upgraded the database, and cannot.
    database::migrate(&mut db, None).await?;
    let query =
        sql!("select address, sealed_login from nodes where sealed_login is not null order by id");
    let nodes: Vec<(String, Vec<u8>)> = query.all(&mut db).await?;
    let channels: Vec<(String, Vec<u8>)> =
        sql!("select name, sealed from alert_channels order by id").all(&mut db).await?;
    let heartbeat: Option<Vec<u8>> =
        sql!("select sealed from heartbeat").optional_value(&mut db).await?;
    let names_of_lost = |rows: &[(String, Vec<u8>)]| -> Vec<String> {
        rows.iter().filter(|(_, sealed)| is_lost(sealed)).map(|(name, _)| name.clone()).collect()
    };
    let lost = LostCredentials {
        nodes: names_of_lost(&nodes),
        channels: names_of_lost(&channels),
        heartbeat: heartbeat.is_some_and(|sealed| is_lost(&sealed)),
    };
    if discard {
        let known: Vec<&str> = nodes.iter().map(|(address, _)| address.as_str()).collect();
        let logins: Vec<(&str, &NodeLogin)> = match_logins(logins, &known, &lost.nodes)?;
        let vault: Vault = Vault::open(key_file).map_err(unusable(key_file))?;
        replace(&mut db, &vault, &lost, &logins).await?;
        db.commit().await.or_problem()?;
    } else {
        db.rollback().await.or_problem()?;
    }
    connection.close().await.or_problem()?;
    Ok(lost)
}

/// A login for each of `lost`, and for each other node of `known` that is named.
fn match_logins<'a>(
    logins: &'a [(String, NodeLogin)],
    known: &[&'a str],
    lost: &[String],
) -> Result<Vec<(&'a str, &'a NodeLogin)>> {
    let refuse = |message: String| Err(Problem::invalid("logins", message));
    // The word itself may be a misplaced password.
    let is_unknown =
        |(to, _): &(String, NodeLogin)| to != ANY_NODE && !known.contains(&to.as_str());
    if let Some(index) = logins.iter().position(is_unknown) {
        return refuse(format!("login {} is for no node that has a login", index + 1));
    }
    let given = |address: &str| logins.iter().find(|(to, _)| to == address).map(|(_, login)| login);
    let mut matched: Vec<(&str, &NodeLogin)> = Vec::new();
    for &address in known {
        let is_lost: bool = lost.iter().any(|one| one == address);
        match given(address).or(given(ANY_NODE).filter(|_| is_lost)) {
            Some(login) => matched.push((address, login)),
            None if is_lost => {
                let message = format!("the node {address} needs a login. Give it in --node-logins");
                return refuse(message);
            }
            None => {}
        }
    }
    Ok(matched)
}

async fn replace(
    db: &mut Db,
    vault: &Vault,
    lost: &LostCredentials,
    logins: &[(&str, &NodeLogin)],
) -> Result<()> {
    for (address, login) in logins {
        const SQL: &str = "update nodes set sealed_login = $2 where address = $1";
        sql!(SQL, address, vault.seal(login)?).execute(db).await?;
    }
    let no_secrets: Vec<u8> = vault.seal(&serde_json::json!({}))?;
    const SQL: &str = "
        with channels as (update alert_channels set sealed = $2, problem = $3 where name = any($1)),
        stopped as (delete from heartbeat where $4)
        update installation set snapshot_version = snapshot_version + 1";
    sql!(SQL, &lost.channels, no_secrets, ENTER_AGAIN, lost.heartbeat).execute(db).await?;
    let message = format!(
        "Reset the key for stored credentials. Nodes given a login: {}. Channels that lost their secrets: {}.",
        logins.len(),
        lost.channels.len()
    );
    let entry = NewEvent::new("console.key-reset", "key", message).severity(Severity::Warning);
    events::record(db, &Author::named("command line"), entry).await
}
