//! Editing a node, and setting its memory limit.

use memdeck_model::{
    MB,
    names::NodeId,
    nodes::{Node, NodeChange},
    problem::Problem,
    rebalance::{PlacementChange, Rebalance},
};

use super::{
    changes::with_placement,
    present,
    preview::{self, Scope},
};
use crate::{
    actions,
    format::{self, or_unknown},
    live::Data,
    pages::operations,
    ui::{Dialog, Field, Look, Outcome, Values},
};

fn placement(id: NodeId, values: &Values) -> Result<PlacementChange, Problem> {
    Ok(PlacementChange {
        id,
        weight: values.if_changed("weight", values.number("weight")?),
        zone: values.if_changed("zone", values.optional("zone")),
    })
}

/// Turns a rebalance's `change.0.weight` into `weight`.
fn of_the_node(problem: Problem) -> Problem {
    Problem { field: problem.field.map(|field| field.replace("change.0.", "")), ..problem }
}

pub fn edit(node: Node, data: &Data) -> Dialog {
    let (id, scope) = (node.id, Scope::of(data));
    let cluster = node.cluster.clone();
    let moves_keys = |field: &str| matches!(field, "weight" | "zone");
    with_placement(Dialog::new(format!("Edit {}", node.name)), &node.name, Some(&node))
        .preview("Preview", Look::IfChanged, moves_keys, async move |values| {
            let change = vec![placement(id, &values)?];
            let found = preview::of(&scope, Rebalance { change, ..Rebalance::default() }).await;
            let found = found.map_err(of_the_node)?;
            Ok(found.effects().into_iter().chain(found.questions()).collect())
        })
        .action("Save", async move |values| {
            let placement = placement(id, &values)?;
            let keys_per_second = values.optional_number("keys_per_second")?;
            let name = values.if_changed("name", values.text("name"));
            let saved =
                actions::change_node(id, NodeChange { name, ..NodeChange::default() }).await??;
            if placement.weight.is_none() && placement.zone.is_none() {
                return Ok(Outcome::done(format!("Saved the node {}.", saved.node.name)));
            }
            let change =
                Rebalance { change: vec![placement], keys_per_second, ..Rebalance::default() };
            let started = actions::start_rebalance(cluster.clone(), change).await?;
            Ok(operations::started(&started.map_err(of_the_node)?, None))
        })
}

pub fn limit_memory(node: Node) -> Dialog {
    let limit = node.memory_limit_mb.or(node.facts.limit_bytes.map(|bytes| bytes / MB));
    let field = Field::number("memory_limit_mb", "Memory limit in MB", limit)
        .hint("Left blank, the node returns to its own limit when it next restarts.");
    Dialog::new(format!("Set the memory limit of {}", node.name))
        .text("It takes effect at once, and Memdeck sets it again whenever the node restarts. A limit below what is in use can cost items.")
        .figures(vec![
            ("In use", or_unknown(present(&node, |facts| facts.bytes), format::bytes)),
            ("Limit now", or_unknown(node.facts.limit_bytes, format::bytes)),
        ])
        .field(field)
        .action("Set limit", async move |values| {
            let memory_limit_mb = Some(values.optional_number("memory_limit_mb")?);
            actions::change_node(node.id, NodeChange { memory_limit_mb, ..NodeChange::default() }).await??;
            Ok(Outcome::done(format!("Saved the memory limit of {}.", node.name)))
        })
}
