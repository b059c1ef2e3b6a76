//! `memdeck alert`, `memdeck rule` and `memdeck channel`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use memdeck_model::{
    alerts::{
        Alert, AlertFilter, AlertRule, Channel, ChannelChange, ChannelKind, Comparison, Delivery,
        MailSecurity, MailSettings, RuleChange, RuleMetric, Silence, SubjectKind, Threshold,
    },
    events::Severity,
    format,
};
use serde_json::json;

use crate::{
    failure::{Exit, Result},
    input,
    print::{columns, optional, time},
    session::{ApiSession, with_query},
};

#[derive(Subcommand)]
pub enum AlertVerb {
    /// List the alerts that fire, newest first
    List {
        /// Also those that are resolved
        #[arg(long)]
        all: bool,
        /// How many
        #[arg(long, default_value_t = 100, value_name = "N")]
        limit: usize,
    },
    /// Say that you are on it
    Acknowledge { id: i64 },
    /// Send nothing about its rule and subject for a time. 0 ends a silence
    Silence { id: i64, seconds: i64 },
    /// List the silences in force
    Silences,
    /// Lift a silence
    Unsilence {
        /// Its id, from `alert silences`
        silence: i64,
    },
}

fn state(alert: &Alert) -> &'static str {
    match alert {
        Alert { recovered: Some(false), .. } => "ended",
        Alert { resolved_at: Some(_), .. } => "resolved",
        Alert { silenced_until: Some(_), acknowledged_by: Some(_), .. } => "acknowledged,silenced",
        Alert { silenced_until: Some(_), .. } => "silenced",
        Alert { acknowledged_by: Some(_), .. } => "acknowledged",
        _ => "firing",
    }
}

fn message(alert: &Alert) -> String {
    let label = if alert.no_data_since.is_some() { "No data: " } else { "" };
    let note = alert.note.as_ref().or(alert.resolution.as_ref()).map(|it| format!("{label}{it}"));
    let sentences = [Some(alert.message.clone()), alert.explanation.clone(), note];
    sentences.into_iter().flatten().collect::<Vec<String>>().join(" ")
}

pub(crate) fn run(session: &ApiSession, verb: AlertVerb) -> Result {
    match verb {
        AlertVerb::List { all, limit } => {
            let path = with_query("/alerts", AlertFilter { firing: (!all).then_some(true) });
            let columns = columns! { |alert: Alert|
                "ID" => alert.id,
                "FIRED" => time(alert.fired_at),
                "SEVERITY" => alert.severity,
                "STATE" => state(&alert),
                "MESSAGE" => message(&alert),
            };
            session.table(session.items(&path, limit)?, columns)
        }
        AlertVerb::Acknowledge { id } => session
            .trigger(&format!("/alerts/{id}/acknowledge"), &format!("Acknowledged alert {id}.")),
        AlertVerb::Silence { id, seconds } => {
            let answer =
                session.post(&format!("/alerts/{id}/silence"), json!({"seconds": seconds}))?;
            session.done(&answer, &format!("Saved the silence of alert {id}."))
        }
        AlertVerb::Silences => session.list(
            "/silences",
            columns! { |silence: Silence|
                "ID" => silence.id,
                "RULE" => silence.rule,
                "SUBJECT" => format!("{} {}", silence.subject_kind, silence.subject_name),
                "UNTIL" => time(silence.until),
                "BY" => optional(silence.silenced_by),
            },
        ),
        AlertVerb::Unsilence { silence } => {
            session.remove(&format!("/silences/{silence}"), &format!("Lifted silence {silence}."))
        }
    }
}

#[derive(Subcommand)]
pub enum RuleVerb {
    /// List alert rules
    List,
    /// Create a rule, such as: add Cold bucket hit-ratio below 0.8
    Add {
        name: String,
        /// node, bucket or cluster
        scope: SubjectKind,
        /// hit-ratio, evictions, memory, latency or errors
        metric: RuleMetric,
        /// above or below
        comparison: Comparison,
        /// A ratio from 0 to 1, a count a second, or milliseconds
        value: f64,
        /// The name of one node, bucket or cluster. By default each is watched
        #[arg(long, value_name = "NAME")]
        subject: Option<String>,
        #[command(flatten)]
        settings: RuleSettings,
    },
    /// Change a rule
    Set {
        /// Its name or id
        rule: String,
        /// The threshold's new value
        #[arg(long)]
        value: Option<f64>,
        #[command(flatten)]
        settings: RuleSettings,
    },
    /// Delete a rule of your own
    Remove {
        /// Its name or id
        rule: String,
    },
}

#[derive(Args)]
pub struct RuleSettings {
    /// Whether it raises alerts
    #[arg(long)]
    enabled: Option<bool>,
    /// info, warning or error
    #[arg(long)]
    severity: Option<Severity>,
    /// How long the trouble must last
    #[arg(long, value_name = "SECONDS")]
    for_seconds: Option<i64>,
}

impl RuleSettings {
    fn change(self, name: Option<String>, threshold: Option<Threshold>) -> RuleChange {
        let Self { enabled, severity, for_seconds } = self;
        RuleChange { name, enabled, severity, for_seconds, threshold }
    }
}

fn threshold_text(rule: &AlertRule) -> Option<String> {
    let Threshold { scope, subject, metric, comparison, value } = rule.threshold.clone()?;
    let gone = if rule.subject_gone { " (gone)" } else { "" };
    let subject = subject.map_or(format!("each {scope}"), |name| format!("{scope} {name}{gone}"));
    Some(format!("{subject}: {} {comparison} {}", metric.title(), metric.show(value)))
}

pub(crate) fn run_for_rule(session: &ApiSession, verb: RuleVerb) -> Result {
    const RULES: &str = "/alert-rules";
    match verb {
        RuleVerb::List => session.list(
            RULES,
            columns! { |rule: AlertRule|
                "ID" => rule.id,
                "NAME" => rule.name,
                "ENABLED" => rule.enabled,
                "SEVERITY" => rule.severity,
                "FOR" => format::duration(rule.for_seconds.into()),
                "THRESHOLD" => optional(threshold_text(&rule)),
            },
        ),
        RuleVerb::Add { name, scope, metric, comparison, value, subject, settings } => {
            let done = format!("Created the rule {name}.");
            let threshold = Threshold { scope, subject, metric, comparison, value };
            session.done(&session.post(RULES, settings.change(Some(name), Some(threshold)))?, &done)
        }
        RuleVerb::Set { rule, value, settings } => {
            let (path, old): (String, AlertRule) = session.find(RULES, "rule", &rule)?;
            if value.is_some() && old.threshold.is_none() {
                return Err(Exit::BadInput.because("A built-in rule has no threshold."));
            }
            let threshold = old.threshold.zip(value).map(|(old, value)| Threshold { value, ..old });
            let answer = session.patch(&path, settings.change(None, threshold))?;
            session.done(&answer, &format!("Saved the rule {}.", old.name))
        }
        RuleVerb::Remove { rule } => {
            let (path, AlertRule { name, .. }) = session.find(RULES, "rule", &rule)?;
            session.remove(&path, &format!("Deleted the rule {name}."))
        }
    }
}

#[derive(Subcommand)]
pub enum ChannelVerb {
    /// List the channels that deliver alerts
    List,
    /// Create a channel. Secrets come from MEMDECK_CHANNEL_URL, MEMDECK_CHANNEL_SECRET and
    /// MEMDECK_CHANNEL_PASSWORD
    Add {
        name: String,
        /// email, webhook or slack
        kind: ChannelKind,
        #[command(flatten)]
        settings: ChannelSettings,
    },
    /// Change a channel. Secrets come from the same variables
    Set {
        /// Its name or id
        channel: String,
        #[command(flatten)]
        settings: ChannelSettings,
    },
    /// Send a test message
    Test {
        /// Its name or id
        channel: String,
    },
    /// List the newest messages, sent or waiting
    Deliveries,
    /// Delete a channel
    Remove {
        /// Its name or id
        channel: String,
    },
}

#[derive(Args)]
pub struct ChannelSettings {
    /// Whether it gets alerts
    #[arg(long)]
    enabled: Option<bool>,
    /// info, warning or error
    #[arg(long, value_name = "SEVERITY")]
    min_severity: Option<Severity>,
    /// PEM certificates to trust, in place of the system's
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// The mail server. It and the flags below replace the mail settings together
    #[arg(long, requires_all = ["from", "to"])]
    host: Option<String>,
    /// By default that of the security
    #[arg(long, requires = "host")]
    port: Option<i64>,
    /// starttls, the default, or tls or none
    #[arg(long, requires = "host")]
    security: Option<MailSecurity>,
    /// The login at the mail server
    #[arg(long, requires = "host", value_name = "NAME")]
    username: Option<String>,
    /// The sender
    #[arg(long, requires = "host", value_name = "ADDRESS")]
    from: Option<String>,
    /// The recipients, apart by commas
    #[arg(long, requires = "host", value_name = "ADDRESSES", value_delimiter = ',')]
    to: Vec<String>,
    /// The name to greet the mail server with. By default the control server's host name
    #[arg(long, requires = "host", value_name = "NAME")]
    hello_name: Option<String>,
}

impl ChannelSettings {
    fn change(self) -> Result<ChannelChange> {
        let Self { port, username, to, hello_name, .. } = self;
        let security = self.security.unwrap_or(MailSecurity::StartTls);
        let mail =
            |(host, from)| MailSettings { host, port, security, username, from, to, hello_name };
        Ok(ChannelChange {
            enabled: self.enabled,
            min_severity: self.min_severity,
            mail: self.host.zip(self.from).map(mail),
            password: input::secret("MEMDECK_CHANNEL_PASSWORD")?,
            url: input::secret("MEMDECK_CHANNEL_URL")?,
            secret: input::secret("MEMDECK_CHANNEL_SECRET")?,
            tls_ca: input::certificates(self.tls_ca.as_deref())?,
            ..ChannelChange::default()
        })
    }
}

pub(crate) fn run_for_channel(session: &ApiSession, verb: ChannelVerb) -> Result {
    let find = |text: &str| session.find::<Channel>("/channels", "channel", text);
    match verb {
        ChannelVerb::List => session.list(
            "/channels",
            columns! { |channel: Channel|
                "ID" => channel.id,
                "NAME" => channel.name,
                "KIND" => channel.kind,
                "ENABLED" => channel.enabled,
                "TARGET" => channel.target,
                "PENDING" => channel.pending,
                "PROBLEM" => optional(channel.problem),
            },
        ),
        ChannelVerb::Add { name, kind, settings } => {
            let done = format!("Created the channel {name}.");
            let new = ChannelChange { name: Some(name), kind: Some(kind), ..settings.change()? };
            let answer = session.post("/channels", &new)?;
            match answer["secret"].as_str().filter(|_| new.secret.is_none()) {
                Some(secret) => session.reveal(&answer, &format!("{done} It signs with:"), secret),
                None => session.done(&answer, &done),
            }
        }
        ChannelVerb::Set { channel, settings } => {
            let answer = session.patch(&find(&channel)?.0, settings.change()?)?;
            session.done(&answer, &format!("Saved the channel {channel}."))
        }
        ChannelVerb::Test { channel } => {
            session.trigger(&format!("{}/test", find(&channel)?.0), "The test message has arrived.")
        }
        ChannelVerb::Deliveries => session.table(
            session.items("/deliveries", 50)?,
            columns! { |delivery: Delivery|
                "TIME" => time(delivery.at),
                "CHANNEL" => delivery.channel,
                "STATE" => delivery.state,
                "ATTEMPTS" => delivery.attempts,
                "TITLE" => delivery.title,
                "PROBLEM" => optional(delivery.problem),
            },
        ),
        ChannelVerb::Remove { channel } => {
            session.remove(&find(&channel)?.0, &format!("Deleted the channel {channel}."))
        }
    }
}
