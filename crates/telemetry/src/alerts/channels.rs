//! Checks where a channel leads, and sends a message through it.

use std::time::Duration;

use memdeck_model::{names::Secret, problem::Problem};
use memdeck_store::{
    Result,
    alert_channels::{ChannelRow, DeliveryAttempt},
    vault::Vault,
};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::{mail, message::AlertMessage, webhook};

/// For one attempt, from resolving the name to the answer.
const SEND_LIMIT: Duration = Duration::from_secs(15);
const RESOLVE_LIMIT: Duration = Duration::from_secs(5);
pub const LOST_KEY: &str =
    "Its secrets were encrypted with another key file. Restore that file, or enter them again.";

#[derive(Default, Serialize, Deserialize)]
pub struct ChannelSecrets {
    pub url: Option<Secret>,
    pub signing: Option<Secret>,
    pub password: Option<Secret>,
}

/// A problem is a sentence that holds no secret, and nothing that the receiver wrote.
pub async fn send(row: &ChannelRow, vault: &Vault, message: &AlertMessage) -> DeliveryAttempt {
    let authorities = row.channel.tls_ca.as_deref();
    let attempt = async {
        let secrets: ChannelSecrets = vault.unseal(&row.sealed).ok_or(LOST_KEY)?;
        if let Some(settings) = &row.channel.mail {
            return mail::send(settings, secrets.password.as_ref(), authorities, message).await;
        }
        let url: Secret = secrets.url.ok_or(LOST_KEY)?;
        webhook::send(&url, secrets.signing.as_ref(), authorities, message).await?;
        Ok(DeliveryAttempt { is_delivered: true, problem: None, deferred: Vec::new() })
    };
    let failed =
        |cause| DeliveryAttempt { is_delivered: false, problem: Some(cause), deferred: Vec::new() };
    within(SEND_LIMIT, attempt).await.unwrap_or_else(failed)
}

pub(crate) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, String>>,
) -> Result<T, String> {
    let silent = |_| Err(format!("There was no answer within {} s.", limit.as_secs()));
    timeout(limit, call).await.unwrap_or_else(silent)
}

/// Checks the input field `url`, and gives the part of it that is no secret.
pub async fn check_url(url: &Secret) -> Result<String> {
    let parsed = webhook::parse(url).map_err(|cause| Problem::invalid("url", cause))?;
    check_host("url", webhook::host_of(&parsed)).await?;
    Ok(parsed.origin().ascii_serialization())
}

/// The same check as for a node. It is made again before every message.
pub async fn check_host(field: &str, host: &str) -> Result<()> {
    let resolved = timeout(RESOLVE_LIMIT, memdeck_dial::resolve(host, 0)).await;
    let too_slow = |_| Problem::invalid(field, "The host name takes too long to resolve.");
    resolved.map_err(too_slow)?.map(drop).map_err(|it| Problem::invalid(field, it.to_string()))
}
