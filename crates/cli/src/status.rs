//! `memdeck status` and `memdeck diagnostics`: is the cache healthy, helping or full, and what goes on?

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use clap::Args;
use memdeck_model::{
    clusters::{Cluster, Resilience},
    events::Severity,
    format::{self, megabytes, or_unknown},
    gateways::Gateway,
    nodes::{Limitation, MaintenanceState, Node, NodeState},
    operations::Operation,
    stats::{Point, Series, hit_ratio},
    system::SystemHealth,
};
use serde::Serialize;

use crate::{
    failure::{Exit, Result},
    in_cluster::cluster_path,
    operations, print, restart_steps,
    session::{ApiSession, NoArguments, typed},
};

/// Each question has the control server ask every node.
const ASK_EVERY: Duration = Duration::from_secs(1);

/// For a command that asks whether all is well.
#[derive(Args)]
pub struct RetryFlags {
    /// Ask again until the answer is good
    #[arg(long)]
    wait: bool,
    /// How long to keep asking. By default an hour
    #[arg(long, value_name = "SECONDS", requires = "wait")]
    timeout: Option<u32>,
}

impl RetryFlags {
    /// Asks once, or with `--wait` until `trouble` finds none. Gives the last answer, and what to
    /// exit with if that has any.
    pub(crate) fn ask<T>(
        &self,
        ask: impl Fn() -> Result<T>,
        trouble: impl Fn(&T) -> Option<String>,
    ) -> Result<(T, Exit)> {
        let (began, mut said) = (Instant::now(), None::<String>);
        loop {
            let answer = ask();
            let cause: Option<String> = match &answer {
                Ok(answer) => trouble(answer),
                Err(failure) => (failure.exit == Exit::Unavailable).then(|| failure.to_string()),
            };
            let has_run_out = began.elapsed().as_secs() >= self.timeout.unwrap_or(3600).into();
            let Some(cause) = cause.filter(|_| self.wait && !has_run_out) else {
                return Ok((answer?, if self.wait { Exit::TimedOut } else { Exit::Trouble }));
            };
            if said.as_ref() != Some(&cause) {
                print::note(&format!("Waiting: {cause}"));
            }
            said = Some(cause);
            sleep(ASK_EVERY);
        }
    }
}

#[derive(Serialize)]
struct StatusReport {
    healthy: bool,
    troubles: Vec<String>,
    clusters: Vec<ClusterStatus>,
    gateways: Vec<Gateway>,
}

#[derive(Serialize)]
struct ClusterStatus {
    #[serde(flatten)]
    cluster: Cluster,
    /// Over the last ten seconds.
    ops_per_second: Option<f64>,
    hit_ratio: Option<f64>,
    resilience: Resilience,
    operations: Vec<Operation>,
    /// What to know of it, though nothing suffers from that now.
    notes: Vec<String>,
}

fn look_at_node(node: &Node, troubles: &mut Vec<String>, notes: &mut Vec<String>) {
    let subject = format!("{}: The node {}", node.cluster, node.name);
    let is_down: bool = node.state == NodeState::Down;
    notes.extend(node.maintenance.map(|state| match state {
        MaintenanceState::Entering => format!("{subject} is entering maintenance."),
        MaintenanceState::On if is_down => format!("{subject} is in maintenance, and stopped."),
        MaintenanceState::On => format!("{subject} is in maintenance."),
        MaintenanceState::Leaving => format!("{subject} is leaving maintenance."),
    }));
    if node.maintenance == Some(MaintenanceState::On) {
        return;
    }
    notes.extend(node.restarting.then(|| format!("{subject} is restarting.")));
    notes.extend(node.differences.iter().map(|words| format!("{subject}: {words}")));
    let host = node.host.as_ref().filter(|host| host.settings.is_some());
    notes.extend(
        host.filter(|host| host.process.is_none()).map(|host| {
            format!("{subject}: The agent of its host {} is out of contact.", host.name)
        }),
    );
    for Limitation { severity, message, .. } in &node.limitations {
        let list = if *severity == Severity::Info { &mut *notes } else { &mut *troubles };
        list.push(format!("{subject}: {message}"));
    }
    if is_down {
        let exit = host.and_then(|host| host.process.as_ref()?.problem.as_deref());
        let causes: Vec<&str> = node.problem.as_deref().into_iter().chain(exit).collect();
        troubles.push(format!("{subject} is down. {}", causes.join(" ")));
    } else if let Some(cause) = node.problem.as_ref().filter(|_| !node.restarting) {
        troubles.push(format!("{subject} is out of sight. {cause}"));
    }
}

/// Also adds what is wrong with it to `troubles`.
fn look_at(
    session: &ApiSession,
    cluster: Cluster,
    troubles: &mut Vec<String>,
) -> Result<ClusterStatus> {
    let (path, name) = (cluster_path(&cluster.name), &cluster.name);
    let mut notes: Vec<String> = Vec::new();
    for node in session.all::<Node>(&format!("{path}/nodes"))? {
        look_at_node(&node, troubles, &mut notes);
    }
    let resilience: Resilience = typed(&session.get(&format!("{path}/resilience"))?)?;
    let grave = resilience.sentences.iter().filter(|sentence| sentence.severity == Severity::Error);
    let causes = grave.map(|sentence| &sentence.text).chain(&cluster.follow_problem);
    troubles.extend(causes.map(|cause| format!("{name}: {cause}")));
    let warnings = resilience.sentences.iter().filter(|it| it.severity == Severity::Warning);
    notes.extend(warnings.map(|sentence| format!("{name}: {}", sentence.text)));

    let operations: Vec<Operation> = operations::running(session, name)?;
    for operation in &operations {
        let stop: Option<&str> = restart_steps::stopped_because(operation);
        troubles.extend(stop.map(|cause| format!("{name}: Operation {}: {cause}", operation.id)));
    }
    let Series { points, .. } = typed(&session.get(&format!("{path}/stats?range=10s"))?)?;
    let sum = |count: fn(&Point) -> Option<u64>| points.iter().filter_map(count).sum::<u64>();
    let seconds = sum(|point| point.ops.and(Some(point.seconds.into())));
    Ok(ClusterStatus {
        cluster,
        ops_per_second: (seconds > 0).then(|| sum(|point| point.ops) as f64 / seconds as f64),
        hit_ratio: hit_ratio(sum(|point| point.hits), sum(|point| point.misses)),
        resilience,
        operations,
        notes,
    })
}

fn read(session: &ApiSession) -> Result<StatusReport> {
    let system: SystemHealth = match session.get("/system") {
        // An older control server has no such route.
        Err(failure) if failure.exit == Exit::NotFound => SystemHealth::default(),
        answer => typed(&answer?)?,
    };
    let mut troubles: Vec<String> = system.troubles.into_iter().map(|it| it.message).collect();
    let clusters = (session.all::<Cluster>("/clusters")?.into_iter())
        .map(|cluster| look_at(session, cluster, &mut troubles))
        .collect::<Result<Vec<ClusterStatus>>>()?;
    let gateways: Vec<Gateway> = session.all("/gateways")?;
    for Gateway { name, in_contact, stopped, problems, .. } in &gateways {
        if !in_contact && !stopped {
            troubles.push(format!("The gateway {name} is out of contact."));
        }
        let problems = problems.iter().filter(|_| *in_contact);
        troubles.extend(problems.map(|problem| format!("The gateway {name}: {problem}")));
    }
    Ok(StatusReport { healthy: troubles.is_empty(), troubles, clusters, gateways })
}

pub(crate) fn run(session: &ApiSession, until: RetryFlags) -> Result {
    let (status, exit) = until.ask(|| read(session), |status| status.troubles.first().cloned())?;
    if session.json {
        print::json(&serde_json::json!(status))?;
    } else {
        describe(&status)?;
    }
    match status.troubles.len() {
        0 => Ok(()),
        count => Err(exit.because(format!("{} found", format::plural(count, "problem")))),
    }
}

fn describe(StatusReport { clusters, gateways, troubles, .. }: &StatusReport) -> Result {
    let row = |status: &ClusterStatus| {
        let ClusterStatus { cluster, ops_per_second, hit_ratio, resilience, .. } = status;
        // The verdict has asked the nodes, so it knows of a death before the node is judged down.
        let down: u32 = cluster.nodes_down.max(resilience.nodes_unreachable);
        [
            cluster.name.clone(),
            format!("{} of {}", cluster.nodes.saturating_sub(down), cluster.nodes),
            cluster.buckets.to_string(),
            format!("{} of {}", megabytes(cluster.allocated_mb), megabytes(cluster.usable_mb)),
            or_unknown(cluster.outside_mb, megabytes),
            or_unknown(cluster.fitting_mb, |mb| megabytes(mb.saturating_sub(cluster.allocated_mb))),
            or_unknown(*ops_per_second, format::rate),
            or_unknown(*hit_ratio, format::percent),
        ]
    };
    let headings =
        ["CLUSTER", "NODES UP", "BUCKETS", "QUOTAS", "UNMANAGED", "ROOM", "OPS", "HIT RATIO"];
    print::table(clusters, (headings, row))?;
    let in_contact = gateways.iter().filter(|gateway| gateway.in_contact).count();
    print::line("")?;
    print::line(&format!("Gateways in contact: {in_contact} of {}", gateways.len()))?;
    for operation in clusters.iter().flat_map(|status| &status.operations) {
        let Operation { id, summary, progress, problem, paused, .. } = operation;
        let paused = if *paused { " and paused" } else { "" };
        let (progress, problem) =
            (format::percent(*progress), problem.as_deref().unwrap_or_default());
        let step = operation.restart.as_ref().and_then(restart_steps::position);
        let step: String = step.map(|step| format!(" ({step})")).unwrap_or_default();
        let line = format!("Operation {id}: {summary}, {progress} done{paused}{step}. {problem}");
        print::line(line.trim_end())?;
    }
    for note in clusters.iter().flat_map(|status| &status.notes) {
        print::line(&format!("Note: {note}"))?;
    }
    match troubles[..] {
        [] => print::line("No trouble."),
        _ => troubles.iter().try_for_each(|trouble| print::line(&format!("Trouble: {trouble}"))),
    }
}

pub(crate) fn diagnostics(session: &ApiSession, _: NoArguments) -> Result {
    print::json(&session.get("/diagnostics")?)
}
