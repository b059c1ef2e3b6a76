//! Finds, before anything changes, what would stop a plan half way.

use std::collections::HashMap;

use memdeck_model::{MB, nodes::Probe};
use serde_json::Value;

use super::{
    plan::{Action, Difference, Plan},
    state::{BUCKETS, CLUSTERS, Section, TENANTS, USERS},
};
use crate::{
    failure::{Exit, Result},
    print,
    session::{Session, typed},
};

impl Plan<'_> {
    pub fn check(&self, session: &Session) -> Result {
        let buckets = self.outcome(&BUCKETS).unwrap_or_default();
        self.check_references()?;
        self.check_claims(&buckets)?;
        for (name, tenant) in self.outcome(&TENANTS).unwrap_or_default() {
            let needed = quotas(&buckets, "tenant", &name);
            if let Some(quota) = tenant["quota_mb"].as_u64().filter(|quota| *quota < needed) {
                let message =
                    format!("Its buckets' quotas add up to {needed} MB, and it has {quota} MB.");
                return Err(Exit::Conflict.because(message).about(format!("tenant {name}")));
            }
        }
        let mut limits: HashMap<&str, Option<u64>> = HashMap::new();
        for (_, node) in &self.new_nodes {
            let probe = session.post("/probes", node);
            let Probe { facts, .. } =
                typed(&probe.map_err(|f| f.about(format!("node {}", node.address)))?)?;
            limits.insert(&node.address, facts.limit_bytes);
        }
        for (name, cluster) in self.outcome(&CLUSTERS).unwrap_or_default() {
            let needed = quotas(&buckets, "cluster", &name);
            let is_bound = cluster["overcommit"] == false && cluster["follows"].is_null();
            if let Some(room) = self.memory_mb(&name, &limits)
                && is_bound
                && room < needed
                && self.tightens(&name, &buckets)
            {
                let message = format!(
                    "Its buckets' quotas add up to {needed} MB, and its nodes have {room} MB. Ask for \
                     less, add a node, or allow overcommit."
                );
                return Err(Exit::Conflict.because(message).about(format!("cluster {name}")));
            }
        }
        Ok(())
    }

    fn check_references(&self) -> Result {
        for (kind, target) in [(BUCKETS, CLUSTERS), (BUCKETS, TENANTS), (USERS, TENANTS)] {
            let Some((things, known)) = self.outcome(&kind).zip(self.outcome(&target)) else {
                continue;
            };
            for (name, fields) in things {
                if let Some(missing) =
                    fields[target.noun].as_str().filter(|n| !known.contains_key(*n))
                {
                    let message = format!("There would be no {} named {missing}.", target.noun);
                    return Err(Exit::BadInput
                        .because(message)
                        .about(format!("{} {name}", kind.noun)));
                }
            }
        }
        Ok(())
    }

    /// What only one may have: a port, a node's address or name, and being the anonymous bucket.
    fn check_claims(&self, buckets: &Section) -> Result {
        let mut claims: Vec<(String, String)> = Vec::new();
        let clusters = self.outcome(&CLUSTERS).unwrap_or_default();
        for (noun, section, field) in
            [("cluster", &clusters, "discovery_port"), ("bucket", buckets, "port")]
        {
            for (name, fields) in section {
                let claim = |what: String| (what, format!("{noun} {name}"));
                claims.extend(fields[field].as_u64().map(|port| claim(format!("the port {port}"))));
                claims
                    .extend((fields["anonymous"] == true).then(|| claim("`anonymous`".to_owned())));
            }
        }
        for (cluster, spec) in self.config.clusters.iter().flatten() {
            for (number, node) in (1..).zip(spec.nodes.iter().flatten()) {
                let claim = |what: String| (what, format!("node {number} of {cluster}"));
                claims.push(claim(format!("the address {}", node.address)));
                let name = node.name.as_ref().map(|name| name.to_lowercase());
                claims.extend(name.map(|name| claim(format!("the name {name} in {cluster}"))));
            }
        }
        let mut holders: HashMap<&String, &String> = HashMap::new();
        claims.iter().try_for_each(|(what, who)| match holders.insert(what, who) {
            Some(other) => {
                Err(Exit::Conflict.because(format!("Both {other} and {who} would have {what}.")))
            }
            None => Ok(()),
        })
    }

    fn difference(&self, kind: &str, name: &str) -> Option<&Difference> {
        self.differences.iter().find(|found| found.kind == kind && found.name == name)
    }

    fn removes_node(&self, address: &str) -> bool {
        self.difference("node", address).is_some_and(|found| found.action == Action::Remove)
    }

    /// What a cluster's nodes will have, if all of them tell.
    fn memory_mb(&self, cluster: &str, probed: &HashMap<&str, Option<u64>>) -> Option<u64> {
        let staying = (self.state.nodes_of(cluster))
            .filter(|node| !self.removes_node(&node.address) && !node.failed_over)
            .map(|node| (node.address.as_str(), node.facts.limit_bytes));
        let new = self.new_nodes.iter().filter(|(home, _)| home == cluster);
        let new = new.map(|(_, node)| {
            (node.address.as_str(), probed.get(&*node.address).copied().flatten())
        });
        let megabytes = |(address, limit): (&str, Option<u64>)| {
            let fields =
                self.difference("node", address).into_iter().flat_map(|found| &found.fields);
            let set =
                fields.filter(|f| f.field == "memory_limit_mb").find_map(|f| f.after.as_u64());
            set.or(limit.map(|bytes| bytes / MB))
        };
        staying.chain(new).map(megabytes).sum()
    }

    /// A cluster that has lost a node may be overfull already. That stops only what makes it worse.
    fn tightens(&self, cluster: &str, buckets: &Section) -> bool {
        let before = |name: &str| self.state.section(&BUCKETS)?.get(name)?["quota_mb"].as_u64();
        let grows = |(name, bucket): (&String, &Value)| {
            bucket["cluster"] == cluster && bucket["quota_mb"].as_u64() > before(name)
        };
        buckets.iter().any(grows)
            || self.state.nodes_of(cluster).any(|node| self.removes_node(&node.address))
    }
}

/// The sum over the buckets that have `name` in `field`.
fn quotas(buckets: &Section, field: &str, name: &str) -> u64 {
    let own = buckets.values().filter(|bucket| print::value(&bucket[field]) == name);
    own.filter_map(|bucket| bucket["quota_mb"].as_u64()).sum()
}
