//! Deleting all of a cluster's keys outside buckets.

use leptos::prelude::*;
use memdeck_model::{keys::UnmanagedKeys, people::Permission};

use super::job;
use crate::{
    actions,
    live::{Data, Live},
    ui::{Button, Dialog, Field, Outcome},
};

/// It is there unless every node is known to have no such key.
pub fn button(live: Live) -> AnyView {
    let none = live.part(|data| {
        let found = UnmanagedKeys::of(&data.usage);
        found.nodes.is_empty() && found.uncounted_nodes.is_empty()
    });
    let button = Button::new("Delete keys outside buckets")
        .opens(Permission::Manage, move || live.peek(confirm));
    view! { <div class="contents" hidden=none>{button}</div> }.into_any()
}

/// The running or last deletion.
pub fn status(live: Live) -> AnyView {
    job::status(live.part(|data| data.key_job.clone()), ().into_any())
}

fn confirm(data: &Data) -> Dialog {
    let cluster = data.cluster_name().to_owned();
    Dialog::new(format!("Delete all keys outside buckets in {cluster}?"))
        .warning(UnmanagedKeys::of(&data.usage).summary())
        .text("Applications that go straight to the nodes lose all that they have cached, sessions included. So does any other Memdeck on these nodes. This one's buckets are not touched.")
        .field(Field::confirmation(&cluster))
        .destructive()
        .action("Delete keys", async move |values| {
            values.confirm(&cluster)?;
            actions::delete_outside_keys(cluster.clone(), cluster.clone()).await??;
            Ok(Outcome::default())
        })
}
