//! What the agent says about its host.

use std::time::{Duration, Instant};

use memdeck_local::Memcached;
use memdeck_model::{MB, agent_link::HostReport};

use crate::rig::*;

#[tokio::test]
async fn it_measures_the_host() {
    let (rig, _) = AgentRig::with_node().await;
    let has_traffic = |it: &HostReport| it.load.bytes_in_per_second.is_some_and(|rate| rate > 0.0);
    let HostReport { facts, load, .. } = rig.report(has_traffic).await;
    assert_eq!((facts.node_address, facts.problem), ("127.0.0.1".parse().ok(), None));
    assert!(facts.cpus.unwrap() > 0 && facts.memcached_version.unwrap().starts_with("1."));
    assert!(load.memory_available_bytes.unwrap() <= facts.memory_bytes.unwrap());
    assert!((0.0..=1.0).contains(&load.cpu.unwrap()) && load.retransmits_per_second.is_some());
    assert_eq!(facts.link_bytes_per_second, None, "loopback has no speed");
    assert_eq!(rig.script.borrow().reports[0].load.cpu, None, "a rate takes two readings");
}

#[tokio::test]
async fn it_finds_memcached_that_no_agent_runs() {
    let (_other_agent, managed) = AgentRig::with_node().await;
    let plain = Memcached::builder().memory_mb(9).start().unwrap();
    let on_socket = Memcached::builder().unix_socket().start().unwrap();
    // Its command line gives no IP address first, so its sockets must.
    let mut rig = AgentRig::new().await;
    rig.script_memcached("1.6.0", "shift 2; exec /usr/bin/env memcached -l localhost \"$@\"");
    let by_name =
        Memcached::builder().program(rig.config.memcached.take().unwrap()).start().unwrap();
    rig.start();
    let found = rig.report(|_| true).await.found;
    for (stranger, memory_mb) in [(&plain, 9), (&on_socket, 64), (&by_name, 64)] {
        let found = found.iter().find(|found| Some(found.pid) == stranger.pid()).unwrap();
        assert_eq!(found.address, Some(stranger.address()));
        assert_eq!(found.memory_limit_bytes, Some(memory_mb * MB));
        assert!(found.resident_bytes.unwrap() > MB);
    }
    assert!(found.iter().all(|found| Some(found.pid) != managed.pid));
}

#[tokio::test]
async fn a_console_that_never_waits_causes_no_tight_loop() {
    let mut rig = AgentRig::new().await;
    rig.script.send_modify(|script| script.never_waits = true);
    let begun = Instant::now();
    rig.start();
    rig.console(|script| (script.reports.len() >= 7).then_some(())).await;
    assert!(begun.elapsed() > Duration::from_millis(900));
}
