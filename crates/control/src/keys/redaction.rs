//! Keeps nodes' names, which are their addresses by default, from a tenant's people.

use memdeck_model::{keys::KeyJob, names::NodeId, people::Permission, problem::Problem};

use crate::Actor;

const OPENING: &str = "The node ";

/// Every sentence of the key browser that names a node is made here, so that it can be told again.
pub(crate) fn about_node(name: &str, rest: &str) -> String {
    format!("{OPENING}{name} {rest}")
}

pub(crate) fn without_node(sentence: &str) -> String {
    match sentence.starts_with(OPENING) {
        true => "A node is busy, or cannot be read just now.".to_owned(),
        false => sentence.to_owned(),
    }
}

pub(crate) fn sentence(actor: &Actor, sentence: String) -> String {
    if actor.may(Permission::View) { sentence } else { without_node(&sentence) }
}

pub(crate) fn problem(actor: &Actor, problem: Problem) -> Problem {
    Problem { message: sentence(actor, problem.message), ..problem }
}

pub(crate) fn job(actor: &Actor, job: KeyJob) -> KeyJob {
    KeyJob { problem: job.problem.map(|problem| sentence(actor, problem)), ..job }
}

pub(crate) fn node_name(actor: &Actor, node: NodeId, name: &str) -> String {
    if actor.may(Permission::View) { name.to_owned() } else { format!("node {node}") }
}
