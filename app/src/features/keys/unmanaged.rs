//! Deleting all of a cluster's unmanaged keys.

use super::{actions, job};
use crate::features::prelude::*;

/// It is there unless every node is known to have no such key.
pub fn button(live: Live<ClusterUsage>) -> AnyView {
    let none = live.part(|data| {
        let found = UnmanagedKeys::of(data);
        found.nodes.is_empty() && found.uncounted_nodes.is_empty()
    });
    let button = Button::new("Delete unmanaged keys").opens(Manage, move || live.peek(confirm));
    any_view! { <div class="contents" hidden=none>{button}</div> }
}

/// The running or last deletion.
pub fn status(live: Live<Option<KeyJob>>) -> AnyView {
    job::status(live.part(|data| Option::clone(data)), ().into_any())
}

fn confirm(data: &Loaded<ClusterUsage>) -> Dialog {
    let cluster = data.cluster_name.to_owned();
    Dialog::new(format!("Delete all unmanaged keys in {cluster}?"))
        .warning(UnmanagedKeys::of(data).summary())
        .text("Applications that go straight to the nodes lose all that they have cached, sessions included. So does any other Memdeck on these nodes. This one's buckets are not touched.")
        .confirm_name(&cluster)
        .action("Delete keys", async move |_| {
            actions::delete_unmanaged_keys(cluster.clone(), cluster.clone()).await?;
            Ok(Followup::default())
        })
}
