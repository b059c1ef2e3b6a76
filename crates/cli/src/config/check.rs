//! Has the control server try a plan on a copy of its configuration, before anything changes.

use std::collections::HashMap;

use memdeck_model::clusters::Cluster;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    plan::{ApplyPlan, PlanAction, PlanStep, PlanTarget},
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
        let calls: Vec<Value> = self.steps.iter().map(PlanStep::call).collect();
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
            order.iter().filter_map(|index| self.steps.get(*index)).collect();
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
        let of_new_node = || {
            let (index, field) = field.strip_prefix("add.")?.split_once('.')?;
            Some((step.body["add"][index.parse::<usize>().ok()?]["address"].as_str()?, field))
        };
        match of_new_node() {
            Some((address, field)) => failure.about(field).about(format!("node {address}")),
            None => failure.about(field).about(&step.subject),
        }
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

    /// An operator may remove a node that the quotas need, having seen the preview. A file may not.
    fn check_room(&self, after: &Cluster) -> Result {
        let Cluster { name, allocated_mb, usable_mb, .. } = after;
        let loses_a_node = self.state.nodes_of(name).any(|node| {
            let mut removed = self.differences.iter().filter(|it| it.action == PlanAction::Remove);
            removed.any(|it| it.kind == "node" && it.name == node.address)
        });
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
