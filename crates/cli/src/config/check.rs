//! Has the control server try a plan on a copy of its configuration, before anything changes.

use std::collections::HashMap;

use memdeck_model::clusters::Cluster;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    node_spec::place_on,
    plan::{ApplyPlan, PlanStep, PlanTarget},
    state::BUCKETS,
};
use crate::{
    failure::{CliError, Exit, Result},
    session::{ApiSession, part, typed},
};

/// The answer of `POST /dry-runs`.
#[derive(Deserialize)]
struct PlanVerdict {
    order: Vec<usize>,
    refusals: Vec<RefusedStep>,
    clusters: Vec<Cluster>,
}

#[derive(Deserialize)]
struct RefusedStep {
    call: usize,
    status: u16,
    detail: String,
    field: Option<String>,
}

impl PlanStep {
    fn call(&self) -> Value {
        let path = match &self.target {
            PlanTarget::Path(path) => path.clone(),
            PlanTarget::Node(address) => format!("/nodes/{}", part(address)),
        };
        json!({"method": self.method.as_str(), "path": path, "body": self.body})
    }
}

impl ApplyPlan<'_> {
    /// The steps, in an order in which the control server takes them all. None if the token may change
    /// nothing, and so may try nothing.
    pub fn validate(&self, session: &ApiSession) -> Result<Option<Vec<&PlanStep>>> {
        self.check_claims()?;
        if self.steps.is_empty() {
            return Ok(Some(Vec::new()));
        }
        let (tried, last) = self.steps.split_at(self.steps.len() - self.unvalidated_steps);
        let calls: Vec<Value> = tried.iter().map(PlanStep::call).collect();
        let answer = match session.post("/dry-runs", json!({"calls": calls})) {
            Err(failure) if failure.exit == Exit::NotAllowed => return Ok(None),
            Err(failure) if failure.exit == Exit::NotFound => {
                let message = "The control server is older than this memdeck, and cannot validate a file. \
                               Upgrade it, or use a memdeck of its version.";
                return Err(Exit::Failed.because(message));
            }
            answer => answer.map_err(|failure| failure.without("calls: "))?,
        };
        let PlanVerdict { order, refusals, clusters } = typed(&answer)?;
        if let Some(first) = refusals.first() {
            let causes: Vec<String> =
                refusals.iter().map(|it| self.explain(it).to_string()).collect();
            let message = format!("{}\nNothing was changed.", causes.join("\n"));
            return Err(Exit::of_status(first.status).because(message));
        }
        clusters.iter().try_for_each(|cluster| self.check_room(cluster))?;
        let steps: Vec<&PlanStep> =
            order.iter().filter_map(|index| tried.get(*index)).chain(last).collect();
        if steps.len() != self.steps.len() {
            return Err(Exit::Failed.because("The control server has not tried every change."));
        }
        Ok(Some(steps))
    }

    /// In the file's terms, where a rebalance's `add.0.address` is a node.
    fn explain(&self, refused: &RefusedStep) -> CliError {
        let failure = Exit::of_status(refused.status).because(&refused.detail);
        let Some(step) = self.steps.get(refused.call) else { return failure };
        let Some(field) = &refused.field else { return failure.about(&step.subject) };
        if field == "confirm" && !step.body["settings"].is_null() {
            let message =
                format!("{} For that, use `memdeck node restart` with --confirm.", refused.detail);
            return failure.exit.because(message).about(&step.subject);
        }
        let of_new_node = || {
            let (list, rest) = field.split_once('.')?;
            let (index, field) = rest.split_once('.')?;
            let new: &Value = &step.body[list][index.parse::<usize>().ok()?];
            let host = self.state.hosts.iter().flatten().find(|host| new["host"] == host.id.0);
            let started = host.map(|host| place_on(&host.name, new["port"].as_i64()));
            Some((started.or(new["address"].as_str().map(str::to_owned))?, field))
        };
        let (subject, field): (String, &str) = match of_new_node() {
            Some((place, field)) => (format!("node {place}"), field),
            None => (step.subject.clone(), field),
        };
        failure.about(field.trim_start_matches("settings.")).about(subject)
    }

    /// What the file gives to two. The control server would take both calls, and the later would win.
    fn check_claims(&self) -> Result {
        let mut claims: Vec<(String, String)> = Vec::new();
        for (name, fields) in self.outcome(&BUCKETS).unwrap_or_default() {
            if fields["anonymous"] == true {
                claims.push(("`anonymous`".to_owned(), format!("bucket {name}")));
            }
        }
        for (cluster, spec) in self.config.clusters.iter().flatten() {
            for (number, node) in (1..).zip(spec.nodes.iter().flatten()) {
                let claim = |what: String| (what, format!("node {number} of {cluster}"));
                claims.extend(node.address.as_ref().map(|it| claim(format!("the address {it}"))));
                let port = node.host.as_ref().zip(node.port);
                claims.extend(port.map(|(host, port)| claim(format!("port {port} of {host}"))));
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

    /// An operator may remove a node that the quotas need, having seen the preview. A file may not.
    fn check_room(&self, after: &Cluster) -> Result {
        let Cluster { name, allocated_mb, usable_mb, .. } = after;
        let loses_a_node = self.state.nodes_of(name).any(|node| self.removes_node(&node.address));
        if !loses_a_node || allocated_mb <= usable_mb || after.overcommit || after.follows.is_some()
        {
            return Ok(());
        }
        Err(Exit::Conflict.because(format!(
            "cluster {name}: Its buckets' quotas add up to {allocated_mb} MB, and its nodes would \
             have {usable_mb} MB. Ask for less, add a node, or allow overcommit."
        )))
    }
}
