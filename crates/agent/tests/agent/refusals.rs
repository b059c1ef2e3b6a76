//! Orders that the host cannot or must not carry out.

use memdeck_local::Memcached;
use memdeck_model::{
    MB,
    agent_link::{HostReport, MAX_PROCESSES, ProcessState, ProcessStatus},
};

use crate::rig::*;

#[tokio::test]
async fn each_refusal_names_its_cause_and_field() {
    let (rig, node) = AgentRig::with_node().await;
    let stranger = Memcached::start().unwrap();
    // The agent counts the processes of its last scan, which can be 100 ms old.
    let report = rig.report(|it| it.found.iter().any(|it| Some(it.pid) == stranger.pid())).await;
    let usable_mb = report.facts.memory_bytes.unwrap() / MB * 9 / 10;
    let cases = [
        (changed(2, |it| it.port = Some(stranger.port())), "is in use", Some("port")),
        (changed(3, |it| it.port = node.port), "is in use", Some("port")),
        (changed(4, |it| it.port = Some(1023)), "from 1024", Some("port")),
        // It would fit but for one of the two that run.
        (
            changed(5, |it| it.settings.memory_mb = usable_mb - 100),
            "has room for",
            Some("memory_mb"),
        ),
        (changed(6, |it| it.settings.memory_mb = u64::MAX), "whole number", Some("memory_mb")),
        (changed(7, |it| it.settings.threads = 0), "threads", None),
        (changed(8, |it| it.settings.growth_factor = -1.0), "growth_factor", None),
        (changed(9, |it| it.settings.item_size_mb = 64), "item size", Some("memory_mb")),
    ];
    rig.assign(cases.iter().map(|case| case.0).chain([order(1), order(1)]));
    for (order, cause, field) in cases {
        let failed = rig.failed(order.id.0).await;
        assert!(failed.problem.as_ref().unwrap().contains(cause), "{failed:?}");
        assert_eq!((failed.problem_field.as_deref(), failed.pid), (field, None));
    }
    assert_eq!(rig.pids(), [node.pid.unwrap()]);
    drop(stranger);
    assert_eq!(rig.running(2, 1).await.problem, None);
}

#[tokio::test]
async fn a_missing_memcached_is_a_problem_of_the_host_and_of_each_node() {
    let mut rig = AgentRig::new().await;
    rig.config.memcached = Some(rig.config.folder.join("memcached"));
    rig.start();
    rig.assign([order(1)]);
    let problem = rig.failed(1).await.problem;
    assert!(problem.as_ref().unwrap().contains("There is no memcached at"));
    let facts = rig.report(|_| true).await.facts;
    assert_eq!((facts.problem, facts.memcached_version), (problem, None));
}

#[tokio::test]
async fn too_many_orders_are_cut_off_and_cost_no_node_that_runs() {
    let (rig, node) = AgentRig::with_node().await;
    let flood = (2..1000).map(|id| changed(-id, |order| order.port = Some(1)));
    rig.assign(flood.chain([order(1)]));
    let is_failed = |it: &&ProcessStatus| it.state == ProcessState::Failed;
    let failed = |report: &HostReport| report.processes.iter().filter(is_failed).count();
    rig.report(|report| failed(report) == MAX_PROCESSES - 1).await;
    assert_eq!(rig.running(1, 1).await.pid, node.pid);
    assert!(rig.node_files().len() <= 2 * MAX_PROCESSES + 2);
}
