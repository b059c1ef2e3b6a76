//! What a cluster can survive, which nodes differ, its failover settings, and the DNS name that it follows.

use super::{actions::save, data::ClusterData};
use crate::features::prelude::*;

pub fn resilience(live: Live<ClusterData>) -> AnyView {
    let sentences = live.part(|data| data.resilience.sentences.clone());
    let entry = |ClusterNotice { severity, text }: ClusterNotice| {
        let tone = Tone::from(severity);
        view! { <li class=tone.class()>{tone.icon()} <p>{text}</p></li> }
    };
    let entries = move || sentences.get().into_iter().map(entry).collect_view();
    let list = any_view! { <ul class="sentences">{dynamic(entries)}</ul> };
    card("What it can survive", Vec::new(), list)
}

/// The nodes whose settings or version are not those of most. There is no card without one.
pub fn differences(nodes: Live<[Node]>) -> AnyView {
    let odd = nodes.part(|all| {
        let odd = all.iter().filter(|node| !node.differences.is_empty());
        odd.map(|it| (it.id, it.name.clone(), it.differences.join(" "))).collect::<Vec<_>>()
    });
    let entry = |(id, name, sentences): (NodeId, String, String)| {
        view! { <li><p>{subject_link(name.into_any(), &routes::node(id))} {format!(": {sentences}")}</p></li> }
    };
    dynamic(move || {
        let entries = Some(odd.get()).filter(|odd| !odd.is_empty())?.into_iter().map(entry);
        let list = any_view! { <ul class="sentences">{entries.collect_view()}</ul> };
        Some(card("Nodes that differ", Vec::new(), list))
    })
}

pub fn failover(cluster: Memo<Cluster>) -> AnyView {
    let automatic = move || if cluster.read().auto_failover { "On" } else { "Off" }.to_owned();
    let patience = move || format!("{} s", cluster.read().down_after_seconds);
    let rows =
        [("Automatic failover", text(automatic)), ("A silent node is down within", text(patience))];
    let edit = Button::new("Edit").opens_on(Manage, cluster, edit_failover);
    card("Failover", vec![edit], facts(rows.into()))
}

fn edit_failover(cluster: Cluster) -> Dialog {
    let automatic = Field::flag("auto_failover", "Automatic failover", cluster.auto_failover)
        .hint("The other nodes take over the share of one that is down. Turned off, that waits for Fail over on the node's page.");
    let (least, most) = DOWN_AFTER_SECONDS.into_inner();
    let seconds = Some(cluster.down_after_seconds.into());
    let patience = Field::number("down_after_seconds", "Seconds until a node is down", seconds)
        .hint(format!("From {least} to {most}. A longer time rides out short pauses."));
    let dialog =
        Dialog::new(format!("Failover in {}", cluster.name)).field(automatic).field(patience);
    dialog.action("Save", async move |values| {
        let seconds = values.number("down_after_seconds")?;
        let change = ClusterChange {
            auto_failover: values.if_changed("auto_failover", values.flag("auto_failover")),
            down_after_seconds: values.if_changed("down_after_seconds", seconds),
            ..ClusterChange::default()
        };
        save(&cluster.name, change).await
    })
}

pub fn dns(cluster: Memo<Cluster>) -> AnyView {
    let follows = memo(move || cluster.read().follows.is_some());
    let problem = text(move || cluster.get().follow_problem.unwrap_or_default());
    let facts = facts(vec![
        ("Follows", text(move || cluster.get().follows.unwrap_or_default())),
        ("Nodes from it", text(move || cluster.read().followed_addresses.len().to_string())),
    ]);
    let body = any_view! {
        <div class="body">
            <p class="muted" hidden=follows>
                "The cluster can follow a name, such as a Kubernetes headless service, and add and drain nodes as its records change."
            </p>
            {hidden_if(move || !follows.get(), facts)}
            {hidden_if(move || cluster.read().follow_problem.is_none(), callout(Tone::Warning, problem, None))}
        </div>
    };
    let set = Button::new("Set name").opens_on(Manage, cluster, edit_name);
    card("DNS name", vec![set], body)
}

fn edit_name(cluster: Cluster) -> Dialog {
    let hint =
        "With the nodes' port, if that is not 11211. Left blank, the nodes stay as they are.";
    let name = Field::text("follows", "DNS name")
        .value(cluster.follows.unwrap_or_default())
        .placeholder("memcached.cache.svc.cluster.local")
        .hint(hint);
    let cluster = cluster.name;
    Dialog::new(format!("Have {cluster} follow a name"))
        .text("Each of its addresses becomes a node, and is drained when it leaves the name. An empty or failed answer removes nothing.")
        .field(name)
        .action("Save", async move |values| {
            let follows = values.if_changed("follows", values.optional("follows"));
            save(&cluster, ClusterChange { follows, ..ClusterChange::default() }).await
        })
}
