//! The file that `memdeck apply` reads: its fields, their defaults, and their canonical spelling.

use std::collections::BTreeMap;

use memdeck_model::{
    address::NodeAddress,
    alerts::{ChannelKind, MailSettings, Threshold},
    buckets::{MAX_QUOTA_MB, parse_networks},
    clusters::DOWN_AFTER_SECONDS,
    copies::Copies,
    events::Severity,
    limits::{BucketMode, Limits},
    names::DEFAULT_NAME,
    people::Role,
    problem::{Problem, in_range, parse_field},
};
use serde::{Deserialize, Serialize};

use super::{
    node_spec::NodeSpec,
    values::{Checked, parse_label, parse_name, within},
};
use crate::failure::{Exit, Result};

pub(super) type Specs<T> = Option<BTreeMap<String, T>>;

/// A section that is left out is left alone.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ConfigFile {
    pub hosts: Specs<HostSpec>,
    pub clusters: Specs<ClusterSpec>,
    pub tenants: Specs<TenantSpec>,
    pub buckets: Specs<BucketSpec>,
    pub users: Specs<UserSpec>,
    pub channels: Specs<ChannelSpec>,
    pub rules: Specs<RuleSpec>,
}

/// All but its name comes from its agent.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct HostSpec {}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ClusterSpec {
    auto_failover: Option<bool>,
    down_after_seconds: Option<i64>,
    #[serde(default)]
    overcommit: bool,
    #[serde(default)]
    share_memory: bool,
    discovery_port: Option<i64>,
    follows: Option<String>,
    #[serde(skip_serializing)]
    pub nodes: Option<Vec<NodeSpec>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TenantSpec {
    quota_mb: Option<i64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct BucketSpec {
    quota_mb: i64,
    pub tenant: Option<String>,
    pub cluster: Option<String>,
    /// By default the bucket's name, once that has the control server's spelling.
    pub application: Option<String>,
    copies: Option<Copies>,
    port: Option<i64>,
    #[serde(default)]
    networks: Vec<String>,
    #[serde(default)]
    limits: Limits,
    #[serde(default)]
    mode: BucketMode,
    #[serde(default)]
    anonymous: bool,
    #[serde(default)]
    notifications: bool,
    #[serde(default)]
    coalesce_gets: bool,
    /// Left out, it stays as it is, so that a file which knows nothing of it lifts no protection.
    #[serde(skip_serializing_if = "Option::is_none")]
    protected: Option<bool>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct UserSpec {
    role: Role,
    pub tenant: Option<String>,
    #[serde(default)]
    disabled: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ChannelSpec {
    kind: ChannelKind,
    enabled: Option<bool>,
    min_severity: Option<Severity>,
    mail: Option<MailSettings>,
    tls_ca: Option<String>,
}

/// Each built-in rule has defaults of its own, so what is left out stays as it is.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RuleSpec {
    enabled: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    severity: Option<Severity>,
    #[serde(skip_serializing_if = "Option::is_none")]
    for_seconds: Option<u32>,
    pub threshold: Option<Threshold>,
}

impl ConfigFile {
    /// Reads `text`, fills in the defaults, and spells each value as the control server would.
    pub fn parse(text: &str) -> Result<Self> {
        let mut config: Self = toml::from_str(text)
            .map_err(|error| Exit::BadInput.because(error.to_string().trim_end()))?;
        normalize("hosts", &mut config.hosts, |_, name| parse_label("name", name))?;
        normalize("clusters", &mut config.clusters, ClusterSpec::normalize)?;
        normalize("tenants", &mut config.tenants, |tenant, name| {
            within("quota_mb", tenant.quota_mb, 1..=MAX_QUOTA_MB)?;
            parse_name("name", name)
        })?;
        normalize("buckets", &mut config.buckets, BucketSpec::normalize)?;
        normalize("users", &mut config.users, |user, name| {
            if user.role.needs_tenant() != user.tenant.is_some() {
                let message = "Give one for a tenant's roles, and only so.";
                return Err(Problem::invalid("tenant", message));
            }
            parse_label("name", &name.to_lowercase())
        })?;
        normalize("channels", &mut config.channels, |channel, name| {
            channel.enabled.get_or_insert(true);
            channel.min_severity.get_or_insert(Severity::Info);
            if let Some(mail) = &mut channel.mail {
                mail.host = mail.host.trim().trim_matches(['[', ']']).to_lowercase();
            }
            parse_label("name", name)
        })?;
        normalize("rules", &mut config.rules, |rule, name| {
            rule.enabled.get_or_insert(true);
            if let Some(Threshold { subject, .. }) = &mut rule.threshold {
                *subject =
                    subject.take().map(|it| it.trim().to_owned()).filter(|it| !it.is_empty());
            }
            parse_label("name", name)
        })?;
        Ok(config)
    }

    /// Those of all its clusters.
    pub fn nodes(&self) -> impl Iterator<Item = &NodeSpec> {
        self.clusters.iter().flatten().flat_map(|(_, cluster)| cluster.nodes.iter().flatten())
    }
}

/// Runs `each`, which gives the canonical name, on all of a section.
fn normalize<T>(
    section: &str,
    specs: &mut Specs<T>,
    each: impl Fn(&mut T, &str) -> Checked<String>,
) -> Result {
    let Some(specs) = specs else { return Ok(()) };
    let mut seen = std::collections::HashSet::<String>::new();
    for (name, mut spec) in std::mem::take(specs) {
        let normalized =
            each(&mut spec, &name).and_then(|name| match seen.insert(name.to_lowercase()) {
                true => Ok(name),
                false => Err(Problem::invalid("name", "Another differs only in letter case.")),
            });
        let normalized = normalized.map_err(|Problem { field, message, .. }| {
            let place = format!("{section}.{name}.{}", field.unwrap_or_default());
            Exit::BadInput.because(message).about(place)
        })?;
        specs.insert(normalized, spec);
    }
    Ok(())
}

impl ClusterSpec {
    fn normalize(&mut self, name: &str) -> Checked<String> {
        self.auto_failover.get_or_insert(true);
        let down_after: i64 = *self.down_after_seconds.get_or_insert(5);
        in_range("down_after_seconds", down_after, DOWN_AFTER_SECONDS)?;
        within("discovery_port", self.discovery_port, 1..=u16::MAX.into())?;
        let follows = self.follows.as_deref().filter(|name| !name.trim().is_empty());
        let follows: Option<NodeAddress> =
            follows.map(|name| parse_field("follows", name)).transpose()?;
        self.follows = follows.map(String::from);
        for (number, node) in (1..).zip(self.nodes.iter_mut().flatten()) {
            node.normalize().map_err(|problem| {
                let field = problem.field.clone().unwrap_or_default();
                let which =
                    node.address.as_ref().map_or(format!("{number}"), |it| format!("\"{it}\""));
                problem.at(&format!("nodes.{which}.{field}"))
            })?;
        }
        parse_name("name", name)
    }
}

impl BucketSpec {
    fn normalize(&mut self, name: &str) -> Checked<String> {
        let name = parse_name("name", name)?;
        in_range("quota_mb", self.quota_mb, 1..=MAX_QUOTA_MB)?;
        within("port", self.port, 1..=u16::MAX.into())?;
        self.copies.get_or_insert(Copies::ONE);
        for (field, text) in [("tenant", &mut self.tenant), ("cluster", &mut self.cluster)] {
            *text = Some(parse_name(field, text.as_deref().unwrap_or(DEFAULT_NAME))?);
        }
        self.application =
            self.application.as_ref().map(|text| parse_name("application", text)).transpose()?;
        self.networks = parse_networks(&self.networks)?;
        self.limits.check()?;
        Ok(name)
    }
}
