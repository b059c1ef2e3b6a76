//! Puts the demo's nodes, tenants and buckets into the control server, as an operator would.

use std::net::SocketAddr;

use anyhow::Result;
use memdeck_control::{Actor, Control};
use memdeck_model::{
    buckets::{NewBucket, Rotation},
    problem::{Problem, ProblemKind},
    tenants::NewTenant,
};

use super::{
    client::{DemoClient, DemoClientError::Refused},
    nodes::DemoNodes,
    state::DemoState,
    workloads::{TENANTS, WORKLOADS},
};

/// Every step may be taken again, so a start that was cut short is finished by the next.
pub async fn prepare(
    control: &Control,
    nodes: &mut DemoNodes,
    state: &mut DemoState,
    gateway: SocketAddr,
) -> Result<()> {
    let actor = Actor::system("demo");
    nodes.replace_lost(control, &actor, state).await?;
    if !state.seeded {
        nodes.seed(control, &actor, state).await?;
        seed_buckets(control, &actor, state).await?;
        state.seeded = true;
    }
    for bucket in WORKLOADS.iter().map(|workload| workload.bucket) {
        if let Some(secret) = state.secrets.get(bucket)
            && !matches!(DemoClient::log_in(gateway, bucket, secret).await, Err(Refused))
        {
            continue;
        }
        // The visitor has rotated the secret. Theirs stays valid for a day beside the new one.
        let rotation = Rotation { grace_seconds: Some(86_400) };
        let rotated = control.buckets.rotate_secret(&actor, bucket, rotation).await;
        match unless(ProblemKind::NotFound, rotated)? {
            Some(login) => state.secrets.insert(login.name, login.secret),
            None => state.secrets.remove(bucket),
        };
    }
    Ok(())
}

async fn seed_buckets(control: &Control, actor: &Actor, state: &mut DemoState) -> Result<()> {
    for (name, quota_mb) in TENANTS {
        let tenant = NewTenant { name: name.to_owned(), quota_mb: Some(quota_mb) };
        unless(ProblemKind::Conflict, control.tenants.create(actor, tenant).await)?;
    }
    for workload in WORKLOADS {
        let bucket = NewBucket {
            name: workload.bucket.to_owned(),
            quota_mb: workload.quota_mb,
            copies: Some(workload.copies),
            tenant: Some(workload.tenant.to_owned()),
            ..NewBucket::default()
        };
        let login = unless(ProblemKind::Conflict, control.buckets.create(actor, bucket).await)?;
        state.secrets.extend(login.map(|login| (login.name, login.secret)));
    }
    Ok(())
}

/// Lets one kind of refusal pass.
fn unless<T>(expected: ProblemKind, outcome: Result<T, Problem>) -> Result<Option<T>, Problem> {
    match outcome {
        Err(problem) if problem.kind == expected => Ok(None),
        other => other.map(Some),
    }
}
