//! Routes for the key browser, and for what else looks inside the nodes.

use axum::{Json, http::StatusCode};
use memdeck_control::Control;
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
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, Path, Query, StatusAndJson, StatusOnly};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(look_up_key, store_key, delete_key))
        .routes(routes!(read_value))
        .routes(routes!(start_key_job))
        .routes(routes!(look_up_guest, store_guest, delete_guest))
        .routes(routes!(read_guest_value))
        .routes(routes!(start_guest_job))
        .routes(routes!(outside_keys))
        .routes(routes!(delete_outside_keys))
        .routes(routes!(get_key_job))
        .routes(routes!(list_found_keys))
        .routes(routes!(cancel_key_job))
        .routes(routes!(bucket_contents))
        .routes(routes!(node_slabs))
        .routes(routes!(get_capture, start_capture, stop_capture))
}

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
#[rustfmt::skip]
macro_rules! key_routes {
    ($type:tt in $space:path, $key:tt, $value:tt, $jobs:tt,
     [$look_up:ident, $store:ident, $delete:ident, $read:ident, $start:ident]) => {
        /// Look up a key, without its value.
        #[utoipa::path(get, path = $key, params(KeyQuery), responses((status = OK, body = Item)))]
        async fn $look_up(
            Auth(control, actor): Auth,
            Path(id): Path<$type>,
            Query(query): Query<KeyQuery>,
        ) -> ApiResult<Item> {
            let item = control.keys.look_up_key(&actor, &$space(id.into()), &query.key).await?;
            Ok(Json(item.ok_or_else(|| Problem::not_found("There is no such key.").at("key"))?))
        }

        /// Store an item.
        #[utoipa::path(
            post, path = $key,
            request_body = ItemChange,
            responses((status = NO_CONTENT))
        )]
        async fn $store(
            Auth(control, actor): Auth,
            Path(id): Path<$type>,
            Body(change): Body<ItemChange>,
        ) -> StatusOnly {
            control.keys.write_item(&actor, &$space(id.into()), change).await?;
            Ok(StatusCode::NO_CONTENT)
        }

        /// Delete an item.
        #[utoipa::path(delete, path = $key, params(KeyQuery), responses((status = NO_CONTENT)))]
        async fn $delete(
            Auth(control, actor): Auth,
            Path(id): Path<$type>,
            Query(query): Query<KeyQuery>,
        ) -> StatusOnly {
            control.keys.delete_item(&actor, &$space(id.into()), &query.key).await?;
            Ok(StatusCode::NO_CONTENT)
        }

        /// Read a value. The audit log records it.
        #[utoipa::path(
            get, path = $value,
            params(KeyQuery),
            responses((status = OK, body = ItemValue))
        )]
        async fn $read(
            Auth(control, actor): Auth,
            Path(id): Path<$type>,
            Query(query): Query<KeyQuery>,
        ) -> ApiResult<ItemValue> {
            Ok(Json(control.keys.read_value(&actor, &$space(id.into()), &query.key).await?))
        }

        /// Start a search or a deletion by prefix.
        #[utoipa::path(
            post, path = $jobs,
            request_body = NewKeyJob,
            responses((status = ACCEPTED, body = KeyJob))
        )]
        async fn $start(
            Auth(control, actor): Auth,
            Path(id): Path<$type>,
            Body(new): Body<NewKeyJob>,
        ) -> StatusAndJson<KeyJob> {
            let job =
                control.keys.start_key_job(&actor, &$space(id.into()), new.kind, &new.prefix).await?;
            Ok((StatusCode::ACCEPTED, Json(job)))
        }
    };
}

key_routes!(
    String in KeySpace::Bucket, "/buckets/{name}/key", "/buckets/{name}/value", "/buckets/{name}/key-jobs",
    [look_up_key, store_key, delete_key, read_value, start_key_job]
);
key_routes!(
    i64 in KeySpace::Guests, "/nodes/{id}/key", "/nodes/{id}/value", "/nodes/{id}/key-jobs",
    [look_up_guest, store_guest, delete_guest, read_guest_value, start_guest_job]
);

/// Count a cluster's unmanaged keys, which a deletion of them would remove.
#[utoipa::path(
    get, path = "/clusters/{cluster}/outside-keys",
    responses((status = OK, body = UnmanagedKeys))
)]
async fn outside_keys(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
) -> ApiResult<UnmanagedKeys> {
    Ok(Json(control.keys.outside_keys(&actor, &cluster).await?))
}

/// Start deleting all unmanaged keys, on every node of a cluster.
#[utoipa::path(
    post, path = "/clusters/{cluster}/outside-keys/delete",
    request_body = OutsideDeletion,
    responses((status = ACCEPTED, body = KeyJob))
)]
async fn delete_outside_keys(
    Auth(control, actor): Auth,
    Path(cluster): Path<String>,
    Body(deletion): Body<OutsideDeletion>,
) -> StatusAndJson<KeyJob> {
    let job = control.keys.delete_outside_keys(&actor, &cluster, &deletion.confirm).await?;
    Ok((StatusCode::ACCEPTED, Json(job)))
}

/// Read the progress of a search or a deletion.
#[utoipa::path(get, path = "/key-jobs/{id}", responses((status = OK, body = KeyJob)))]
async fn get_key_job(Auth(control, actor): Auth, Path(id): Path<i64>) -> ApiResult<KeyJob> {
    Ok(Json(control.keys.key_job(&actor, id).await?))
}

/// List what a search has found. While it runs, every page has a `next`, and may be empty.
#[utoipa::path(
    get, path = "/key-jobs/{id}/keys",
    params(PageRequest),
    responses((status = OK, body = Page<FoundKey>))
)]
async fn list_found_keys(
    Auth(control, actor): Auth,
    Path(id): Path<i64>,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<FoundKey>> {
    Ok(Json(control.keys.found_keys(&actor, id, &page).await?))
}

/// Stop a search or a deletion. What is deleted stays so.
#[utoipa::path(post, path = "/key-jobs/{id}/cancel", responses((status = OK, body = KeyJob)))]
async fn cancel_key_job(Auth(control, actor): Auth, Path(id): Path<i64>) -> ApiResult<KeyJob> {
    Ok(Json(control.keys.cancel_key_job(&actor, id).await?))
}

/// The spread of a bucket's sizes and times to live, and its biggest prefixes.
///
/// If the last count is old, the answer waits up to 10 s for another.
#[utoipa::path(
    get, path = "/buckets/{name}/contents",
    responses((status = OK, body = BucketContents))
)]
async fn bucket_contents(
    Auth(control, actor): Auth,
    Path(name): Path<String>,
    _: super::handler::OfNow,
) -> ApiResult<BucketContents> {
    Ok(Json(control.keys.fresh_bucket_contents(&actor, &name).await?))
}

/// A node's slab classes.
#[utoipa::path(get, path = "/nodes/{id}/slabs", responses((status = OK, body = NodeMemory)))]
async fn node_slabs(Auth(control, actor): Auth, Path(id): Path<NodeId>) -> ApiResult<NodeMemory> {
    Ok(Json(control.nodes.memory(&actor, id).await?))
}

/// Read a node's running or last capture.
#[utoipa::path(get, path = "/nodes/{id}/capture", responses((status = OK, body = Capture)))]
async fn get_capture(Auth(control, actor): Auth, Path(id): Path<NodeId>) -> ApiResult<Capture> {
    let capture = control.keys.capture(&actor, id).await?;
    Ok(Json(capture.ok_or_else(|| Problem::not_found("That node has no capture. Start one."))?))
}

/// Capture a node's direct traffic and its evictions.
#[utoipa::path(
    post, path = "/nodes/{id}/capture",
    request_body = NewCapture,
    responses((status = ACCEPTED, body = Capture))
)]
async fn start_capture(
    Auth(control, actor): Auth,
    Path(id): Path<NodeId>,
    Body(new): Body<NewCapture>,
) -> StatusAndJson<Capture> {
    Ok((
        StatusCode::ACCEPTED,
        Json(control.keys.start_capture(&actor, id, new.seconds.unwrap_or(30)).await?),
    ))
}

/// End a capture early.
#[utoipa::path(delete, path = "/nodes/{id}/capture", responses((status = NO_CONTENT)))]
async fn stop_capture(Auth(control, actor): Auth, Path(id): Path<NodeId>) -> StatusOnly {
    control.keys.stop_capture(&actor, id).await?;
    Ok(StatusCode::NO_CONTENT)
}
