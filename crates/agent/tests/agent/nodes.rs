//! Starting, crashes, adoption and removal.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    time::{Duration, Instant},
};

use memdeck_local::{Signal, send_signal};
use memdeck_model::agent_link::{MAX_OUTPUT_BYTES, ProcessState};

use crate::rig::*;

#[tokio::test]
async fn a_node_runs_unprivileged_with_its_settings_and_leaves_nothing_when_removed() {
    let (rig, node) = AgentRig::with_node().await;
    let pid = node.pid.unwrap();
    assert_eq!(stat(&node, "stats", "pid"), pid.to_string());
    for (name, value) in [("inter", "127.0.0.1"), ("udpport", "0"), ("num_threads", "1")] {
        assert_eq!(stat(&node, "stats settings", name), value);
    }
    assert!(node.resident_bytes.unwrap() > 39 << 20);
    assert_eq!(proc_file(pid, "environ"), "");
    let status = proc_file(pid, "status");
    let mut owners =
        status.lines().filter(|line| line.starts_with("Uid:") || line.starts_with("Gid:"));
    assert!(owners.all(|line| !line.split_whitespace().any(|id| id == "0")), "{status}");
    let folder = listing(&rig.config.memory_dir)[0].join("1");
    assert_eq!(fs::metadata(&folder).unwrap().mode() & 0o777, 0o700);
    assert_eq!(fs::metadata(folder.join("memory")).unwrap().len(), 64 << 20);

    rig.assign([]);
    rig.report(|report| report.processes.is_empty()).await;
    assert_eq!((rig.pids(), rig.node_files()), (vec![], vec![]));
}

#[tokio::test]
async fn a_crash_is_reported_and_each_further_one_waits_longer() {
    let (rig, mut node) = AgentRig::with_node().await;
    for (crashes, least) in [(1, 0), (2, 1), (3, 2)] {
        let (before, started, begun) = (node.clone(), start_time(&node), Instant::now());
        store(&node);
        send_signal(node.pid.unwrap(), Signal::SIGABRT);
        node = rig.node(1, |it| it.crashes == crashes && it.state == ProcessState::Running).await;
        assert!(begun.elapsed() >= Duration::from_secs(least));
        assert!(node.problem.as_ref().unwrap().contains("SIGABRT"));
        assert!(node.output.contains("clean cache"), "{}", node.output);
        assert!(node.port == before.port && start_time(&node) > started && !has_key(&node));
    }
    let reports = &rig.script.borrow().reports;
    assert!(
        reports.iter().flat_map(|it| &it.processes).any(|it| it.state == ProcessState::Crashed)
    );
}

#[tokio::test]
async fn a_run_that_never_answers_has_failed_with_the_end_of_its_output() {
    let mut rig = AgentRig::new().await;
    rig.script_memcached("1.6.0", "/usr/bin/seq 100000; printf 'no luck\\033\\377' >&2; exit 7");
    rig.start();
    rig.assign([order(1)]);
    let node = rig.failed(1).await;
    assert!(node.problem.unwrap().contains("exit code 7"));
    assert!(node.output.ends_with("100000\nno luck  ") && node.output.len() == MAX_OUTPUT_BYTES);
    until(|| fs::metadata(rig.config.folder.join("nodes/1.log")).unwrap().len() < 70_000).await;
}

#[tokio::test]
async fn the_next_agent_adopts_a_node_and_notices_its_crash() {
    let (mut rig, node) = AgentRig::with_node().await;
    store(&node);
    rig.stop();
    rig.start();
    let first = rig.console(|script| script.reports.first().cloned()).await;
    assert_eq!(first.processes.len(), 1);
    assert_eq!(rig.running(1, 1).await.pid, node.pid);
    assert!(has_key(&node));
    send_signal(node.pid.unwrap(), Signal::SIGKILL);
    let again = rig.node(1, |it| it.crashes == 1 && it.state == ProcessState::Running).await;
    assert_eq!(rig.pids(), [again.pid.unwrap()]);
}

#[tokio::test]
async fn a_folder_that_others_can_write_to_is_refused_and_a_lost_identity_orphans_no_node() {
    let (mut rig, node) = AgentRig::with_node().await;
    rig.stop();
    let folder = rig.config.folder.clone();
    let set_mode = |mode| fs::set_permissions(&folder, fs::Permissions::from_mode(mode)).unwrap();
    set_mode(0o777);
    let refusal = format!("{:#}", memdeck_agent::HostAgent::open(&rig.config).err().unwrap());
    assert!(refusal.contains("another user can write"), "{refusal}");
    set_mode(0o700);
    fs::remove_file(folder.join("identity.json")).unwrap();
    rig.script.send_modify(|script| script.token = rig.token.map(Into::into));
    rig.start();
    assert_eq!(rig.running(1, 1).await.pid, node.pid);
}

#[tokio::test]
async fn nodes_come_back_after_a_reboot_with_the_console_away() {
    let (mut rig, node) = AgentRig::with_node().await;
    rig.stop();
    send_signal(node.pid.unwrap(), Signal::SIGKILL);
    let listens = || std::net::TcpStream::connect(("127.0.0.1", node.port.unwrap())).is_ok();
    until(|| !listens()).await;
    fs::remove_dir_all(&listing(&rig.config.memory_dir)[0]).unwrap();
    rig.script.send_modify(|script| script.is_away = true);
    rig.start();
    until(listens).await;
    store(&node);
    assert!(rig.script.borrow().reports.is_empty());
}

#[tokio::test]
async fn a_node_whose_file_is_damaged_is_adopted_or_stopped_as_the_console_says() {
    let (mut rig, node) = AgentRig::with_node().await;
    rig.assign([order(1), order(2)]);
    rig.running(2, 1).await;
    rig.stop();
    for file in ["nodes/1.json", "nodes/2.json"] {
        fs::write(rig.config.folder.join(file), "").unwrap();
    }
    rig.assign([order(1)]);
    rig.start();
    let adopted = rig.running(1, 1).await;
    assert_eq!((adopted.pid, adopted.port), (node.pid, node.port));
    until(|| rig.pids() == [node.pid.unwrap()]).await;
}

#[tokio::test]
async fn an_agent_that_ends_at_any_moment_leaves_no_orphan_and_starts_nothing_twice() {
    let mut rig = AgentRig::new().await;
    rig.script.send_modify(|script| script.never_waits = true);
    for round in 0..40 {
        let (id, run) = (round / 10, 1 + round as u32 / 4);
        rig.assign([changed(id, |order| (order.run, order.may_restart) = (run, true))]);
        rig.start();
        tokio::time::sleep(Duration::from_millis(round.unsigned_abs() * 7 % 90)).await;
        rig.stop();
        let output = |pid| fs::read_link(format!("/proc/{pid}/fd/2")).ok();
        let mut outputs: Vec<_> = rig.pids().into_iter().filter_map(output).collect();
        outputs.sort();
        assert!(outputs.windows(2).all(|pair| pair[0] != pair[1]), "{outputs:?}");
    }
    rig.start();
    let node = rig.running(3, 10).await;
    assert_eq!(node.crashes, 0);
    until(|| rig.pids() == [node.pid.unwrap()]).await;
    rig.assign([]);
    until(|| rig.pids().is_empty() && rig.node_files().is_empty()).await;
}

#[tokio::test]
async fn a_link_in_place_of_its_memory_folder_is_not_followed() {
    let (rig, _) = AgentRig::with_node().await;
    let (folder, elsewhere) =
        (listing(&rig.config.memory_dir).remove(0), tempfile::tempdir().unwrap());
    fs::remove_dir_all(&folder).unwrap();
    fs::create_dir(elsewhere.path().join("1")).unwrap();
    symlink(elsewhere.path(), folder).unwrap();
    rig.assign([order(2)]);
    let node = rig.running(2, 1).await;
    rig.report(|report| report.processes.len() == 1).await;
    assert!(!proc_file(node.pid.unwrap(), "cmdline").contains("\0-e\0"));
    assert_eq!(listing(elsewhere.path()), [elsewhere.path().join("1")]);
}

#[tokio::test]
async fn an_ephemeral_agent_takes_its_nodes_with_it_and_brings_them_back() {
    let mut rig = AgentRig::new().await;
    rig.config.ephemeral = true;
    rig.assign([order(1)]);
    let mut ports = Vec::new();
    for _ in 0..2 {
        rig.start();
        let node = rig.running(1, 1).await;
        assert_eq!((node.crashes, listing(&rig.config.memory_dir).len()), (0, 1));
        ports.push(node.port);
        rig.stop();
        until(|| rig.pids().is_empty()).await;
        assert!(listing(&rig.config.memory_dir).is_empty());
    }
    assert_eq!(ports[0], ports[1]);
}
