//! The channels that alerts are sent to.

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::{
    alerts::{Channel, ChannelChange, ChannelKind, CreatedChannel, MailSettings},
    events::Severity,
    names::{Label, Secret},
    problem::{Problem, parse_field},
};
use serde::{Deserialize, Serialize};
use sqlx::{FromRow, PgConnection, types::Json};
use tokio::time::timeout;

use super::{mail, message::Message, webhook};
use crate::{
    Actor, Control, Result,
    access::Permission,
    events::{Edits, Entry},
    nodes::probe::check_authorities,
    store::{Change, OrProblem},
    vault::Vault,
};

const MAX_CHANNELS: usize = 50;
/// For one attempt, from resolving the name to the answer.
const SEND_LIMIT: Duration = Duration::from_secs(15);
const RESOLVE_LIMIT: Duration = Duration::from_secs(5);
const LOST_KEY: &str =
    "Its secrets were encrypted with another key file. Restore that file, or enter them again.";

#[derive(Default, Serialize, Deserialize)]
struct Secrets {
    url: Option<Secret>,
    signing: Option<Secret>,
    password: Option<Secret>,
}

#[derive(Clone, FromRow)]
pub(crate) struct ChannelRow {
    pub id: i64,
    pub name: String,
    #[sqlx(try_from = "String")]
    kind: ChannelKind,
    pub enabled: bool,
    #[sqlx(try_from = "String")]
    min_severity: Severity,
    target: String,
    mail: Option<Json<MailSettings>>,
    tls_ca: Option<String>,
    sealed: Vec<u8>,
    pending: i64,
    last_delivered_at: Option<DateTime<Utc>>,
    problem: Option<String>,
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

pub(crate) async fn all(db: &mut PgConnection) -> Result<Vec<ChannelRow>> {
    let query = sqlx::query_as(
        "select *, (select count(*) from alert_outbox where channel_id = c.id and state = 'pending') as pending
         from alert_channels c order by id",
    );
    query.fetch_all(db).await.or_problem()
}

pub(super) async fn find(db: &mut PgConnection, id: i64) -> Result<ChannelRow> {
    let found = all(db).await?.into_iter().find(|channel| channel.id == id);
    found.ok_or_else(|| Problem::not_found(format!("There is no channel {id}.")))
}

impl Control {
    pub async fn channels(&self, actor: &Actor) -> Result<Vec<Channel>> {
        Ok(all(&mut *self.read(actor).await?).await?.into_iter().map(Channel::from).collect())
    }

    pub async fn create_channel(
        &self,
        actor: &Actor,
        mut new: ChannelChange,
    ) -> Result<CreatedChannel> {
        actor.require(Permission::Manage)?;
        let kind = new
            .kind
            .ok_or_else(|| Problem::invalid("kind", "Use one of: email, webhook, slack."))?;
        if kind == ChannelKind::Webhook {
            new.secret = filled(new.secret).or_else(|| Some(webhook::new_secret()));
        }
        let secret = filled(new.secret.clone());
        let blank = ChannelRow {
            id: 0,
            name: String::new(),
            kind,
            enabled: true,
            min_severity: Severity::Info,
            target: String::new(),
            mail: None,
            tls_ca: None,
            sealed: Vec::new(),
            pending: 0,
            last_delivered_at: None,
            problem: None,
        };
        let mut channel = self.apply(blank, new).await?;
        let mut change = self.change(actor).await?;
        if all(change.db()).await?.len() >= MAX_CHANNELS {
            return Err(Problem::conflict(
                "name",
                format!("There are {MAX_CHANNELS} channels. Delete one first."),
            ));
        }
        channel.id = store(&mut change, &channel).await?;
        let entry = Entry::new(
            "channel.created",
            channel.id,
            format!("Created the channel {}.", channel.name),
        );
        change.log(entry.edits(edits(None, &channel))).await?;
        change.commit().await?;
        Ok(CreatedChannel { channel: channel.into(), secret })
    }

    /// Its waiting messages are tried again at once, or given up if it is turned off.
    pub async fn change_channel(
        &self,
        actor: &Actor,
        id: i64,
        wanted: ChannelChange,
    ) -> Result<Channel> {
        let before = find(&mut *self.read_with(actor, Permission::Manage).await?, id).await?;
        let new_secrets = [&wanted.url, &wanted.secret, &wanted.password]
            .into_iter()
            .any(|given| filled(given.clone()).is_some());
        // Names are resolved before the change begins, as that holds up every other.
        let channel = self.apply(before.clone(), wanted).await?;
        let mut change = self.change(actor).await?;
        if find(change.db(), id).await?.sealed != before.sealed {
            return Err(Problem::conflict(
                "name",
                "Someone else has just changed that channel. Try again.",
            ));
        }
        store(&mut change, &channel).await?;
        let query = sqlx::query(
            "update alert_outbox set at = now(), state = case when $2 then state else 'failed' end,
                 problem = case when $2 then problem else 'The channel was turned off.' end
             where channel_id = $1 and state = 'pending'",
        );
        query.bind(id).bind(channel.enabled).execute(change.db()).await.or_problem()?;
        let mut edits = edits(Some(&before), &channel);
        edits.note("secrets", "the old", if new_secrets { "new ones" } else { "the old" });
        if let Some(message) = edits.sentence(&format!("the channel {}", before.name)) {
            change.log(Entry::new("channel.changed", id, message).edits(edits)).await?;
        }
        let channel = find(change.db(), id).await?;
        change.commit().await.map(|()| channel.into())
    }

    pub async fn delete_channel(&self, actor: &Actor, id: i64) -> Result<()> {
        let mut change = self.change(actor).await?;
        let channel = find(change.db(), id).await?;
        sqlx::query("delete from alert_channels where id = $1")
            .bind(id)
            .execute(change.db())
            .await
            .or_problem()?;
        let entry =
            Entry::new("channel.deleted", id, format!("Deleted the channel {}.", channel.name));
        change.log(entry.edits(edits(None, &channel).reversed())).await?;
        change.commit().await
    }

    /// Sends a message now, once, and says why if it did not arrive.
    pub async fn test_channel(&self, actor: &Actor, id: i64) -> Result<()> {
        let channel = find(&mut *self.read_with(actor, Permission::Manage).await?, id).await?;
        let sent = channel.send(&self.0.vault, &Message::test(&channel.name, actor.name())).await;
        let is_delivered: bool = sent.is_ok();
        let problem: Option<String> = sent.map_or_else(Some, |refusals| refusals.sentence());
        self.note_attempt(id, is_delivered, problem.as_deref()).await?;
        problem.map_or(Ok(()), |cause| Err(Problem::conflict("target", cause)))
    }

    /// A mail can be delivered and have a problem, if some of its recipients were refused.
    pub(super) async fn note_attempt(
        &self,
        id: i64,
        is_delivered: bool,
        problem: Option<&str>,
    ) -> Result<()> {
        let query = sqlx::query(
            "update alert_channels set problem = $2,
                 last_delivered_at = case when $3 then now() else last_delivered_at end where id = $1",
        );
        query.bind(id).bind(problem).bind(is_delivered).execute(&self.0.pool).await.or_problem()?;
        self.announce();
        Ok(())
    }

    async fn apply(&self, mut channel: ChannelRow, wanted: ChannelChange) -> Result<ChannelRow> {
        let ChannelChange {
            name,
            kind,
            enabled,
            min_severity,
            mail,
            password,
            url,
            secret,
            tls_ca,
        } = wanted;
        let (password, url, secret) = (filled(password), filled(url), filled(secret));
        channel.name = parse_field::<Label>("name", name.as_ref().unwrap_or(&channel.name))?
            .as_str()
            .to_owned();
        let is_mail = channel.kind == ChannelKind::Email;
        for (field, is_foreign) in [
            ("kind", kind.is_some_and(|kind| kind != channel.kind)),
            ("mail", mail.is_some() && !is_mail),
            ("password", password.is_some() && !is_mail),
            ("url", url.is_some() && is_mail),
            ("secret", secret.is_some() && channel.kind != ChannelKind::Webhook),
        ] {
            if is_foreign {
                return Err(Problem::invalid(
                    field,
                    format!("That does not go with a channel of the kind {}.", channel.kind),
                ));
            }
        }
        (channel.enabled, channel.min_severity) =
            (enabled.unwrap_or(channel.enabled), min_severity.unwrap_or(channel.min_severity));
        let old_ca = channel.tls_ca.clone();
        if let Some(pem) = tls_ca {
            channel.tls_ca = Some(pem).filter(|pem| !pem.trim().is_empty());
            channel.tls_ca.as_deref().map(check_authorities).transpose()?;
        }

        // With a lost key file, they must be entered again.
        let mut secrets: Secrets = self.0.vault.unseal(&channel.sealed).unwrap_or_default();
        if is_mail {
            let old = channel.mail.take().map(|json| json.0);
            let settings = mail.or(old.clone()).ok_or_else(|| {
                Problem::invalid("mail", "Give the mail server and the addresses.")
            })?;
            let settings = mail::check(settings)?;
            // Else whoever may edit a channel could have its password sent to a server of theirs.
            let same_server =
                old.is_some_and(|old| mail::login_of(&old) == mail::login_of(&settings));
            if !same_server {
                check_host("host", &settings.host).await?;
            }
            secrets.password =
                password.or(secrets.password.filter(|_| same_server && old_ca == channel.tls_ca));
            mail::check_login(&settings, secrets.password.as_ref())?;
            (channel.target, channel.mail) = (settings.to.join(", "), Some(Json(settings)));
        } else {
            if let Some(url) = &url {
                channel.target = check_url(url).await?;
            }
            secret.as_ref().map(webhook::check_secret).transpose()?;
            (secrets.url, secrets.signing) = (url.or(secrets.url), secret.or(secrets.signing));
            if secrets.url.is_none() {
                return Err(Problem::invalid("url", "Enter the URL to call."));
            }
            if channel.kind == ChannelKind::Webhook && secrets.signing.is_none() {
                return Err(Problem::invalid("secret", LOST_KEY));
            }
        }
        channel.sealed = self.0.vault.seal(&secrets)?;
        Ok(channel)
    }
}

fn filled(secret: Option<Secret>) -> Option<Secret> {
    secret.filter(|secret| !secret.expose().is_empty())
}

/// Checks the input field `url`, and gives the part of it that is no secret.
pub(crate) async fn check_url(url: &Secret) -> Result<String> {
    let parsed = webhook::parse(url).map_err(|cause| Problem::invalid("url", cause))?;
    check_host("url", webhook::host_of(&parsed)).await?;
    Ok(parsed.origin().ascii_serialization())
}

/// The same check as for a node. It is made again before every message.
async fn check_host(field: &str, host: &str) -> Result<()> {
    match timeout(RESOLVE_LIMIT, memdeck_dial::resolve(host, 0)).await {
        Ok(resolved) => {
            resolved.map(drop).map_err(|error| Problem::invalid(field, error.to_string()))
        }
        Err(_) => Err(Problem::invalid(field, "The host name takes too long to resolve.")),
    }
}

/// Inserts a channel whose id is 0, and else updates it. Gives its id.
async fn store(change: &mut Change<'_>, channel: &ChannelRow) -> Result<i64> {
    let is_namesake = |other: &ChannelRow| {
        other.id != channel.id && other.name.to_lowercase() == channel.name.to_lowercase()
    };
    if all(change.db()).await?.iter().any(is_namesake) {
        return Err(Problem::conflict(
            "name",
            format!("There is already a channel named {}.", channel.name),
        ));
    }
    let query = sqlx::query_scalar(if channel.id == 0 {
        "insert into alert_channels (name, kind, enabled, min_severity, target, mail, tls_ca, sealed)
         values ($2, $3, $4, $5, $6, $7, $8, $9) returning id"
    } else {
        "update alert_channels set (name, kind, enabled, min_severity, target, mail, tls_ca, sealed)
             = ($2, $3, $4, $5, $6, $7, $8, $9) where id = $1 returning id"
    });
    (query.bind(channel.id).bind(&channel.name).bind(channel.kind.as_str()).bind(channel.enabled))
        .bind(channel.min_severity.as_str())
        .bind(&channel.target)
        .bind(&channel.mail)
        .bind(&channel.tls_ca)
        .bind(&channel.sealed)
        .fetch_one(change.db())
        .await
        .or_problem()
}

fn edits(before: Option<&ChannelRow>, after: &ChannelRow) -> Edits {
    let fields = |channel: &ChannelRow| {
        [
            ("name", channel.name.clone()),
            ("kind", channel.kind.to_string()),
            ("enabled", channel.enabled.to_string()),
            ("min_severity", channel.min_severity.to_string()),
            ("target", channel.target.clone()),
            ("server", channel.mail.as_ref().map(|mail| mail::login_of(mail)).unwrap_or_default()),
            ("from", channel.mail.as_ref().map(|mail| mail.from.clone()).unwrap_or_default()),
            (
                "hello_name",
                channel.mail.as_ref().and_then(|mail| mail.hello_name.clone()).unwrap_or_default(),
            ),
            (
                "tls_ca",
                channel
                    .tls_ca
                    .as_ref()
                    .map(|pem| format!("{} bytes", pem.len()))
                    .unwrap_or_default(),
            ),
        ]
    };
    Edits::between(before.map(fields), fields(after))
}
