//! The part of a plan that is about nodes: one rebalance for each cluster.

use memdeck_model::{
    nodes::{NewNode, Node, NodeState},
    rebalance::{PlacementChange, Rebalance},
};
use reqwest::Method;
use serde_json::{Value, json};

use super::{
    file::NodeSpec,
    plan::{ApplyPlan, PlanStep, PlanTarget},
    state::CLUSTERS,
};
use crate::{
    clusters,
    failure::{Exit, Result},
};

impl ApplyPlan<'_> {
    pub fn place_nodes(&mut self, access: &NewNode) -> Result {
        let (config, state) = (self.config, self.state);
        for (cluster, spec) in config.clusters.iter().flatten() {
            if let Some(wanted) = &spec.nodes {
                self.place_in(cluster, wanted, false, access)?;
            }
        }
        for cluster in &state.clusters {
            if self.prune && self.lacks(&CLUSTERS, &cluster.name, &Value::Null) {
                let (subject, path) =
                    (format!("cluster {}", cluster.name), clusters::path(&cluster.name));
                self.call(&subject, Method::PATCH, path, json!({"follows": null}));
                self.place_in(&cluster.name, &[], true, access)?;
            }
        }
        Ok(())
    }

    fn place_in(
        &mut self,
        cluster: &str,
        wanted: &[NodeSpec],
        empties: bool,
        access: &NewNode,
    ) -> Result {
        let state = self.state;
        let (mut rebalance, mut afterwards) = (Rebalance::default(), Vec::<PlanStep>::new());
        for spec in wanted {
            let address = spec.address.to_string();
            let subject = format!("node {address}");
            let present: Option<&Node> =
                state.nodes_of(cluster).find(|node| node.address == address);
            let before = present.map(NodeSpec::of).transpose()?.map(|node| node.written());
            let mut after = spec.written();
            after.remove("address");
            let mut changed = self.compare("node", &address, before.as_ref(), &after);
            match present {
                None => {
                    let new = new_node(spec, access).map_err(|failure| failure.about(&subject))?;
                    rebalance.add.push(new);
                    changed.remove("name");
                }
                Some(_) if changed.contains_key("tls") || changed.contains_key("login") => {
                    let message = "TLS and the login cannot be changed. Remove the node first.";
                    return Err(Exit::BadInput.because(message).about(subject));
                }
                Some(node) if changed.contains_key("weight") || changed.contains_key("zone") => {
                    let (id, weight, zone) = (node.id, spec.weight, Some(spec.zone.clone()));
                    rebalance.change.push(PlacementChange { id, weight, zone });
                }
                Some(_) => {}
            }
            changed.retain(|field, _| matches!(field.as_str(), "name" | "memory_limit_mb"));
            // A blank name stands for the address.
            changed
                .entry("name")
                .and_modify(|name| *name = json!(name.as_str().unwrap_or_default()));
            if !changed.is_empty() {
                let (method, target) = (Method::PATCH, PlanTarget::Node(address));
                afterwards.push(PlanStep { subject, method, target, body: changed.into() });
            }
        }
        for node in state.nodes_of(cluster) {
            let is_it = |spec: &NodeSpec| spec.address.to_string() == node.address;
            let listed = wanted.iter().any(is_it);
            let goes = !listed
                && (empties || !state.is_followed(node))
                && node.state != NodeState::Draining
                && self.drops("node", &node.address);
            rebalance.remove.extend(goes.then_some(node.id));
            let mut names = wanted.iter().filter(|spec| !is_it(spec)).flat_map(|spec| &spec.name);
            if names.any(|name| name.to_lowercase() == node.name.to_lowercase()) {
                let subject = format!("node {}", node.address);
                if !listed && !goes {
                    let message =
                        "Another node in the file has its name. Use --prune to replace it.";
                    return Err(Exit::Conflict.because(message).about(subject));
                }
                let path = format!("/nodes/{}", node.id);
                self.call(&subject, Method::PATCH, path, json!({"name": ""}));
            }
        }
        if rebalance != Rebalance::default() {
            let path = format!("{}/rebalances", clusters::path(cluster));
            self.call(&format!("cluster {cluster}"), Method::POST, path, rebalance);
        }
        self.steps.extend(afterwards);
        Ok(())
    }
}

fn new_node(spec: &NodeSpec, access: &NewNode) -> Result<NewNode> {
    if spec.login && (access.username.is_none() || access.password.is_none()) {
        let message = "It has a login. Give --username, and set MEMDECK_NODE_PASSWORD.";
        return Err(Exit::BadInput.because(message));
    }
    Ok(NewNode {
        address: spec.address.to_string(),
        name: spec.name.clone(),
        zone: spec.zone.clone(),
        weight: spec.weight,
        tls: Some(spec.tls),
        tls_ca: access.tls_ca.clone().filter(|_| spec.tls),
        username: access.username.clone().filter(|_| spec.login),
        password: access.password.clone().filter(|_| spec.login),
    })
}
