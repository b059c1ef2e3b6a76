//! New runs of a node.

use memdeck_local::{Signal, send_signal};
use memdeck_model::agent_link::{ProcessOrder, ProcessState};

use crate::rig::*;

fn restart(run: u32, change: impl FnOnce(&mut ProcessOrder)) -> [ProcessOrder; 1] {
    [ProcessOrder { run, may_restart: true, ..changed(1, change) }]
}

#[tokio::test]
async fn a_restart_keeps_keys_and_start_time_unless_the_size_changes() {
    let (rig, node) = AgentRig::with_node().await;
    let started = start_time(&node);
    store(&node);
    for run in 2..5 {
        rig.assign(restart(run, |it| {
            (it.settings.threads, it.settings.idle_timeout_seconds) = (run, 60)
        }));
        let new = rig.running(1, run).await;
        assert_eq!((new.port, new.crashes, &new.problem), (node.port, 0, &None));
        assert_eq!(stat(&new, "stats", "threads"), run.to_string());
        assert!(has_key(&new) && start_time(&new) == started);
    }
    for (run, memory_mb) in [(5, 128), (6, 16)] {
        rig.assign(restart(run, |it| it.settings.memory_mb = memory_mb));
        let new = rig.running(1, run).await;
        assert!(!has_key(&new) && start_time(&new) > started);
        store(&new);
    }
    assert!(listing(&rig.config.memory_dir).is_empty(), "16 MB are too few for a memory file");
}

#[tokio::test]
async fn a_node_that_serves_waits_for_the_permit_and_one_that_is_down_does_not() {
    let (rig, node) = AgentRig::with_node().await;
    rig.assign([changed(1, |order| order.run = 2)]);
    let after = rig.settled().await.processes.remove(0);
    assert_eq!((after.run, after.pid, after.state), (1, node.pid, ProcessState::Running));
    send_signal(node.pid.unwrap(), Signal::SIGKILL);
    rig.running(1, 2).await;
}

#[tokio::test]
async fn the_next_agent_finishes_a_restart_whose_signal_was_sent() {
    let (mut rig, node) = AgentRig::with_node().await;
    let started = start_time(&node);
    store(&node);
    send_signal(node.pid.unwrap(), Signal::SIGSTOP);
    rig.assign(restart(2, |_| ()));
    rig.node(1, |node| node.run == 2).await;
    rig.stop();
    rig.assign([changed(1, |order| order.run = 2)]);
    rig.start();
    rig.report(|_| true).await;
    send_signal(node.pid.unwrap(), Signal::SIGCONT);
    let new = rig.running(1, 2).await;
    let found = (new.crashes, has_key(&new), start_time(&new));
    assert_eq!(found, (0, true, started), "{new:?}");
}

#[tokio::test]
async fn a_saved_permit_restarts_nothing() {
    let (mut rig, node) = AgentRig::with_node().await;
    rig.stop();
    // As an agent leaves it that is killed just before its signal.
    let file = rig.config.folder.join("nodes/1.json");
    let mut saved: serde_json::Value =
        serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
    saved["order"] = serde_json::to_value(restart(2, |_| ())[0]).unwrap();
    saved["run"]["phase"] = "stopping".into();
    std::fs::write(file, saved.to_string()).unwrap();
    rig.script.send_modify(|script| script.is_away = true);
    rig.start();
    rig.console(|script| (script.refused > 3).then_some(())).await;
    rig.assign([order(1)]);
    rig.script.send_modify(|script| script.is_away = false);
    assert_eq!(rig.running(1, 1).await.pid, node.pid);
}

#[tokio::test]
async fn a_run_that_the_host_cannot_take_leaves_the_last_one_serving() {
    let (rig, node) = AgentRig::with_node().await;
    store(&node);
    rig.assign(restart(2, |order| order.settings.memory_mb = 4_194_304));
    let failed = rig.failed(1).await;
    assert_eq!((failed.run, failed.problem_field.as_deref()), (2, Some("memory_mb")));
    rig.assign([order(1)]);
    assert!(rig.running(1, 1).await.pid == node.pid && has_key(&node));
}

#[tokio::test]
async fn a_node_that_hangs_is_killed_for_its_restart() {
    let (rig, node) = AgentRig::with_node().await;
    store(&node);
    send_signal(node.pid.unwrap(), Signal::SIGSTOP);
    rig.assign(restart(2, |_| ()));
    let new = rig.running(1, 2).await;
    assert!(!has_key(&new) && rig.pids() == [new.pid.unwrap()]);
}

#[tokio::test]
async fn an_upgrade_is_reported_and_an_old_version_gets_no_memory_file() {
    let mut rig = AgentRig::new().await;
    let memcached = memdeck_local::find_program("memcached").unwrap();
    let body = format!("exec {} \"$@\"", memcached.display());
    rig.script_memcached("1.5.17", &body);
    rig.start();
    rig.assign([order(1)]);
    rig.running(1, 1).await;
    assert!(listing(&rig.config.memory_dir).is_empty());
    rig.script_memcached("1.6.99", &body);
    rig.report(|report| report.facts.memcached_version.as_deref() == Some("1.6.99")).await;
    rig.assign(restart(2, |_| ()));
    rig.running(1, 2).await;
    assert_eq!(listing(&rig.config.memory_dir).len(), 1);
}
