//! What a control server has now, as sections of named things whose fields are the REST API's.

use std::collections::BTreeMap;

use memdeck_model::{clusters::Cluster, hosts::Host, names::DEFAULT_NAME, nodes::Node};
use serde_json::{Map, Value, json};

use crate::{
    failure::{Exit, Result},
    nodes, print,
    session::{ApiSession, part, typed},
};

pub(super) type Fields = Map<String, Value>;
pub(super) type ConfigSection = BTreeMap<String, Value>;

/// A section of the file, and how its things are made and changed.
pub(super) struct SectionKind {
    pub section: &'static str,
    pub noun: &'static str,
    pub list: &'static str,
    /// Those of its fields that are configuration, apart by spaces.
    fields: &'static str,
    /// Those that only a second call can set.
    pub set_later: &'static str,
    /// One that cannot be changed.
    pub fixed: &'static str,
    known_by_id: bool,
}

const fn kind(
    section: &'static str,
    noun: &'static str,
    list: &'static str,
    fields: &'static str,
) -> SectionKind {
    SectionKind { section, noun, list, fields, set_later: "", fixed: "", known_by_id: false }
}

const CLUSTER_FIELDS: &str =
    "auto_failover discovery_port down_after_seconds follows overcommit share_memory";
const BUCKET_FIELDS: &str = "anonymous application cluster coalesce_gets copies limits mode \
                             networks notifications port protected quota_mb tenant";

/// Settings that are off by default, and that older programs refuse as unknown fields.
const NEWER_SWITCHES: [&str; 2] = ["coalesce_gets", "share_memory"];

/// Leaves out the newer switches that are off, so that an older program takes `fields`.
pub(super) fn drop_unused_switches(fields: &mut Fields) {
    fields.retain(|field, value| !NEWER_SWITCHES.contains(&field.as_str()) || *value == true);
}

pub(super) const CLUSTERS: SectionKind = SectionKind {
    set_later: CLUSTER_FIELDS,
    ..kind("clusters", "cluster", "/clusters", CLUSTER_FIELDS)
};
pub(super) const TENANTS: SectionKind = kind("tenants", "tenant", "/tenants", "quota_mb");
pub(super) const BUCKETS: SectionKind = kind("buckets", "bucket", "/buckets", BUCKET_FIELDS);
pub(super) const USERS: SectionKind = SectionKind {
    set_later: "disabled",
    ..kind("users", "user", "/users", "disabled role tenant")
};
pub(super) const CHANNELS: SectionKind = SectionKind {
    fixed: "kind",
    known_by_id: true,
    ..kind("channels", "channel", "/channels", "enabled kind mail min_severity tls_ca")
};
pub(super) const RULES: SectionKind = SectionKind {
    known_by_id: true,
    ..kind("rules", "rule", "/alert-rules", "enabled for_seconds severity threshold")
};

/// Each may refer to those before it.
pub(super) const KINDS: [SectionKind; 6] = [CLUSTERS, TENANTS, BUCKETS, USERS, CHANNELS, RULES];

impl SectionKind {
    /// The configuration within an answer of the API.
    pub fn settings(&self, item: &Value) -> Fields {
        let value = |field: &str| match field {
            "disabled" => json!(item["state"] == "disabled"),
            // An older control server does not tell.
            _ if NEWER_SWITCHES.contains(&field) => json!(item[field] == true),
            _ => item[field].clone(),
        };
        self.fields.split(' ').map(|field| (field.to_owned(), value(field))).collect()
    }

    pub fn path(&self, name: &str, item: &Value) -> String {
        let key = if self.known_by_id { item["id"].to_string() } else { part(name) };
        format!("{}/{key}", self.list)
    }

    /// Whether it exists from the start, and cannot be deleted.
    pub fn is_built_in(&self, name: &str, item: &Value) -> bool {
        match self.section {
            "clusters" | "tenants" => name == DEFAULT_NAME,
            "rules" => item["threshold"].is_null(),
            _ => false,
        }
    }
}

pub(super) struct LiveConfig {
    /// Without those that the token may not read.
    pub sections: BTreeMap<&'static str, ConfigSection>,
    pub clusters: Vec<Cluster>,
    pub nodes: Vec<Node>,
    /// None if the token may not read them.
    pub hosts: Option<Vec<Host>>,
}

impl LiveConfig {
    pub fn read(session: &ApiSession) -> Result<Self> {
        let (sections, clusters, nodes, hosts) = Default::default();
        let mut state = Self { sections, clusters, nodes, hosts };
        for SectionKind { section, list, .. } in KINDS {
            let items = match session.items(list, usize::MAX) {
                // Whoever may see anything may see buckets, so a refusal of those is an error.
                Err(failure) if failure.exit == Exit::NotAllowed && list != BUCKETS.list => {
                    continue;
                }
                items => items?,
            };
            if list == CLUSTERS.list {
                (state.clusters, state.nodes) = (typed(&json!(items))?, nodes::all(session)?);
            }
            let named = items.into_iter().map(|item| (print::value(&item["name"]), item));
            state.sections.insert(section, named.collect());
        }
        state.hosts = match session.all("/hosts") {
            Err(failure) if failure.exit == Exit::NotAllowed => None,
            // An older control server has no such route.
            Err(failure) if failure.exit == Exit::NotFound => Some(Vec::new()),
            hosts => Some(hosts?),
        };
        Ok(state)
    }

    pub fn section(&self, kind: &SectionKind) -> Option<&ConfigSection> {
        self.sections.get(kind.section)
    }

    pub fn nodes_of<'a>(&'a self, cluster: &'a str) -> impl Iterator<Item = &'a Node> {
        self.nodes.iter().filter(move |node| node.cluster == cluster)
    }

    /// Whether it comes and goes with a DNS name, and so is not configuration.
    pub fn is_followed(&self, node: &Node) -> bool {
        self.clusters.iter().any(|cluster| cluster.followed_addresses.contains(&node.address))
    }
}
