//! Adding, editing and removing a node, and setting its memory limit.

use memdeck_model::{
    MB,
    names::Secret,
    nodes::{NewNode, Node, NodeChange},
    problem::Problem,
};

use super::present;
use crate::{
    actions,
    format::{self, or_unknown},
    live::Data,
    place::Page,
    ui::{Block, Dialog, Field, Look, Outcome, Tone, Values},
};

/// The fields that say which server is meant, and how to reach it.
const PROBED: &[&str] = &["address", "tls", "tls_ca", "username", "password"];

fn with_placement(dialog: Dialog, node: Option<&Node>) -> Dialog {
    let name = node.map(|node| node.name.clone()).unwrap_or_default();
    let zone = node.and_then(|node| node.zone.clone()).unwrap_or_default();
    let weight = node.map_or(1, |node| node.weight.into());
    dialog
        .field(Field::text("name", "Name").value(name).placeholder("Its address"))
        .field(
            Field::text("zone", "Zone")
                .value(zone)
                .placeholder("None")
                .hint("A rack or data centre.")
                .half(),
        )
        .field(
            Field::number("weight", "Weight", Some(weight))
                .hint("Twice the weight, twice the keys.")
                .half(),
        )
}

fn new_node(values: &Values) -> Result<NewNode, Problem> {
    Ok(NewNode {
        address: values.text("address"),
        name: values.optional("name"),
        zone: values.optional("zone"),
        weight: values.optional_number("weight")?,
        tls: values.flag("tls").then_some(true),
        tls_ca: values.optional("tls_ca"),
        username: values.optional("username"),
        password: Some(values.text("password")).filter(|typed| !typed.is_empty()).map(Secret::from),
    })
}

pub fn add(cluster: String, address: &str) -> Dialog {
    let address = Field::text("address", "Address")
        .value(address)
        .placeholder("cache1:11211")
        .hint("A host with its port, or the path of a Unix socket.");
    let security = vec![
        Field::flag("tls", "Connect with TLS", false),
        Field::lines("tls_ca", "CA certificate")
            .placeholder("-----BEGIN CERTIFICATE-----")
            .hint("In PEM. Left blank, the system's certificates are trusted."),
        Field::text("username", "User name").hint("For a node with --auth-file.").half(),
        Field::password("password", "Password")
            .autofill("new-password")
            .hint("Stored encrypted.")
            .half(),
    ];
    with_placement(Dialog::new(format!("Add a node to {cluster}")).field(address), None)
        .fold("TLS and login", false, security)
        .preview(
            "Probe",
            Look::OnRequest,
            |field| PROBED.contains(&field),
            async |values| {
                let probe = actions::probe_node(new_node(&values)?).await??;
                let figures = vec![
                    ("Version", or_unknown(probe.facts.version, String::from)),
                    ("Memory", or_unknown(probe.facts.limit_bytes, format::bytes)),
                    ("Items on it", or_unknown(probe.facts.items, format::count)),
                    ("Uptime", or_unknown(probe.facts.uptime_seconds, format::duration)),
                ];
                let found = format!("memcached answers at {}.", probe.address);
                Ok(vec![Block::Callout(Tone::Good, found), Block::Figures(figures)])
            },
        )
        .action("Add node", async move |values| {
            let node = new_node(&values)?;
            let name = node.name.clone().unwrap_or_else(|| node.address.trim().to_owned());
            actions::add_node(cluster.clone(), node).await??;
            Ok(Outcome::done(format!("Added the node {name}.")))
        })
}

pub fn edit(node: Node) -> Dialog {
    with_placement(Dialog::new(format!("Edit {}", node.name)), Some(&node))
        .text("A new weight moves keys between nodes. Those keys miss once; none is ever stale.")
        .action("Save", async move |values| {
            let change = NodeChange {
                name: Some(values.text("name")),
                zone: Some(values.optional("zone")),
                weight: Some(values.number("weight")?),
                ..NodeChange::default()
            };
            let saved = actions::change_node(node.id, change).await??;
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

pub fn remove(node: Node, data: &Data) -> Dialog {
    let mut figures = vec![
        ("Keys that will miss once", format::percent(node.share)),
        ("Items on the node", or_unknown(present(&node, |facts| facts.items), format::count)),
    ];
    let mut warning = None;
    if let Some(cluster) = &data.cluster {
        let left_mb = cluster.memory_mb.saturating_sub(node.facts.limit_bytes.unwrap_or(0) / MB);
        let (before, after) = (format::megabytes(cluster.memory_mb), format::megabytes(left_mb));
        figures.push(("Nodes", format!("{} → {}", cluster.nodes, cluster.nodes.saturating_sub(1))));
        figures.push(("Cluster memory", format!("{before} → {after}")));
        if cluster.nodes <= 1 && cluster.buckets > 0 {
            let buckets = format::plural(cluster.buckets as usize, "bucket");
            warning = Some(format!(
                "This is the last node. Until there is another, every read of the cluster's {buckets} misses and every write fails."
            ));
        } else if cluster.allocated_mb > left_mb {
            let quotas = format::megabytes(cluster.allocated_mb);
            warning =
                Some(format!("The buckets' quotas add up to {quotas}, more than will be left."));
        }
    }
    let mut dialog = Dialog::new(format!("Remove {}?", node.name))
        .text("The other nodes take over its share, and no client has to reconnect. The server itself keeps running, with all that it holds.")
        .figures(figures);
    if let Some(warning) = warning {
        dialog = dialog.warning(warning);
    }
    let from_its_page = data.node.is_some();
    dialog.destructive().action("Remove node", async move |_| {
        actions::remove_node(node.id).await??;
        let outcome = Outcome::done(format!("Removed the node {}.", node.name));
        Ok(if from_its_page { outcome.go_to(Page::Nodes.within(&node.cluster)) } else { outcome })
    })
}
