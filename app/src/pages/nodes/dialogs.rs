//! Editing a node, and setting its memory limit.

use memdeck_model::{
    MB,
    nodes::{Node, NodeChange},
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
    ui::{Dialog, Field, Look, Outcome},
};

pub fn edit(node: Node, data: &Data) -> Dialog {
    let (id, scope) = (node.id, Scope::of(data));
    let moves_keys = |field: &str| field != "name";
    with_placement(Dialog::new(format!("Edit {}", node.name)), &node.name, Some(&node))
        .preview("Preview", Look::IfChanged, moves_keys, async move |values| {
            let weight = values.if_changed("weight", values.number("weight")?);
            let zone = values.if_changed("zone", values.optional("zone"));
            let change = vec![PlacementChange { id, weight, zone }];
            match preview::of(&scope, Rebalance { change, ..Rebalance::default() }).await {
                Ok(found) => Ok(found.effects()),
                Err(mut problem) => {
                    problem.field = problem.field.map(|field| field.replace("change.0.", ""));
                    Err(problem)
                }
            }
        })
        .action("Save", async move |values| {
            let change = NodeChange {
                name: values.if_changed("name", values.text("name")),
                zone: values.if_changed("zone", values.optional("zone")),
                weight: values.if_changed("weight", values.number("weight")?),
                ..NodeChange::default()
            };
            let saved = actions::change_node(id, change).await??;
            Ok(Outcome::done(format!("Saved the node {}.", saved.node.name)))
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
