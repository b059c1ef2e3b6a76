//! The channels that alerts are sent to.

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::{
    alerts::{Channel, ChannelKind, MailSettings},
    events::Severity,
    names::Secret,
    problem::Problem,
};
use memdeck_store::{PgConnection, Result, Store, sql, vault::Vault};
use serde::{Deserialize, Serialize};
use sqlx::{FromRow, types::Json};
use tokio::time::timeout;

use super::{mail, message::Message, webhook};

/// For one attempt, from resolving the name to the answer.
const SEND_LIMIT: Duration = Duration::from_secs(15);
const RESOLVE_LIMIT: Duration = Duration::from_secs(5);
pub const LOST_KEY: &str =
    "Its secrets were encrypted with another key file. Restore that file, or enter them again.";

#[derive(Default, Serialize, Deserialize)]
pub struct Secrets {
    pub url: Option<Secret>,
    pub signing: Option<Secret>,
    pub password: Option<Secret>,
}

#[derive(Clone, FromRow)]
pub struct ChannelRow {
    pub id: i64,
    pub name: String,
    #[sqlx(try_from = "String")]
    pub kind: ChannelKind,
    pub enabled: bool,
    #[sqlx(try_from = "String")]
    pub min_severity: Severity,
    pub target: String,
    pub mail: Option<Json<MailSettings>>,
    pub tls_ca: Option<String>,
    pub sealed: Vec<u8>,
    pub pending: i64,
    pub last_delivered_at: Option<DateTime<Utc>>,
    pub problem: Option<String>,
}

impl ChannelRow {
    /// Whether it is on, and its least severity is one of `met`.
    pub fn wants(&self, met: &[Severity]) -> bool {
        self.enabled && met.contains(&self.min_severity)
    }

    /// None for a webhook.
    pub(super) fn recipients(&mut self) -> Option<&mut Vec<String>> {
        self.mail.as_mut().map(|Json(settings)| &mut settings.to)
    }

    /// The error is a sentence that holds no secret, and nothing that the receiver wrote.
    pub async fn send(&self, vault: &Vault, message: &Message) -> Result<mail::Refusals, String> {
        let secrets: Secrets = vault.unseal(&self.sealed).ok_or(LOST_KEY)?;
        let authorities = self.tls_ca.as_deref();
        let attempt = async {
            match (&self.mail, &secrets.url) {
                (Some(Json(settings)), _) => {
                    mail::send(settings, secrets.password.as_ref(), authorities, message).await
                }
                (None, Some(url)) => {
                    webhook::send(url, secrets.signing.as_ref(), authorities, message).await?;
                    Ok(mail::Refusals::default())
                }
                (None, None) => Err(LOST_KEY.to_owned()),
            }
        };
        let silent = |_| Err(format!("There was no answer within {} s.", SEND_LIMIT.as_secs()));
        timeout(SEND_LIMIT, attempt).await.unwrap_or_else(silent)
    }
}

impl From<ChannelRow> for Channel {
    fn from(row: ChannelRow) -> Self {
        let ChannelRow {
            id,
            name,
            kind,
            enabled,
            min_severity,
            target,
            tls_ca,
            last_delivered_at,
            problem,
            ..
        } = row;
        let (mail, pending) = (row.mail.map(|json| json.0), row.pending.unsigned_abs());
        Self {
            id,
            name,
            kind,
            enabled,
            min_severity,
            target,
            mail,
            tls_ca,
            pending,
            last_delivered_at,
            problem,
        }
    }
}

pub async fn all(db: &mut PgConnection) -> Result<Vec<ChannelRow>> {
    sql!(
        "select *, (select count(*) from alert_outbox where channel_id = c.id
         and state = 'pending') as pending
         from alert_channels c order by id"
    )
    .all(db)
    .await
}

pub async fn find(db: &mut PgConnection, id: i64) -> Result<ChannelRow> {
    let found = all(db).await?.into_iter().find(|channel| channel.id == id);
    found.ok_or_else(|| Problem::not_found(format!("There is no channel {id}.")))
}

/// Checks the input field `url`, and gives the part of it that is no secret.
pub async fn check_url(url: &Secret) -> Result<String> {
    let parsed = webhook::parse(url).map_err(|cause| Problem::invalid("url", cause))?;
    check_host("url", webhook::host_of(&parsed)).await?;
    Ok(parsed.origin().ascii_serialization())
}

/// The same check as for a node. It is made again before every message.
pub async fn check_host(field: &str, host: &str) -> Result<()> {
    match timeout(RESOLVE_LIMIT, memdeck_dial::resolve(host, 0)).await {
        Ok(resolved) => {
            resolved.map(drop).map_err(|error| Problem::invalid(field, error.to_string()))
        }
        Err(_) => Err(Problem::invalid(field, "The host name takes too long to resolve.")),
    }
}

/// A mail can be delivered and have a problem, if some of its recipients were refused.
pub async fn note_attempt(
    store: &Store,
    id: i64,
    is_delivered: bool,
    problem: Option<&str>,
) -> Result<()> {
    sql!(
        "update alert_channels set problem = $2,
         last_delivered_at = case when $3 then now() else last_delivered_at end where id = $1",
        id,
        problem,
        is_delivered
    )
    .execute(&mut *store.connect().await?)
    .await?;
    store.announce();
    Ok(())
}
