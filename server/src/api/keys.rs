//! Routes for the key browser, and for what else looks inside the nodes.

use memdeck_model::{
    keys::{
        BucketContents, Capture, FoundKey, Item, ItemChange, ItemValue, KeyJob, KeyJobKind,
        KeySpace, UnmanagedKeys,
    },
    names::NodeId,
    page::{Page, PageRequest},
    problem::Problem,
    slabs::NodeMemory,
};

use super::handler::{api_routes, refuse_history};

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct KeyQuery {
    /// With `\xNN` for any byte, and `\\` for a backslash.
    #[serde(default)]
    #[param(required = true)]
    key: String,
}

#[derive(serde::Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
struct NewKeyJob {
    kind: KeyJobKind,
    /// A search may leave it out, to find every key.
    #[serde(default)]
    prefix: String,
}

#[derive(serde::Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
struct OutsideDeletion {
    /// The cluster's name, once more.
    #[serde(default)]
    #[schema(required = true)]
    confirm: String,
}

#[derive(serde::Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
struct NewCapture {
    /// From 1 to 300. By default 30.
    seconds: Option<i64>,
}

/// The same routes serve a bucket and a node's unmanaged keys.
macro_rules! key_routes {
    ($routes:ident: $type:tt in $space:path, $key:tt, $value:tt, $jobs:tt,
     [$look_up:ident, $store:ident, $delete:ident, $read:ident, $start:ident]) => {
        api_routes! {
            fn $routes(control, actor);

            /// Look up a key, without its value.
            #[route(get, $key, OK)]
            async fn $look_up(Path(id: $type), Query(query: KeyQuery)) -> Item {
                let item = control.keys.look_up_key(&actor, &$space(id.into()), &query.key).await?;
                item.ok_or_else(|| Problem::not_found("There is no such key.").at("key"))?
            }

            /// Store an item.
            #[route(post, $key, NO_CONTENT)]
            async fn $store(Path(id: $type), Body(change: ItemChange)) {
                control.keys.write_item(&actor, &$space(id.into()), change).await?;
            }

            /// Delete an item.
            #[route(delete, $key, NO_CONTENT)]
            async fn $delete(Path(id: $type), Query(query: KeyQuery)) {
                control.keys.delete_item(&actor, &$space(id.into()), &query.key).await?;
            }

            /// Read a value. The audit log records it.
            #[route(get, $value, OK)]
            async fn $read(Path(id: $type), Query(query: KeyQuery)) -> ItemValue {
                control.keys.read_value(&actor, &$space(id.into()), &query.key).await?
            }

            /// Start a search or a deletion by prefix.
            #[route(post, $jobs, ACCEPTED)]
            async fn $start(Path(id: $type), Body(new: NewKeyJob)) -> KeyJob {
                let NewKeyJob { kind, prefix } = new;
                control.keys.start_key_job(&actor, &$space(id.into()), kind, &prefix).await?
            }
        }
    };
}

key_routes!(
    bucket_routes: String in KeySpace::Bucket,
    "/buckets/{name}/key", "/buckets/{name}/value", "/buckets/{name}/key-jobs",
    [look_up_key, store_key, delete_key, read_value, start_key_job]
);
key_routes!(
    guest_routes: i64 in KeySpace::Guests,
    "/nodes/{id}/key", "/nodes/{id}/value", "/nodes/{id}/key-jobs",
    [look_up_guest, store_guest, delete_guest, read_guest_value, start_guest_job]
);

api_routes! {
    fn routes(control, actor);

    /// Count a cluster's unmanaged keys, which a deletion of them would remove.
    #[route(get, "/clusters/{cluster}/outside-keys", OK)]
    async fn outside_keys(Path(cluster: String)) -> UnmanagedKeys {
        control.keys.outside_keys(&actor, &cluster).await?
    }

    /// Start deleting all unmanaged keys, on every node of a cluster.
    #[route(post, "/clusters/{cluster}/outside-keys/delete", ACCEPTED)]
    async fn delete_outside_keys(Path(cluster: String), Body(deletion: OutsideDeletion)) -> KeyJob {
        control.keys.delete_outside_keys(&actor, &cluster, &deletion.confirm).await?
    }

    /// Read the progress of a search or a deletion.
    #[route(get, "/key-jobs/{id}", OK)]
    async fn get_key_job(Path(id: i64)) -> KeyJob {
        control.keys.key_job(&actor, id).await?
    }

    /// List what a search has found. While it runs, every page has a `next`, and may be empty.
    #[route(get, "/key-jobs/{id}/keys", OK)]
    async fn list_found_keys(Path(id: i64), Query(page: PageRequest)) -> Page<FoundKey> {
        control.keys.found_keys(&actor, id, &page).await?
    }

    /// Stop a search or a deletion. What is deleted stays so.
    #[route(post, "/key-jobs/{id}/cancel", OK)]
    async fn cancel_key_job(Path(id: i64)) -> KeyJob {
        control.keys.cancel_key_job(&actor, id).await?
    }

    /// The spread of a bucket's sizes and times to live, and its biggest prefixes.
    ///
    /// If the last count is old, the answer waits up to 10 s for another.
    #[route(get, "/buckets/{name}/contents", OK)]
    async fn bucket_contents(Path(name: String), Head(head)) -> BucketContents {
        refuse_history(head)?;
        control.keys.fresh_bucket_contents(&actor, &name).await?
    }

    /// A node's slab classes.
    #[route(get, "/nodes/{id}/slabs", OK)]
    async fn node_slabs(Path(id: NodeId)) -> NodeMemory {
        control.nodes.memory(&actor, id).await?
    }

    /// Read a node's running or last capture.
    #[route(get, "/nodes/{id}/capture", OK)]
    async fn get_capture(Path(id: NodeId)) -> Capture {
        let capture = control.keys.capture(&actor, id).await?;
        capture.ok_or_else(|| Problem::not_found("That node has no capture. Start one."))?
    }

    /// Capture a node's direct traffic and its evictions.
    #[route(post, "/nodes/{id}/capture", ACCEPTED)]
    async fn start_capture(Path(id: NodeId), Body(new: NewCapture)) -> Capture {
        control.keys.start_capture(&actor, id, new.seconds.unwrap_or(30)).await?
    }

    /// End a capture early.
    #[route(delete, "/nodes/{id}/capture", NO_CONTENT)]
    async fn stop_capture(Path(id: NodeId)) {
        control.keys.stop_capture(&actor, id).await?;
    }
}
