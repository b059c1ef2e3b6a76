//! A host for an agent.

use std::{
    os::unix::process::ExitStatusExt,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use memdeck_local::{Process, SandboxHost, Signal};

const LIMIT: Duration = Duration::from_secs(60);

#[test]
fn a_host_lists_its_own_nodes_and_takes_only_those_with_it() {
    let [(one, mut doomed), (other, mut spared)] = [(); 2].map(|()| {
        let host = SandboxHost::new().unwrap();
        let mut command = Command::new("sh");
        command.arg(host.memcached()).args(["-u", "nobody", "-l", &host.address().to_string()]);
        let (node, start) =
            (Process::spawn(&mut command, Signal::SIGKILL).unwrap(), Instant::now());
        while host.processes().unwrap().is_empty() {
            assert!(start.elapsed() < LIMIT);
            thread::sleep(Duration::from_millis(10));
        }
        (host, node)
    });
    let pids = |host: &SandboxHost| -> Vec<u32> {
        host.processes().unwrap().iter().map(|process| process.pid).collect()
    };
    assert_eq!([pids(&one), pids(&other)], [[doomed.id()], [spared.id()]]);

    let files = [one.memcached(), one.memory_dir().to_owned()];
    drop(one);
    assert_eq!(doomed.wait(LIMIT).unwrap().signal(), Some(9));
    assert!(files.iter().all(|file| !file.exists()));
    assert_eq!(spared.exit_status(), None);
}
