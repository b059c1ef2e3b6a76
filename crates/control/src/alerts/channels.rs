//! Reading, changing and testing the channels that alerts are sent to.

use memdeck_model::{
    alerts::{Channel, ChannelChange, ChannelKind, CreatedChannel},
    events::Severity,
    names::{Label, Secret},
    people::Permission,
    problem::{Problem, parse_field},
};
use memdeck_node_io::probe::check_authorities;
use memdeck_store::{
    ConfigTransaction, Result,
    events::{Edits, NewEvent},
    sql,
};
use memdeck_telemetry::alerts::{
    channels::{self, ChannelRow, LOST_KEY, Secrets, check_host, check_url},
    mail,
    message::Message,
    webhook,
};
use sqlx::types::Json;

use super::service::AlertService;
use crate::access::actor::Actor;

const MAX_CHANNELS: usize = 50;

impl AlertService {
    pub async fn channels(&self, actor: &Actor) -> Result<Vec<Channel>> {
        Ok(channels::all(&mut *actor.read(&self.store, Permission::View).await?)
            .await?
            .into_iter()
            .map(Channel::from)
            .collect())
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
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        if channels::all(change.db()).await?.len() >= MAX_CHANNELS {
            return Err(Problem::conflict(
                "name",
                format!("There are {MAX_CHANNELS} channels. Delete one first."),
            ));
        }
        channel.id = store(&mut change, &channel).await?;
        let entry = NewEvent::new(
            "channel.created",
            channel.id,
            format!("Created the channel {}.", channel.name),
        );
        change.log(entry.edits(edits(None, &channel))).await?;
        change.commit().await?;
        Ok(CreatedChannel { channel: channel.into(), secret })
    }

    /// Its waiting messages are tried again at once, or given up if it is turned off.
    pub async fn update_channel(
        &self,
        actor: &Actor,
        id: i64,
        wanted: ChannelChange,
    ) -> Result<Channel> {
        let before =
            channels::find(&mut *actor.read(&self.store, Permission::Manage).await?, id).await?;
        let new_secrets = [&wanted.url, &wanted.secret, &wanted.password]
            .into_iter()
            .any(|given| filled(given.clone()).is_some());
        // Names are resolved before the change begins, as that holds up every other.
        let channel = self.apply(before.clone(), wanted).await?;
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        if channels::find(change.db(), id).await?.sealed != before.sealed {
            return Err(Problem::conflict(
                "name",
                "Someone else has just changed that channel. Try again.",
            ));
        }
        store(&mut change, &channel).await?;
        sql!(
            "update alert_outbox set at = now(), state = case when $2 then state else 'failed' end,
                 problem = case when $2 then problem else 'The channel was turned off.' end
             where channel_id = $1 and state = 'pending'",
            id,
            channel.enabled
        )
        .execute(change.db())
        .await?;
        let mut edits = edits(Some(&before), &channel);
        edits.note("secrets", "the old", if new_secrets { "new ones" } else { "the old" });
        if let Some(message) = edits.sentence(&format!("the channel {}", before.name)) {
            change.log(NewEvent::new("channel.changed", id, message).edits(edits)).await?;
        }
        let channel = channels::find(change.db(), id).await?;
        change.commit().await.map(|()| channel.into())
    }

    pub async fn delete_channel(&self, actor: &Actor, id: i64) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let channel = channels::find(change.db(), id).await?;
        sql!("delete from alert_channels where id = $1", id).execute(change.db()).await?;
        let entry =
            NewEvent::new("channel.deleted", id, format!("Deleted the channel {}.", channel.name));
        change.log(entry.edits(edits(None, &channel).reversed())).await?;
        change.commit().await
    }

    /// Sends a message now, once, and says why if it did not arrive.
    pub async fn test_channel(&self, actor: &Actor, id: i64) -> Result<()> {
        let channel =
            channels::find(&mut *actor.read(&self.store, Permission::Manage).await?, id).await?;
        let sent =
            channel.send(&self.store.vault, &Message::test(&channel.name, actor.name())).await;
        let is_delivered: bool = sent.is_ok();
        let problem: Option<String> = sent.map_or_else(Some, |refusals| refusals.sentence());
        channels::note_attempt(&self.store, id, is_delivered, problem.as_deref()).await?;
        problem.map_or(Ok(()), |cause| Err(Problem::conflict("target", cause)))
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
        let mut secrets: Secrets = self.store.vault.unseal(&channel.sealed).unwrap_or_default();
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
        channel.sealed = self.store.vault.seal(&secrets)?;
        Ok(channel)
    }
}

fn filled(secret: Option<Secret>) -> Option<Secret> {
    secret.filter(|secret| !secret.expose().is_empty())
}

/// Inserts a channel whose id is 0, and else updates it. Gives its id.
pub(crate) async fn store(change: &mut ConfigTransaction, channel: &ChannelRow) -> Result<i64> {
    let is_namesake = |other: &ChannelRow| {
        other.id != channel.id && other.name.to_lowercase() == channel.name.to_lowercase()
    };
    if channels::all(change.db()).await?.iter().any(is_namesake) {
        return Err(Problem::conflict(
            "name",
            format!("There is already a channel named {}.", channel.name),
        ));
    }
    let query = if channel.id == 0 {
        sql!(
            "insert into alert_channels (name, kind, enabled, min_severity, target, mail, tls_ca,
         sealed)
         values ($2, $3, $4, $5, $6, $7, $8, $9) returning id",
            channel.id,
            &channel.name,
            channel.kind.as_str(),
            channel.enabled,
            channel.min_severity.as_str(),
            &channel.target,
            &channel.mail,
            &channel.tls_ca,
            &channel.sealed
        )
    } else {
        sql!("update alert_channels set (name, kind, enabled, min_severity, target, mail, tls_ca, sealed)
             = ($2, $3, $4, $5, $6, $7, $8, $9) where id = $1 returning id", channel.id, &channel.name, channel.kind.as_str(), channel.enabled, channel.min_severity.as_str(), &channel.target, &channel.mail, &channel.tls_ca, &channel.sealed)
    };
    query.value(change.db()).await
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
