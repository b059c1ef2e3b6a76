//! Has the console try a plan on a copy of its configuration, before anything changes.

use std::collections::HashMap;

use memdeck_model::clusters::Cluster;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    plan::{Action, Plan, Step, Target},
    state::BUCKETS,
};
use crate::{
    failure::{Exit, Failure, Result},
    session::{Session, part, typed},
};

/// The answer of `POST /dry-runs`.
#[derive(Deserialize)]
struct DryRun {
    order: Vec<usize>,
    refusals: Vec<RefusedCall>,
    clusters: Vec<Cluster>,
}

#[derive(Deserialize)]
struct RefusedCall {
    call: usize,
    status: u16,
    detail: String,
    field: Option<String>,
}

impl Step {
    fn call(&self) -> Value {
        let path = match &self.target {
            Target::Path(path) => path.clone(),
            Target::Node(address) => format!("/nodes/{}", part(address)),
        };
        json!({"method": self.method.as_str(), "path": path, "body": self.body})
    }
}

impl Plan<'_> {
    /// The steps, in an order in which the console takes them all. None if the token may change
    /// nothing, and so may try nothing.
    pub fn validate(&self, session: &Session) -> Result<Option<Vec<&Step>>> {
        self.check_claims()?;
        if self.steps.is_empty() {
            return Ok(Some(Vec::new()));
        }
        let calls: Vec<Value> = self.steps.iter().map(Step::call).collect();
        let answer = match session.post("/dry-runs", json!({"calls": calls})) {
            Err(failure) if failure.exit == Exit::NotAllowed => return Ok(None),
            Err(failure) if failure.exit == Exit::NotFound => {
                let message = "The console is older than this memdeck, and cannot validate a file. \
                               Upgrade it, or use a memdeck of its version.";
                return Err(Exit::Failed.because(message));
            }
            answer => answer.map_err(|failure| failure.without("calls: "))?,
        };
        let DryRun { order, refusals, clusters } = typed(&answer)?;
        if let Some(first) = refusals.first() {
            let causes: Vec<String> =
                refusals.iter().map(|it| self.explain(it).to_string()).collect();
            let message = format!("{}\nNothing was changed.", causes.join("\n"));
            return Err(Exit::of_status(first.status).because(message));
        }
        clusters.iter().try_for_each(|cluster| self.check_room(cluster))?;
        let steps: Vec<&Step> = order.iter().filter_map(|index| self.steps.get(*index)).collect();
        if steps.len() != self.steps.len() {
            return Err(Exit::Failed.because("The console has not tried every change."));
        }
        Ok(Some(steps))
    }

    /// In the file's terms, where a rebalance's `add.0.address` is a node.
    fn explain(&self, refused: &RefusedCall) -> Failure {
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

    /// What the file gives to two. The console would take both calls, and the later would win.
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
            let mut removed = self.differences.iter().filter(|it| it.action == Action::Remove);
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
