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
    Edits, NewEvent, Result,
    alert_channels::{self, ChannelRow},
};
use memdeck_telemetry::alerts::{
    channels::{self, ChannelSecrets, LOST_KEY, check_host, check_url},
    mail,
    message::AlertMessage,
    webhook,
};

use super::service::AlertService;
use crate::access::actor::Actor;

const MAX_CHANNELS: usize = 50;

impl AlertService {
    pub async fn channels(&self, actor: &Actor) -> Result<Vec<Channel>> {
        let mut db = actor.read(&self.store, Permission::View).await?;
        Ok(alert_channels::all(&mut db).await?.into_iter().map(|row| row.channel).collect())
    }

    pub async fn create_channel(
        &self,
        actor: &Actor,
        mut new: ChannelChange,
    ) -> Result<CreatedChannel> {
        actor.require(Permission::Manage)?;
        let no_kind = || Problem::invalid("kind", "Use one of: email, webhook, slack.");
        let kind = new.kind.ok_or_else(no_kind)?;
        if kind == ChannelKind::Webhook {
            new.secret = filled(new.secret).or_else(|| Some(webhook::new_secret()));
        }
        let secret = filled(new.secret.clone());
        let blank = Channel {
            id: 0,
            name: String::new(),
            kind,
            enabled: true,
            min_severity: Severity::Info,
            target: String::new(),
            mail: None,
            tls_ca: None,
            pending: 0,
            last_delivered_at: None,
            problem: None,
        };
        let row = self.apply(ChannelRow { channel: blank, sealed: Vec::new() }, new).await?;
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let others: Vec<ChannelRow> = alert_channels::all(change.db()).await?;
        if others.len() >= MAX_CHANNELS {
            let message = format!("There are {MAX_CHANNELS} channels. Delete one first.");
            return Err(Problem::conflict("name", message));
        }
        check_name(&row.channel, &others)?;
        let channel =
            Channel { id: alert_channels::insert(change.db(), &row).await?, ..row.channel };
        let message = format!("Created the channel {}.", channel.name);
        let entry = NewEvent::new("channel.created", channel.id, message);
        change.log(entry.edits(edits(None, &channel))).await?;
        change.commit().await.map(|()| CreatedChannel { channel, secret })
    }

    /// Its waiting messages are tried again at once, or given up if it is turned off.
    pub async fn update_channel(
        &self,
        actor: &Actor,
        id: i64,
        new: ChannelChange,
    ) -> Result<Channel> {
        let before: ChannelRow = self.find_channel(actor, id).await?;
        let secrets = [&new.url, &new.secret, &new.password];
        let new_secrets = secrets.into_iter().any(|given| filled(given.clone()).is_some());
        // Names are resolved before the change begins, as that holds up every other.
        let row: ChannelRow = self.apply(before.clone(), new).await?;
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        if alert_channels::find(change.db(), id).await?.sealed != before.sealed {
            let message = "Someone else has just changed that channel. Try again.";
            return Err(Problem::conflict("name", message));
        }
        check_name(&row.channel, &alert_channels::all(change.db()).await?)?;
        alert_channels::update(change.db(), &row).await?;
        let mut edits = edits(Some(&before.channel), &row.channel);
        edits.note("secrets", "the old", if new_secrets { "new ones" } else { "the old" });
        if let Some(message) = edits.sentence(&format!("the channel {}", before.channel.name)) {
            change.log(NewEvent::new("channel.changed", id, message).edits(edits)).await?;
        }
        let channel = alert_channels::find(change.db(), id).await?.channel;
        change.commit().await.map(|()| channel)
    }

    pub async fn delete_channel(&self, actor: &Actor, id: i64) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let channel = alert_channels::find(change.db(), id).await?.channel;
        alert_channels::delete(change.db(), id).await?;
        let entry =
            NewEvent::new("channel.deleted", id, format!("Deleted the channel {}.", channel.name));
        change.log(entry.edits(edits(None, &channel).reversed())).await?;
        change.commit().await
    }

    /// Sends a message now, once, and says why if it did not arrive.
    pub async fn test_channel(&self, actor: &Actor, id: i64) -> Result<()> {
        let row: ChannelRow = self.find_channel(actor, id).await?;
        let message = AlertMessage::test(&row.channel.name, actor.name());
        let attempt = channels::send(&row, &self.store.vault, &message).await;
        alert_channels::note_attempt(&mut *self.store.connect().await?, id, &attempt).await?;
        self.store.announce();
        attempt.problem.map_or(Ok(()), |cause| Err(Problem::conflict("target", cause)))
    }

    async fn find_channel(&self, actor: &Actor, id: i64) -> Result<ChannelRow> {
        alert_channels::find(&mut *actor.read(&self.store, Permission::Manage).await?, id).await
    }

    async fn apply(&self, row: ChannelRow, wanted: ChannelChange) -> Result<ChannelRow> {
        let ChannelRow { mut channel, sealed } = row;
        let ChannelChange { name, kind, enabled, min_severity, mail, tls_ca, .. } = wanted;
        let [password, url, secret] = [wanted.password, wanted.url, wanted.secret].map(filled);
        let name: Label = parse_field("name", name.as_ref().unwrap_or(&channel.name))?;
        channel.name = name.as_str().to_owned();
        let is_mail = channel.kind == ChannelKind::Email;
        for (field, is_foreign) in [
            ("kind", kind.is_some_and(|kind| kind != channel.kind)),
            ("mail", mail.is_some() && !is_mail),
            ("password", password.is_some() && !is_mail),
            ("url", url.is_some() && is_mail),
            ("secret", secret.is_some() && channel.kind != ChannelKind::Webhook),
        ] {
            if is_foreign {
                let message =
                    format!("That does not go with a channel of the kind {}.", channel.kind);
                return Err(Problem::invalid(field, message));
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
        let mut secrets: ChannelSecrets = self.store.vault.unseal(&sealed).unwrap_or_default();
        if is_mail {
            let old = channel.mail.take();
            let missing = || Problem::invalid("mail", "Give the mail server and the addresses.");
            let settings = mail::check(mail.or(old.clone()).ok_or_else(missing)?)?;
            // Else whoever may edit a channel could have its password sent to a server of theirs.
            let same_server =
                old.is_some_and(|old| mail::login_of(&old) == mail::login_of(&settings));
            if !same_server {
                check_host("host", &settings.host).await?;
            }
            secrets.password =
                password.or(secrets.password.filter(|_| same_server && old_ca == channel.tls_ca));
            mail::check_login(&settings, secrets.password.as_ref())?;
            (channel.target, channel.mail) = (settings.to.join(", "), Some(settings));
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
        Ok(ChannelRow { channel, sealed: self.store.vault.seal(&secrets)? })
    }
}

fn filled(secret: Option<Secret>) -> Option<Secret> {
    secret.filter(|secret| !secret.expose().is_empty())
}

fn check_name(channel: &Channel, all: &[ChannelRow]) -> Result<()> {
    let mut others = all.iter().map(|row| &row.channel).filter(|other| other.id != channel.id);
    if others.any(|other| other.name.to_lowercase() == channel.name.to_lowercase()) {
        let message = format!("There is already a channel named {}.", channel.name);
        return Err(Problem::conflict("name", message));
    }
    Ok(())
}

fn edits(before: Option<&Channel>, after: &Channel) -> Edits {
    let fields = |channel: &Channel| {
        let (settings, authorities) = (channel.mail.as_ref(), channel.tls_ca.as_ref());
        [
            ("name", channel.name.clone()),
            ("kind", channel.kind.to_string()),
            ("enabled", channel.enabled.to_string()),
            ("min_severity", channel.min_severity.to_string()),
            ("target", channel.target.clone()),
            ("server", settings.map(mail::login_of).unwrap_or_default()),
            ("from", settings.map(|it| it.from.clone()).unwrap_or_default()),
            ("hello_name", settings.and_then(|it| it.hello_name.clone()).unwrap_or_default()),
            ("tls_ca", authorities.map(|pem| format!("{} bytes", pem.len())).unwrap_or_default()),
        ]
    };
    Edits::between(before.map(fields), fields(after))
}
