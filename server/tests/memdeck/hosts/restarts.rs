//! Restarts of one node: warm, drained or cold.

use std::{fs, net::TcpStream, os::unix::fs::PermissionsExt, time::Duration};

use nix::{sys::signal::kill, unistd::Pid};

use super::{
    Agent,
    stages::{ROLLING, ROLLING_PREVIEWS, of_steps},
};
use crate::{adoption::busy_client, prelude::*};

pub const KEYS: usize = 200;

impl Memdeck {
    /// The buckets `one` and `two`, with that many copies of [`KEYS`] keys.
    pub async fn filled_buckets(&self) -> [Bucket; 2] {
        let buckets = [self.create_bucket("one").await, self.create_replicated("two").await];
        buckets.iter().for_each(|bucket| bucket.keys().fill("k", KEYS, "v"));
        buckets
    }

    async fn plan_restart(&self, id: i64, request: &Value) -> Value {
        self.api.post(&format!("/nodes/{id}/restart-previews"), request.clone()).await.expect(200)
    }

    /// Asserts that no node has passed for down, and no key for lost.
    pub async fn assert_no_outage(&self) {
        for kind in ["node.down", "node.failed_over", "cluster.keys_lost", "operation.keys_lost"] {
            assert_eq!(self.events(kind).await, [] as [Value; 0]);
        }
    }
}

/// How many keys of [`Memdeck::filled_buckets`] hit, each with its value, flags and TTL.
pub fn hits(buckets: &[Bucket; 2]) -> [usize; 2] {
    buckets.each_ref().map(|bucket| bucket.keys().hits("k", KEYS, "v"))
}

/// Runs `work` beside clients that meet no error, miss or old value, and finds all keys afterwards.
pub async fn unnoticed<T>(buckets: &[Bucket; 2], work: impl Future<Output = T>) -> T {
    let prefix = format!("{}:", rand::random::<u32>());
    let busy = buckets.each_ref().map(|bucket| busy_client(bucket, &prefix));
    let outcome = work.await;
    for (bucket, client) in buckets.iter().zip(busy) {
        client.stop().assert_seen_by(&mut bucket.keys());
    }
    assert_eq!(hits(buckets), [KEYS; 2]);
    outcome
}

/// What the node itself says.
pub fn stat(node: &Value, name: &str) -> u64 {
    Client::at(node["address"].text()).stat(name)
}

#[tokio::test]
async fn a_warm_restart_keeps_every_key_and_fails_no_request() {
    let (memdeck, agent) = Memdeck::with_managed_nodes(3).await;
    let buckets = memdeck.filled_buckets().await;
    let operations = memdeck.api.items(OPERATIONS).await.len();
    let settings = json!({"threads": 2, "max_connections": 600, "idle_timeout_seconds": 900});
    for (id, request) in [(1, json!({})), (2, json!({"settings": settings})), (2, json!({}))] {
        assert_eq!(of_steps(&memdeck.plan_restart(id, &request).await, "method"), ["warm"]);
        let (before, starts) = (memdeck.node(id).await, agent.host.starts().unwrap());
        let (path, pid) = (format!("/nodes/{id}/restart"), stat(&before, "pid"));
        let done = unnoticed(&buckets, memdeck.operate(&path, request)).await;
        assert_fields(&done, json!({"keys_lost": 0, "problem": null}));
        assert_eq!(of_steps(&done["restart"], "outcome"), ["Restarted warm."]);
        assert_ne!(stat(&before, "pid"), pid);
        assert_eq!(agent.host.starts().unwrap(), starts + 1);
    }
    let nodes = memdeck.await_one_process_each(&[&agent]).await;
    assert_eq!(["threads", "max_connections"].map(|name| stat(&nodes[1], name)), [2, 600]);
    assert_fields(&nodes[1]["host"]["settings"], settings);
    // No move has brought the keys back.
    assert_eq!(memdeck.api.items(OPERATIONS).await.len(), operations + 3);
    memdeck.assert_no_outage().await;

    for (request, field) in [
        (json!({"settings": {"threads": 0}}), "settings.threads"),
        (json!({"settings": {"threads": "2 -u root"}}), "settings"),
        (json!({"settings": {"item_size_mb": 33}}), "settings.item_size_mb"),
        (json!({"check_seconds": 0}), "check_seconds"),
    ] {
        memdeck.api.post("/nodes/1/restart", request).await.refused(422, field, "");
    }
    let flags = json!({"settings": {"arguments": "-u root"}});
    let refusal = memdeck.api.post("/nodes/1/restart", flags).await.expect(422);
    assert!(refusal["detail"].text().contains("arguments"));
    let huge = json!({"settings": {"memory_mb": 4_000_000}});
    memdeck.api.post("/nodes/1/restart", huge).await.refused(409, "settings.memory_mb", "to spare");
    assert_eq!(agent.host.starts().unwrap(), 6);
}

#[tokio::test]
async fn a_change_that_memcached_keeps_no_keys_through_drains_the_node_first() {
    let (memdeck, agent) = Memdeck::with_managed_nodes(3).await;
    let buckets = memdeck.filled_buckets().await;
    let share = memdeck.node(1).await["share"].take();

    let resize = async {
        let changed = memdeck.api.change("/nodes/1", json!({"memory_limit_mb": 96})).await;
        memdeck.await_operation(&changed).await
    };
    let resized = unnoticed(&buckets, resize).await;
    let request = json!({"settings": {"item_size_mb": 2}});
    let plan = memdeck.plan_restart(1, &request).await;
    assert!(of_steps(&plan, "reason")[0].contains("item size limit from 1 MB to 2 MB"), "{plan}");
    assert_fields(&plan, json!({"needs_confirmation": false, "warnings": []}));
    let enlarged = unnoticed(&buckets, memdeck.operate("/nodes/1/restart", request)).await;
    for done in [resized, enlarged] {
        assert_eq!(of_steps(&done["restart"], "method"), ["drain"]);
        assert_fields(&done, json!({"keys_lost": 0, "problem": null}));
    }
    let node = memdeck.await_one_process_each(&[&agent]).await.remove(0);
    assert_fields(&node, json!({"share": share, "maintenance": null}));
    assert_eq!(stat(&node, "limit_maxbytes"), 96 << 20);
    assert_eq!(node["facts"]["features"]["item_size_max"], 2 << 20);
    assert!(stat(&node, "curr_items") > 0);
    memdeck.assert_no_outage().await;

    let smaller = memdeck.api.post("/nodes/1/restart", json!({"settings": {"item_size_mb": 1}}));
    smaller.await.refused(409, "settings.item_size_mb", "could not get those back");
}

#[tokio::test]
async fn a_node_that_is_alone_restarts_warm_and_loses_its_keys_only_if_that_is_confirmed() {
    let (memdeck, agent) = Memdeck::with_managed_nodes(1).await;
    let buckets = [memdeck.create_bucket("one").await, memdeck.create_bucket("other").await];
    buckets.iter().for_each(|bucket| bucket.keys().fill("k", KEYS, "v"));
    unnoticed(&buckets, memdeck.operate("/nodes/1/restart", json!({}))).await;

    let mut request = json!({"settings": {"memory_mb": 80}});
    let plan = memdeck.plan_restart(1, &request).await;
    assert_eq!(of_steps(&plan, "method"), ["cold"]);
    assert_eq!(plan["needs_confirmation"], true);
    memdeck.api.post("/nodes/1/restart", request.clone()).await.refused(409, "confirm", "are lost");
    let resize = memdeck.api.patch("/nodes/1", json!({"memory_limit_mb": 80})).await;
    resize.refused(409, "memory_limit_mb", "are lost");
    assert_eq!((hits(&buckets), agent.host.starts().unwrap()), ([KEYS; 2], 2));

    request["confirm"] = true.into();
    let done = memdeck.operate("/nodes/1/restart", request).await;
    assert_eq!(of_steps(&done["restart"], "outcome"), ["Restarted empty."]);
    assert!(done["keys_lost"] != 0 && done["loss_summary"].is_string(), "{done}");
    assert_eq!(hits(&buckets), [0; 2]);
    buckets[0].keys().fill("k", KEYS, "v");
    assert_eq!(stat(&memdeck.node(1).await, "limit_maxbytes"), 80 << 20);
}

#[tokio::test]
async fn settings_with_which_memcached_does_not_start_are_taken_back() {
    let (memdeck, agent) = Memdeck::with_managed_nodes(2).await;
    let buckets = memdeck.filled_buckets().await;
    let refusal = r#"case "$*" in *"-t 7 "*) echo "seven is too many" >&2; exit 71;; esac"#;
    agent.host.set_prelude(refusal).unwrap();
    let untouched = stat(&memdeck.node(2).await, "pid");

    for settings in [json!({"threads": 7}), json!({"threads": 7, "memory_mb": 80})] {
        let answer = memdeck.api.begin(ROLLING, json!({"settings": settings})).await;
        let failed = memdeck.await_end(&answer).await;
        let problem = failed["problem"].text();
        assert!(
            problem.contains("exit code 71") && problem.contains("earlier settings"),
            "{failed}"
        );
        assert_fields(&failed, json!({"state": "failed", "keys_lost": 0}));
        let nodes = memdeck.await_one_process_each(&[&agent]).await;
        assert_fields(&nodes[0]["host"]["settings"], json!({"threads": 4, "memory_mb": 64}));
        assert_eq!((stat(&nodes[0], "threads"), stat(&nodes[1], "pid")), (4, untouched));
        assert_eq!(hits(&buckets), [KEYS; 2]);
    }
}

/// Installs the stock memcached under another number, as a package manager would.
fn install_as(agent: &Agent, stock: &str, version: &str) {
    let mut program = fs::read(memdeck_local::find_program("memcached").unwrap()).unwrap();
    let places: Vec<usize> =
        (0..program.len()).filter(|at| program[*at..].starts_with(stock.as_bytes())).collect();
    for at in places {
        program[at..at + stock.len()].copy_from_slice(version.as_bytes());
    }
    let next = agent.host.program().with_extension("new");
    fs::write(&next, program).unwrap();
    fs::set_permissions(&next, fs::Permissions::from_mode(0o755)).unwrap();
    fs::rename(next, agent.host.program()).unwrap();
    // The agent asks for the version again when the file that it runs has changed.
    let wrapper = agent.host.memcached();
    fs::set_permissions(&wrapper, fs::metadata(&wrapper).unwrap().permissions()).unwrap();
}

#[tokio::test]
async fn a_newer_memcached_takes_over_warm_and_an_older_one_after_a_drain() {
    let (memdeck, agent) = Memdeck::with_managed_nodes(2).await;
    let buckets = memdeck.filled_buckets().await;
    let stock = memdeck.node(1).await["facts"]["version"].text().to_owned();
    let (series, patch) = stock.rsplit_once('.').unwrap();
    let newer = format!("{series}.{}", "9".repeat(patch.len()));

    for (from, to, method) in [(&stock, &newer, "warm"), (&newer, &stock, "drain")] {
        install_as(&agent, &stock, to);
        let has_it = |host: &Value| host["memcached_version"] == **to;
        memdeck.api.read_until(&agent.path(), "the agent reports the version", has_it).await;
        let plan = memdeck.api.post(ROLLING_PREVIEWS, json!({})).await.expect(200);
        assert_eq!(of_steps(&plan, "method"), [method; 2]);
        let change = format!("memcached from {from} to {to}");
        assert_eq!(plan["steps"][1]["nodes"][0]["changes"], json!([change]));

        let done = unnoticed(&buckets, memdeck.operate(ROLLING, json!({"check_seconds": 1}))).await;
        assert_fields(&done, json!({"keys_lost": 0, "problem": null}));
        for node in memdeck.await_one_process_each(&[&agent]).await {
            assert_eq!(Client::at(node["address"].text()).ask("version"), format!("VERSION {to}"));
            assert_eq!(node["facts"]["version"], **to);
        }
    }
}

#[tokio::test]
async fn a_node_that_was_failed_over_during_its_restart_brings_no_old_value_back() {
    let (memdeck, mut agent) = Memdeck::with_managed_nodes(3).await;
    let buckets = memdeck.filled_buckets().await;
    for (id, by_hand) in [(1, true), (2, false)] {
        buckets.iter().for_each(|bucket| bucket.keys().fill("k", KEYS, "old"));
        let (gate, before) = (agent.gate_starts(), agent.processes());
        let answer = memdeck.api.begin(&format!("/nodes/{id}/restart"), json!({})).await;
        agent.await_new_process(&before).await;
        // Or it would give up on a start that takes so long, and discard the memory file.
        agent.kill();
        if by_hand {
            memdeck.fail_over(id).await;
        }
        let node = memdeck.await_failover(id).await;
        for bucket in &buckets {
            let mut keys = bucket.keys();
            keys.fill("k", KEYS, "new");
            // A move overwrites an old value, but leaves one whose key is gone.
            (KEYS / 2..KEYS).for_each(|n| keys.delete(&format!("k{n}")));
        }
        let assert_new = || {
            for bucket in &buckets {
                assert_eq!(bucket.keys().hits("k", KEYS, "new"), KEYS / 2);
            }
        };

        drop(gate);
        until("it listens", async || TcpStream::connect(node["address"].text()).is_ok()).await;
        assert!(stat(&node, "curr_items") > 0, "it has lost its memory file");
        assert_new();
        agent.start_again();
        assert_eq!(memdeck.resume_to_end(&answer).await["state"], "done");
        assert_new();
        if by_hand {
            memdeck.operate(&format!("/nodes/{id}/rejoin"), json!({})).await;
        }
        memdeck.await_one_process_each(&[&agent]).await;
        assert!(memdeck.node(id).await["share"].as_f64() > Some(0.3));
        assert_new();
    }
}

#[tokio::test]
async fn a_node_that_is_restarted_by_hand_keeps_its_keys_only_if_memcached_did() {
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let file = folder.path().join("memory");
    let (memdeck, _other) = Memdeck::with_nodes(1).await;
    let mut node = node_with(&["-e", file.to_str().unwrap()]);
    memdeck.add_node(&node).await;
    memdeck.api.change(CLUSTER, json!({"down_after_seconds": 60})).await;
    let buckets = memdeck.filled_buckets().await;
    memdeck.api.post("/nodes/2/restart", json!({})).await.refused(409, "state", "No agent runs");

    let pid = node.pid().unwrap();
    kill(Pid::from_raw(pid.cast_signed()), Signal::SIGUSR1).unwrap();
    let has_ended = || fs::read(format!("/proc/{pid}/cmdline")).unwrap().is_empty();
    until("memcached has saved its file", async || has_ended()).await;
    // It refuses the file within the second in which it stopped.
    tokio::time::sleep(Duration::from_millis(1050)).await;
    node.restart().unwrap();
    let event = memdeck.await_event("node.restarted").await;
    assert!(event["message"].text().contains("warm") && event["severity"] == "info", "{event}");
    until("the gateway has it back", async || hits(&buckets) == [KEYS; 2]).await;
    memdeck.assert_no_outage().await;

    node.restart().unwrap();
    let is_next = |it: &Value| it["id"] != event["id"];
    let cold =
        memdeck.api.await_item("/events?kind=node.restarted", "it is noticed", is_next).await;
    assert!(!cold["message"].text().contains("warm") && cold["severity"] == "warning", "{cold}");
    memdeck.await_alert("keys-lost", |_| true).await;
    memdeck.await_settled().await;
    let [one, two] = hits(&buckets);
    assert!(one < KEYS * 3 / 4 && two == KEYS, "{one} and {two}");
    assert!(stat_of(&node, "curr_items") >= KEYS as u64);
}
