//! A node in the file: an address, or a memcached for a host's agent to run. And which node it means.

use memdeck_model::{
    address::NodeAddress,
    memcached_settings::{MemcachedSettings, SettingsChange},
    nodes::{MAX_WEIGHT, MEMORY_LIMITS_MB, Node, NodeState},
    problem::{Problem, in_range},
};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    state::Fields,
    values::{Checked, parse_label, within},
};
use crate::failure::{Exit, Result};

/// A change of one of these restarts a managed node.
pub(super) const SETTINGS: [&str; 6] = [
    "memory_mb",
    "threads",
    "max_connections",
    "item_size_mb",
    "growth_factor",
    "idle_timeout_seconds",
];

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NodeSpec {
    /// It has either this or `host`.
    pub address: Option<NodeAddress>,
    pub name: Option<String>,
    pub zone: Option<String>,
    pub weight: Option<i64>,
    pub memory_limit_mb: Option<i64>,
    #[serde(default)]
    pub tls: bool,
    #[serde(default)]
    pub login: bool,
    /// Those from here on are a managed node's. One that is left out stays as it is.
    pub host: Option<String>,
    pub port: Option<i64>,
    memory_mb: Option<i64>,
    threads: Option<i64>,
    max_connections: Option<i64>,
    item_size_mb: Option<i64>,
    growth_factor: Option<f64>,
    idle_timeout_seconds: Option<i64>,
}

impl NodeSpec {
    pub fn of(node: &Node) -> Result<Self> {
        let address: NodeAddress =
            node.address.parse().map_err(|cause: String| Exit::Failed.because(cause))?;
        let managed = node.host.as_ref().and_then(|host| Some((&host.name, host.settings?)));
        let settings: SettingsChange = managed.map(|(_, all)| all.into()).unwrap_or_default();
        Ok(Self {
            name: Some(node.name.clone()).filter(|name| *name != node.address),
            zone: node.zone.clone(),
            weight: Some(node.weight.into()),
            memory_limit_mb: node.memory_limit_mb.map(|limit| limit as i64),
            tls: node.tls,
            login: node.login,
            host: managed.map(|(name, _)| name.clone()),
            port: match &address {
                NodeAddress::Tcp { port, .. } => managed.map(|_| i64::from(*port)),
                NodeAddress::Unix { .. } => None,
            },
            address: managed.is_none().then_some(address),
            memory_mb: settings.memory_mb,
            threads: settings.threads,
            max_connections: settings.max_connections,
            item_size_mb: settings.item_size_mb,
            growth_factor: settings.growth_factor,
            idle_timeout_seconds: settings.idle_timeout_seconds,
        })
    }

    pub fn settings(&self) -> SettingsChange {
        SettingsChange {
            memory_mb: self.memory_mb,
            threads: self.threads,
            max_connections: self.max_connections,
            item_size_mb: self.item_size_mb,
            growth_factor: self.growth_factor,
            idle_timeout_seconds: self.idle_timeout_seconds,
        }
    }

    /// Such as "cache1:11211", "on cache1" or "on cache1, port 11211".
    pub fn place(&self) -> Option<String> {
        match (&self.address, &self.host) {
            (Some(address), _) => Some(address.to_string()),
            (None, host) => Some(place_on(host.as_ref()?, self.port)),
        }
    }

    /// Its fields, with null for what is off, and without those that stay as they are.
    pub fn written(&self) -> Fields {
        let mut fields = json!(self).as_object().cloned().unwrap_or_default();
        fields.retain(|field, value| !(is_of_managed_node(field) && value.is_null()));
        fields.values_mut().filter(|value| **value == false).for_each(|value| *value = json!(null));
        fields
    }

    /// What `node` has of the fields that this entry speaks of.
    pub fn present_fields(&self, node: &Node) -> Result<Fields> {
        let mut present = Self::of(node)?;
        // An entry with an address knows a managed node's memory as its limit, or not at all.
        if present.host.is_some() {
            present.memory_limit_mb = self.memory_limit_mb.and(present.memory_mb);
        }
        Ok(present.written())
    }

    pub fn normalize(&mut self) -> Checked {
        let texts = [("name", &mut self.name), ("zone", &mut self.zone), ("host", &mut self.host)];
        for (field, text) in texts {
            let given = text.as_deref().filter(|text| !text.trim().is_empty());
            *text = given.map(|text| parse_label(field, text)).transpose()?;
        }
        in_range("weight", *self.weight.get_or_insert(1), 1..=MAX_WEIGHT)?;
        within("memory_limit_mb", self.memory_limit_mb, MEMORY_LIMITS_MB)?;
        match (&self.address, &self.host) {
            (Some(address), None) => {
                self.name.take_if(|name| *name == address.to_string());
                let message = "Only a managed node has it. That has a `host`, and no `address`.";
                let given = self.written().into_iter().find(|(it, _)| is_of_managed_node(it));
                // JSON has null for a number that is none.
                let field = given.map(|(field, _)| field);
                (field.as_deref().or(self.growth_factor.map(|_| "growth_factor")))
                    .map_or(Ok(()), |field| Err(Problem::invalid(field, message)))
            }
            (None, Some(_)) => self.check_managed(),
            _ => Err(Problem::invalid("address", "Give either an `address` or a `host`.")),
        }
    }

    fn check_managed(&self) -> Checked {
        if self.memory_limit_mb.is_some() || self.memory_mb.is_none() {
            let message = "A node with a `host` has this, and no `memory_limit_mb`.";
            return Err(Problem::invalid("memory_mb", message));
        } else if self.tls || self.login {
            let field: &str = if self.tls { "tls" } else { "login" };
            return Err(Problem::invalid(field, "A node with a `host` has no TLS and no login."));
        }
        within("port", self.port, 1..=u16::MAX.into())?;
        MemcachedSettings::default().with(self.settings()).map(drop)
    }
}

pub(super) fn place_on(host: &str, port: Option<i64>) -> String {
    port.map_or_else(|| format!("on {host}"), |port| format!("on {host}, port {port}"))
}

fn is_of_managed_node(field: &str) -> bool {
    matches!(field, "host" | "port") || SETTINGS.contains(&field)
}

pub(super) fn is_being_removed(node: &Node) -> bool {
    node.state == NodeState::Draining && node.maintenance.is_none()
}

/// What an entry and a node have in common, the surest sign first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum MatchKind {
    Place,
    Name,
    /// The node is on its host, has no name, and differs in this many fields. An entry that says
    /// more chooses before one that leaves more open.
    Host {
        differences: usize,
        open: usize,
    },
}

impl NodeSpec {
    fn match_kind(&self, node: &Node, present: &Self) -> Option<MatchKind> {
        if let Some(address) = &self.address {
            return (address.to_string() == node.address).then_some(MatchKind::Place);
        } else if self.host != present.host {
            return None;
        } else if self.port.is_some() {
            return (self.port == present.port).then_some(MatchKind::Place);
        } else if is_being_removed(node) {
            return None;
        }
        if self.name.as_ref().is_some_and(|name| name.to_lowercase() == node.name.to_lowercase()) {
            return Some(MatchKind::Name);
        }
        present.name.is_none().then(|| {
            let (wanted, has) = (self.written(), present.written());
            let differences =
                wanted.iter().filter(|(it, value)| has.get(*it) != Some(value)).count();
            MatchKind::Host { differences, open: has.len().saturating_sub(wanted.len()) }
        })
    }
}

/// For each entry of a cluster, the one of its `nodes` that it means. No two get the same.
pub(super) fn match_nodes<'a>(
    wanted: &[NodeSpec],
    nodes: &[&'a Node],
) -> Result<Vec<Option<&'a Node>>> {
    let mut pairs: Vec<(MatchKind, usize, usize)> = Vec::new();
    for (at, node) in nodes.iter().enumerate() {
        let present = NodeSpec::of(node)?;
        let pair = |(entry, spec): (usize, &NodeSpec)| {
            spec.match_kind(node, &present).map(|match_kind| (match_kind, entry, at))
        };
        pairs.extend(wanted.iter().enumerate().filter_map(pair));
    }
    pairs.sort_unstable();
    let mut matched: Vec<Option<&Node>> = vec![None; wanted.len()];
    let mut is_taken: Vec<bool> = vec![false; nodes.len()];
    for (match_kind, entry, at) in pairs {
        if matched[entry].is_none() && !is_taken[at] {
            (matched[entry], is_taken[at]) = (Some(nodes[at]), true);
        } else if match_kind == MatchKind::Place {
            let subject = format!("node {}", nodes[at].address);
            return Err(Exit::Conflict.because("The file has it twice.").about(subject));
        }
    }
    Ok(matched)
}
