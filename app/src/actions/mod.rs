//! The server functions: thin doors to the control plane, for a page's changes and look-ups.

mod alerts;
mod keys;
mod system;

pub use alerts::*;
pub use keys::*;
use leptos::{
    prelude::*,
    server_fn::{
        codec::{Json, JsonEncoding},
        error::{FromServerFnError, ServerFnErrorErr},
    },
};
use memdeck_model::{
    buckets::{BucketChange, BucketLogin, ChangedBucket, NewBucket, Rotation},
    clusters::{Cluster, ClusterChange, NewCluster},
    forecast::Forecast,
    gateways::Applied,
    inventory::{ImportPreview, NodeImport},
    names::{NodeId, OperationId, Secret, TokenId},
    nodes::{ChangedNode, NewNode, NodeChange, Probe},
    operations::{Operation, Throttle},
    people::{Invitation, IssuedToken, NewToken, NewUser, UserChange},
    problem::{Problem, ProblemKind},
    rebalance::{Rebalance, RebalancePreview},
    tenants::{NewTenant, Tenant, TenantChange},
};
use serde::{Deserialize, Serialize};
pub use system::*;

#[cfg(feature = "ssr")]
use crate::caller::Caller;
use crate::jump::Match;

/// The control plane's verdict, if the call reached it. A refusal is an ordinary answer, which
/// a form shows beside a field.
pub type Answer<T> = Result<Result<T, Problem>, Failure>;

/// Why a call never reached the control plane.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Failure(pub Problem);

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        failure.0
    }
}

impl FromServerFnError for Failure {
    type Encoder = JsonEncoding;

    fn from_server_fn_error(error: ServerFnErrorErr) -> Self {
        Self(match error {
            ServerFnErrorErr::Request(_) => Problem::new(
                ProblemKind::Unavailable,
                "Memdeck did not answer. Check that it is running, then try again.",
            ),
            _ => Problem::new(
                ProblemKind::Invalid,
                "Memdeck could not read that request. Reload the page, then try again.",
            ),
        })
    }
}

/// Does nothing but fail without a login. A feed cannot see why it was refused; this can.
#[server(prefix = "/actions", endpoint = "check-login", input = Json)]
pub async fn check_login() -> Result<(), Failure> {
    Caller::current().map(drop)
}

#[server(prefix = "/actions", endpoint = "find-places", input = Json)]
pub async fn find_places(text: String) -> Answer<Vec<Match>> {
    Ok(crate::live::find::find(&Caller::current()?, &text).await)
}

#[server(prefix = "/actions", endpoint = "probe-node", input = Json)]
pub async fn probe_node(node: NewNode) -> Answer<Probe> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.nodes.probe(&actor, &node).await)
}

#[server(prefix = "/actions", endpoint = "preview-rebalance", input = Json)]
pub async fn preview_rebalance(cluster: String, change: Rebalance) -> Answer<RebalancePreview> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.previews.rebalance(&actor, &cluster, change).await)
}

#[server(prefix = "/actions", endpoint = "start-rebalance", input = Json)]
pub async fn start_rebalance(cluster: String, change: Rebalance) -> Answer<Operation> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(match control.operations.rebalance(&actor, &cluster, change).await {
        Ok(accepted) => control.operations.get(&actor, accepted.operation_id).await,
        Err(problem) => Err(problem),
    })
}

#[server(prefix = "/actions", endpoint = "preview-import", input = Json)]
pub async fn preview_import(cluster: String, list: NodeImport) -> Answer<ImportPreview> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.imports.preview(&actor, &cluster, list).await)
}

/// None if there was nothing to add.
#[server(prefix = "/actions", endpoint = "import-nodes", input = Json)]
pub async fn import_nodes(cluster: String, list: NodeImport) -> Answer<Option<Operation>> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(match control.imports.apply(&actor, &cluster, list).await.map(|it| it.operation_id) {
        Ok(Some(id)) => control.operations.get(&actor, id).await.map(Some),
        other => other.map(|_| None),
    })
}

#[server(prefix = "/actions", endpoint = "change-node", input = Json)]
pub async fn change_node(id: NodeId, change: NodeChange) -> Answer<ChangedNode> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.nodes.update(&actor, id, change).await)
}

#[server(prefix = "/actions", endpoint = "preview-stop", input = Json)]
pub async fn preview_stop(id: NodeId) -> Answer<Forecast> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.previews.stop_node(&actor, id).await)
}

#[server(prefix = "/actions", endpoint = "fail-over-node", input = Json)]
pub async fn fail_over_node(id: NodeId) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.nodes.fail_over(&actor, id).await.map(drop))
}

#[server(prefix = "/actions", endpoint = "rejoin-node", input = Json)]
pub async fn rejoin_node(id: NodeId) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.nodes.rejoin(&actor, id).await.map(drop))
}

#[server(prefix = "/actions", endpoint = "throttle-operation", input = Json)]
pub async fn throttle_operation(id: OperationId, throttle: Throttle) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.operations.throttle(&actor, id, throttle).await.map(drop))
}

/// Resumes it if `paused` is false.
#[server(prefix = "/actions", endpoint = "pause-operation", input = Json)]
pub async fn pause_operation(id: OperationId, paused: bool) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(match paused {
        true => control.operations.pause(&actor, id).await.map(drop),
        false => control.operations.resume(&actor, id).await.map(drop),
    })
}

#[server(prefix = "/actions", endpoint = "cancel-operation", input = Json)]
pub async fn cancel_operation(id: OperationId) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.operations.cancel(&actor, id).await.map(drop))
}

#[server(prefix = "/actions", endpoint = "create-cluster", input = Json)]
pub async fn create_cluster(cluster: NewCluster) -> Answer<Cluster> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.clusters.create(&actor, cluster).await)
}

#[server(prefix = "/actions", endpoint = "change-cluster", input = Json)]
pub async fn change_cluster(name: String, change: ClusterChange) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.clusters.update(&actor, &name, change).await.map(drop))
}

#[server(prefix = "/actions", endpoint = "delete-cluster", input = Json)]
pub async fn delete_cluster(name: String) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.clusters.delete(&actor, &name).await)
}

#[server(prefix = "/actions", endpoint = "create-tenant", input = Json)]
pub async fn create_tenant(tenant: NewTenant) -> Answer<Tenant> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.tenants.create(&actor, tenant).await)
}

#[server(prefix = "/actions", endpoint = "change-tenant", input = Json)]
pub async fn change_tenant(name: String, change: TenantChange) -> Answer<Tenant> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.tenants.update(&actor, &name, change).await)
}

#[server(prefix = "/actions", endpoint = "flush-tenant", input = Json)]
pub async fn flush_tenant(name: String) -> Answer<Applied> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.buckets.flush_tenant(&actor, &name).await)
}

#[server(prefix = "/actions", endpoint = "delete-tenant", input = Json)]
pub async fn delete_tenant(name: String) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.tenants.delete(&actor, &name).await)
}

#[server(prefix = "/actions", endpoint = "create-bucket", input = Json)]
pub async fn create_bucket(bucket: NewBucket) -> Answer<BucketLogin> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.buckets.create(&actor, bucket).await)
}

#[server(prefix = "/actions", endpoint = "change-bucket", input = Json)]
pub async fn change_bucket(name: String, change: BucketChange) -> Answer<ChangedBucket> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.buckets.update(&actor, &name, change).await)
}

#[server(prefix = "/actions", endpoint = "flush-bucket", input = Json)]
pub async fn flush_bucket(name: String) -> Answer<Applied> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.buckets.flush(&actor, &name).await)
}

#[server(prefix = "/actions", endpoint = "delete-bucket", input = Json)]
pub async fn delete_bucket(name: String) -> Answer<Applied> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.buckets.delete(&actor, &name).await)
}

#[server(prefix = "/actions", endpoint = "rotate-secret", input = Json)]
pub async fn rotate_secret(name: String, rotation: Rotation) -> Answer<BucketLogin> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.buckets.rotate_secret(&actor, &name, rotation).await)
}

#[server(prefix = "/actions", endpoint = "end-grace", input = Json)]
pub async fn end_grace(name: String) -> Answer<Applied> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.buckets.end_grace(&actor, &name).await)
}

#[server(prefix = "/actions", endpoint = "create-token", input = Json)]
pub async fn create_token(token: NewToken) -> Answer<IssuedToken> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.tokens.create(&actor, token).await)
}

#[server(prefix = "/actions", endpoint = "revoke-token", input = Json)]
pub async fn revoke_token(id: TokenId) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.tokens.revoke(&actor, id).await)
}

#[server(prefix = "/actions", endpoint = "forget-gateway", input = Json)]
pub async fn forget_gateway(id: String) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.gateways.forget(&actor, &id).await)
}

#[server(prefix = "/actions", endpoint = "flush-application", input = Json)]
pub async fn flush_application(name: String) -> Answer<Applied> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.buckets.flush_application(&actor, &name).await)
}

#[server(prefix = "/actions", endpoint = "invite-user", input = Json)]
pub async fn invite_user(user: NewUser) -> Answer<Invitation> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.users.invite(&actor, user).await)
}

#[server(prefix = "/actions", endpoint = "renew-invitation", input = Json)]
pub async fn renew_invitation(name: String) -> Answer<Invitation> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.users.renew_invitation(&actor, &name).await)
}

#[server(prefix = "/actions", endpoint = "change-user", input = Json)]
pub async fn change_user(name: String, change: UserChange) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.users.update(&actor, &name, change).await.map(drop))
}

#[server(prefix = "/actions", endpoint = "delete-user", input = Json)]
pub async fn delete_user(name: String) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.users.delete(&actor, &name).await)
}

#[server(prefix = "/actions", endpoint = "sign-out-user", input = Json)]
pub async fn sign_out_user(name: String) -> Answer<()> {
    let Caller { control, actor, .. } = Caller::current()?;
    Ok(control.users.sign_out(&actor, &name).await)
}

#[server(prefix = "/actions", endpoint = "change-password", input = Json)]
pub async fn change_password(current: Secret, new: Secret) -> Answer<()> {
    let Caller { control, actor, login } = Caller::current()?;
    Ok(control.logins.change_password(&actor, &current, &new, &login).await)
}
