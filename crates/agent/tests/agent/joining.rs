//! Tokens and credentials.

use std::{fs, os::unix::fs::MetadataExt};

use memdeck_agent::HostAgent;
use memdeck_local::{Signal, send_signal};

use crate::rig::*;

#[tokio::test]
async fn a_first_start_needs_a_good_token_and_later_ones_need_none() {
    let mut rig = AgentRig::new().await;
    rig.token = None;
    assert!(rig.failure().await.contains("Set MEMDECK_TOKEN"));
    rig.token = Some("not-the-one");
    let error = rig.failure().await;
    assert!(error.contains("refuses the join token") && !error.contains("not-the-one"), "{error}");

    for token in [Some(TOKEN), None, Some("spent")] {
        rig.token = token;
        rig.start();
        rig.report(|_| true).await;
        rig.stop();
    }
    assert_eq!(rig.script.borrow().joins, 1);
    let file = fs::metadata(rig.config.folder.join("identity.json")).unwrap();
    assert_eq!(file.mode() & 0o777, 0o600);
}

#[tokio::test]
async fn a_lost_answer_spends_no_token_in_vain() {
    let mut rig = AgentRig::new().await;
    rig.script.send_modify(|script| (script.loses_answer, script.is_away) = (true, true));
    rig.start();
    rig.console(|script| (script.joins == 1).then_some(())).await;
    rig.stop();
    rig.script.send_modify(|script| script.is_away = false);
    rig.token = None;
    rig.start();
    rig.report(|report| report.assignment.is_some()).await;
}

#[tokio::test]
async fn a_revoked_host_keeps_its_nodes_until_it_is_started_with_a_new_token() {
    let (mut rig, node) = AgentRig::with_node().await;
    rig.script.send_modify(|script| (script.credential, script.token) = (None, Some(TOKEN.into())));
    rig.console(|script| (script.refused > 1).then_some(())).await;
    assert_eq!(rig.script.borrow().joins, 1, "a running agent does not undo a revocation");

    rig.stop();
    rig.token = Some("spent");
    rig.start();
    send_signal(node.pid.unwrap(), Signal::SIGKILL);
    until(|| matches!(rig.pids()[..], [pid] if Some(pid) != node.pid)).await;

    rig.stop();
    rig.token = Some(TOKEN);
    rig.start();
    assert_eq!(rig.running(1, 1).await.port, node.port);
    assert_eq!(rig.script.borrow().joins, 2);
}

#[tokio::test]
async fn a_bad_configuration_is_refused_with_its_remedy() {
    let mut rig = AgentRig::new().await;
    for ip in ["0.0.0.0", "192.0.2.1"] {
        rig.config.node_address = ip.parse().ok();
        assert!(rig.failure().await.contains("--node-address"));
    }
    (rig.config.node_address, rig.config.user) = (None, Some("root".into()));
    assert!(rig.failure().await.contains("must not run as root"));
    rig.config.user = None;
    let _first = HostAgent::open(&rig.config).unwrap();
    assert!(rig.failure().await.contains("another agent is using"));
}
