//! The part of a plan that is about nodes: one rebalance for each cluster, and then restarts.

use memdeck_model::{
    hosts::NodeStart,
    memcached_settings::SettingsChange,
    nodes::{NewNode, Node},
    rebalance::{PlacementChange, Rebalance},
};
use reqwest::Method;
use serde_json::{Value, json};

use super::{
    node_spec::{NodeSpec, SETTINGS, is_being_removed, match_nodes},
    plan::{ApplyPlan, PlanStep, PlanTarget},
    state::{CLUSTERS, Fields},
};
use crate::{
    failure::{Exit, Result},
    in_cluster::cluster_path,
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
                    (format!("cluster {}", cluster.name), cluster_path(&cluster.name));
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
        let nodes: Vec<&Node> = state.nodes_of(cluster).collect();
        let matched: Vec<Option<&Node>> = match_nodes(wanted, &nodes)?;
        for (spec, present) in wanted.iter().zip(&matched) {
            let place = present.map(|node| node.address.clone()).or_else(|| spec.place());
            let place: String = place.unwrap_or_default();
            let subject = format!("node {place}");
            let before = present.map(|node| spec.present_fields(node)).transpose()?;
            let mut after = spec.written();
            after.remove("address");
            if after.get("name").is_some_and(|name| *name == place) {
                after.insert("name".to_owned(), Value::Null);
            }
            let mut changed = self.compare("node", &place, before.as_ref(), &after);
            match (present, &spec.host) {
                (None, Some(host)) => {
                    rebalance.start.push(self.node_to_start(spec, host)?);
                    continue;
                }
                (None, None) => {
                    let new = new_node(spec, access).map_err(|failure| failure.about(&subject))?;
                    rebalance.add.push(new);
                    changed.remove("name");
                }
                _ if changed.contains_key("tls") || changed.contains_key("login") => {
                    let message = "TLS and the login cannot be changed. Remove the node first.";
                    return Err(Exit::BadInput.because(message).about(subject));
                }
                (Some(node), _)
                    if changed.contains_key("weight") || changed.contains_key("zone") =>
                {
                    let (id, weight, zone) = (node.id, spec.weight, Some(spec.zone.clone()));
                    rebalance.change.push(PlacementChange { id, weight, zone });
                }
                (Some(_), _) => {}
            }
            let restart = present.and_then(|node| restart_with(node, &changed));
            changed.retain(|field, _| matches!(field.as_str(), "name" | "memory_limit_mb"));
            // A blank name stands for the address.
            changed
                .entry("name")
                .and_modify(|name| *name = json!(name.as_str().unwrap_or_default()));
            if !changed.is_empty() {
                let (method, target) = (Method::PATCH, PlanTarget::Node(place));
                afterwards.push(PlanStep { subject, method, target, body: changed.into() });
            }
            afterwards.extend(restart);
        }
        for node in nodes {
            let entry = matched.iter().position(|it| it.is_some_and(|it| it.id == node.id));
            let listed = entry.is_some();
            let goes = !listed
                && (empties || !state.is_followed(node))
                && !is_being_removed(node)
                && self.drops("node", &node.address);
            rebalance.remove.extend(goes.then_some(node.id));
            let others = wanted.iter().enumerate().filter(|(index, _)| Some(*index) != entry);
            let mut names = others.flat_map(|(_, spec)| &spec.name);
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
            let path = format!("{}/rebalances", cluster_path(cluster));
            self.call(&format!("cluster {cluster}"), Method::POST, path, rebalance);
        }
        self.steps.extend(afterwards);
        Ok(())
    }

    fn node_to_start(&self, spec: &NodeSpec, host: &str) -> Result<NodeStart> {
        let settings: SettingsChange = spec.settings();
        Ok(NodeStart {
            host: self.host(host)?.id,
            memory_mb: settings.memory_mb.unwrap_or_default(),
            port: spec.port,
            name: spec.name.clone(),
            zone: spec.zone.clone(),
            weight: spec.weight,
            settings: Some(SettingsChange { memory_mb: None, ..settings }),
        })
    }
}

/// The restart that gives `node` the settings among `changed`, if there are any.
fn restart_with(node: &Node, changed: &Fields) -> Option<PlanStep> {
    let mut settings: Fields = changed.clone();
    settings.retain(|field, _| SETTINGS.contains(&field.as_str()));
    (!settings.is_empty()).then(|| PlanStep {
        subject: format!("node {}", node.address),
        method: Method::POST,
        target: PlanTarget::Path(format!("/nodes/{}/restart", node.id)),
        body: json!({"settings": settings}),
    })
}

fn new_node(spec: &NodeSpec, access: &NewNode) -> Result<NewNode> {
    if spec.login && (access.username.is_none() || access.password.is_none()) {
        let message = "It has a login. Give --username, and set MEMDECK_NODE_PASSWORD.";
        return Err(Exit::BadInput.because(message));
    }
    Ok(NewNode {
        address: spec.place().unwrap_or_default(),
        name: spec.name.clone(),
        zone: spec.zone.clone(),
        weight: spec.weight,
        tls: Some(spec.tls),
        tls_ca: access.tls_ca.clone().filter(|_| spec.tls),
        username: access.username.clone().filter(|_| spec.login),
        password: access.password.clone().filter(|_| spec.login),
    })
}
