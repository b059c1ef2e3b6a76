//! Puts the demo's nodes, tenants and buckets into the control server, as an operator would.

use std::net::SocketAddr;

use memdeck_control::{Actor, Control};
use memdeck_model::{
    buckets::{NewBucket, Rotation},
    names::DEFAULT_NAME,
    nodes::{NewNode, Removal},
    problem::{Problem, ProblemKind},
    tenants::NewTenant,
};

use super::{
    client::{DemoClient, DemoClientError::Refused},
    state::{DemoState, NODES},
    workloads::{TENANTS, WORKLOADS},
};

type Seeded = Result<(), Problem>;

/// Every step may be taken again, so a start that was cut short is finished by the next.
pub async fn prepare(control: &Control, state: &mut DemoState, gateway: SocketAddr) -> Seeded {
    let actor = Actor::system("demo");
    replace_lost(control, &actor, state).await?;
    if !state.seeded {
        seed(control, &actor, state).await?;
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

async fn seed(control: &Control, actor: &Actor, state: &mut DemoState) -> Seeded {
    for (port, letter) in state.ports.iter().take(NODES - 1).zip('a'..) {
        let node = NewNode {
            address: address(*port),
            name: Some(format!("cache-{letter}")),
            zone: Some(format!("zone-{letter}")),
            ..NewNode::default()
        };
        unless(ProblemKind::Conflict, control.nodes.add(actor, DEFAULT_NAME, node).await)?;
    }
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

/// Points the clusters away from ports that now belong to some other program.
async fn replace_lost(control: &Control, actor: &Actor, state: &mut DemoState) -> Seeded {
    while let Some(&(lost, place)) = state.lost_ports.last() {
        for cluster in control.clusters.list(actor).await? {
            let nodes = control.nodes.list(actor, &cluster.name).await?;
            let old = nodes.into_iter().find(|node| node.address == address(lost));
            let Some((old, port)) = old.zip(state.ports.get(place)) else { continue };
            control.nodes.remove(actor, old.id, Removal { now: true, confirm: true }).await?;
            let node = NewNode {
                address: address(*port),
                name: Some(old.name),
                zone: old.zone,
                weight: Some(old.weight.into()),
                ..NewNode::default()
            };
            unless(ProblemKind::Conflict, control.nodes.add(actor, &cluster.name, node).await)?;
        }
        state.lost_ports.pop();
    }
    Ok(())
}

fn address(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

/// Lets one kind of refusal pass.
fn unless<T>(expected: ProblemKind, outcome: Result<T, Problem>) -> Result<Option<T>, Problem> {
    match outcome {
        Err(problem) if problem.kind == expected => Ok(None),
        other => other.map(Some),
    }
}
