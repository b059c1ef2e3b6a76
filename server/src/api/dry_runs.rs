//! The route that tries a series of calls on a copy of the configuration.

use std::time::Duration;

use axum::{
    Router,
    extract::{DefaultBodyLimit, Request},
    http::{StatusCode, Uri},
};
use memdeck_control::{Actor, DryRunSession};
use memdeck_model::{
    address::NodeAddress,
    clusters::Cluster,
    names::OperationId,
    problem::{Problem, ProblemKind},
};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::timeout;
use tower::Service;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;

use super::{
    alerts, buckets, clusters,
    handler::{Auth, MAX_BODY_BYTES, api_routes},
    hosts, nodes, operations, restarts, tenants, users,
};

const MAX_DRY_RUN_BYTES: usize = 8 << 20;
/// With the wait for a turn, it stays within the time that any request has.
const TIME_LIMIT: Duration = Duration::from_secs(50);
/// It stops after this many.
const MAX_REFUSALS: usize = 20;
const LISTS: [&str; 6] = ["clusters", "tenants", "buckets", "users", "channels", "alert-rules"];

/// Calls to try, each on what those before it leave.
#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
struct NewDryRun {
    calls: Vec<PlannedCall>,
}

/// A call that creates, changes or deletes a cluster, tenant, bucket, user, channel or alert rule,
/// starts, changes or restarts a node, or starts a rebalance or a rolling restart.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct PlannedCall {
    /// `POST`, `PATCH` or `DELETE`.
    method: String,
    /// Without `/api/v1`. A node may be named by its address, as in `/nodes/cache1:11211`.
    path: String,
    #[serde(default)]
    body: Value,
}

/// What the calls would do.
#[derive(Default, Serialize, ToSchema)]
struct DryRunResult {
    /// The calls that passed, counted from 0, in the order in which to make them. Wait for each
    /// one's operation before the next.
    order: Vec<usize>,
    /// The calls that did not, up to 20. Empty if all passed.
    refusals: Vec<RefusedCall>,
    /// The clusters afterwards, if all passed and the caller may see clusters.
    clusters: Vec<Cluster>,
}

/// The error that a call would get.
#[derive(Serialize, ToSchema)]
struct RefusedCall {
    /// Its place in `calls`, from 0.
    call: usize,
    status: u16,
    detail: String,
    field: Option<String>,
}

impl PlannedCall {
    /// Other routes reach beyond the copy: to keys, receivers of alerts or gateways.
    fn is_configuration(&self) -> bool {
        if !self.path.parse::<Uri>().is_ok_and(|uri| uri.path() == self.path) {
            return false;
        }
        let parts: Vec<&str> = self.path.split('/').collect();
        match (self.method.as_str(), &parts[..]) {
            ("POST", ["", "clusters", _, "rebalances" | "rolling-restart"])
            | ("POST", ["", "hosts", _, "nodes"] | ["", "nodes", _, "restart"])
            | ("PATCH", ["", "nodes", _]) => true,
            ("POST", ["", list]) | ("PATCH" | "DELETE", ["", list, _]) => LISTS.contains(list),
            _ => false,
        }
    }
}

api_routes! {
    fn routes(control, actor);

    /// Try changes of configuration, and change nothing.
    ///
    /// Each call goes through its own route, on a copy of the configuration. One that conflicts is tried
    /// again after the others, which may make room for it.
    #[route(post, "/dry-runs", OK)]
    async fn dry_run(Body(new: NewDryRun, MAX_DRY_RUN_BYTES)) -> DryRunResult {
        if let Some(index) = new.calls.iter().position(|call| !call.is_configuration()) {
            let message = "A dry run takes only calls that change the configuration.";
            return Err(Problem::invalid(&format!("calls.{index}.path"), message).into());
        }
        let copy: DryRunSession = control.begin_dry_run(&actor).await?;
        let outcome = timeout(TIME_LIMIT, try_all(&copy, &actor, &new.calls)).await;
        copy.close().await;
        let seconds = TIME_LIMIT.as_secs();
        let message = format!("Trying them takes over {seconds} s. Make fewer changes at once.");
        outcome.map_err(|_| Problem::invalid("calls", message))??
    }
}

async fn try_all(
    copy: &DryRunSession,
    actor: &Actor,
    calls: &[PlannedCall],
) -> Result<DryRunResult, Problem> {
    let all = [
        clusters::routes,
        nodes::routes,
        hosts::routes,
        restarts::routes,
        operations::routes,
        tenants::routes,
        buckets::routes,
        users::routes,
        alerts::routes,
    ];
    let routes = all.iter().fold(OpenApiRouter::new(), |merged, routes| merged.merge(routes()));
    let mut router: Router = (routes.split_for_parts().0)
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .with_state(copy.control().clone());

    let mut result = DryRunResult::default();
    let mut left: Vec<usize> = (0..calls.len()).collect();
    loop {
        result.refusals.clear();
        let mut has_conflict = false;
        for &call in &left {
            let (status, answer) = try_one(copy, actor, &mut router, &calls[call]).await?;
            if status.is_success() {
                result.order.push(call);
                continue;
            }
            has_conflict |= status == StatusCode::CONFLICT;
            let text = |field: &str| answer[field].as_str().map(str::to_owned);
            let (detail, field) = (text("detail").unwrap_or_default(), text("field"));
            result.refusals.push(RefusedCall { call, status: status.as_u16(), detail, field });
            if status.is_server_error() || (!has_conflict && result.refusals.len() == MAX_REFUSALS)
            {
                has_conflict = false;
                break;
            }
        }
        // Other refusals are tried again too, as they may be about what a conflict has put off.
        if !has_conflict || result.refusals.len() == left.len() {
            break;
        }
        left = result.refusals.iter().map(|refused| refused.call).collect();
    }
    result.refusals.truncate(MAX_REFUSALS);
    if result.refusals.is_empty() {
        result.clusters = match copy.control().clusters.list(actor).await {
            Err(problem) if problem.kind == ProblemKind::Forbidden => Vec::new(),
            clusters => clusters?,
        };
    }
    Ok(result)
}

/// Gives the route's answer, and does what the workers would do before the next call.
async fn try_one(
    copy: &DryRunSession,
    actor: &Actor,
    router: &mut Router,
    call: &PlannedCall,
) -> Result<(StatusCode, Value), Problem> {
    let mut path: String = call.path.clone();
    let below =
        call.path.strip_prefix("/nodes/").map(|it| it.split_at(it.find('/').unwrap_or(it.len())));
    if let Some((node, action)) = below.filter(|(id, _)| id.parse::<i64>().is_err()) {
        let node = percent_decode_str(node).decode_utf8_lossy().parse::<NodeAddress>();
        let found = match node {
            Ok(address) => copy.node_at(actor, &address).await?,
            Err(_) => None,
        };
        let Some(id) = found else {
            return Ok((StatusCode::NOT_FOUND, json!({"detail": "No node has that address."})));
        };
        path = format!("/nodes/{id}{action}");
    }
    let body: String = if call.body.is_null() { String::new() } else { call.body.to_string() };
    let request = (Request::builder().method(call.method.as_str()).uri(path))
        .extension(Auth(copy.control().clone(), actor.clone()))
        .body(axum::body::Body::from(body))
        .map_err(|error| Problem::invalid("calls", error.to_string()))?;
    let Ok(response) = router.call(request).await;
    let status: StatusCode = response.status();
    let bytes = axum::body::to_bytes(response.into_body(), MAX_DRY_RUN_BYTES).await;
    let answer: Value = serde_json::from_slice(&bytes.unwrap_or_default()).unwrap_or_default();
    if let Some(id) = answer["operation_id"].as_i64() {
        copy.finish_operation(OperationId(id)).await?;
    }
    if status.is_success() && call.body["follows"].is_string() {
        copy.follow_names().await?;
    }
    Ok((status, answer))
}
