//! What a cluster can survive, and its failover settings.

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

pub fn settings(cluster: Memo<Cluster>) -> AnyView {
    let automatic = move || if cluster.read().auto_failover { "On" } else { "Off" }.to_owned();
    let body = facts(vec![
        ("Automatic failover", text(automatic)),
        (
            "A silent node is down within",
            text(move || format!("{} s", cluster.read().down_after_seconds)),
        ),
    ]);
    card("Failover", vec![Button::new("Edit").opens(Manage, move || edit(cluster.get()))], body)
}

fn edit(cluster: Cluster) -> Dialog {
    let automatic = Field::flag("auto_failover", "Automatic failover", cluster.auto_failover)
        .hint("The other nodes take over the share of one that is down. Turned off, that waits for Fail over on the node's page.");
    let (least, most) = DOWN_AFTER_SECONDS.into_inner();
    let seconds = Some(cluster.down_after_seconds.into());
    let patience = Field::number("down_after_seconds", "Seconds until a node is down", seconds)
        .hint(format!("From {least} to {most}. A longer time rides out short pauses."));
    let dialog =
        Dialog::new(format!("Failover in {}", cluster.name)).field(automatic).field(patience);
    dialog.action("Save", async move |values| {
        let change = ClusterChange {
            auto_failover: values.if_changed("auto_failover", values.flag("auto_failover")),
            down_after_seconds: values
                .if_changed("down_after_seconds", values.number("down_after_seconds")?),
            ..ClusterChange::default()
        };
        save(&cluster.name, change).await
    })
}
