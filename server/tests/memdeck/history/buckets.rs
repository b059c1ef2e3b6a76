//! What is done to the buckets: adopting their old servers' keys, moving them and copying them.

use std::time::Duration;

use super::{
    changes::CRAWLING,
    deployment::{BUCKETS, Deployment, FIRST_NODES, NODE_MB},
};
use crate::prelude::*;

/// Keys a second. Slow enough for many writes to race with the copying.
const UNHURRIED: u32 = 1000;

#[derive(Clone, Copy, Debug)]
pub enum BucketJob {
    /// Share, take over, go back, share, take over and finish.
    Adopt,
    ChangeCopies,
    ChangeCluster,
    Copy,
}

impl BucketJob {
    pub const ALL: [Self; 4] = [Self::Adopt, Self::ChangeCopies, Self::ChangeCluster, Self::Copy];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Crashes {
    None,
    /// The console is killed in each operation.
    Console,
}

impl Deployment {
    pub async fn change_buckets(&mut self, job: BucketJob, crashes: Crashes) {
        self.memdeck.throttle_new_moves(Some(CRAWLING)).await;
        match job {
            BucketJob::Adopt => self.adopt(crashes).await,
            BucketJob::ChangeCopies => {
                // Each gets the next one's.
                let next = |place: usize| BUCKETS[(place + 1) % BUCKETS.len()].1.parse::<Value>();
                self.relocate(|place| json!({"copies": next(place).unwrap()}), crashes).await;
            }
            BucketJob::ChangeCluster => {
                let nodes = self.memdeck.add_cluster("far", FIRST_NODES, NODE_MB).await;
                self.other_servers.extend(nodes);
                self.relocate(|_| json!({"cluster": "far"}), crashes).await;
            }
            BucketJob::Copy => self.copy(crashes).await,
        }
    }

    async fn adopt(&mut self, crashes: Crashes) {
        for (ending, body) in [("go-back", json!({})), ("finish", json!({"delete_old_keys": true}))]
        {
            // So long that the direct clients have done a bit of everything.
            for _ in 0..6 {
                self.traffic.await_calls().await;
            }
            if ending == "finish" {
                self.traffic.await_eventful().await;
            }
            self.traffic.stop_or_start_direct_clients();
            let taking: Vec<Value> = self.ask_all("take-over", &json!({})).await;
            // The first time the console dies while it copies, and the second time at the switch.
            self.await_copying(&taking).await;
            if crashes == Crashes::Console && ending == "go-back" {
                self.crash_console().await;
                self.complete(&taking, Crashes::None).await;
            } else {
                self.complete(&taking, crashes).await;
            }
            self.traffic.await_calls().await;
            let answers: Vec<Value> = self.ask_all(ending, &body).await;
            self.complete(&answers, crashes).await;
            if ending == "go-back" {
                self.traffic.stop_or_start_direct_clients();
            }
        }
    }

    async fn ask_all(&self, step: &str, body: &Value) -> Vec<Value> {
        self.traffic.note(step);
        let mut answers: Vec<Value> = Vec::new();
        for (name, _) in BUCKETS {
            answers.push(self.memdeck.ask_step(name, step, body.clone()).await.expect(202));
        }
        answers
    }

    async fn relocate(&mut self, change: impl Fn(usize) -> Value, crashes: Crashes) {
        let mut answers: Vec<Value> = Vec::new();
        for (place, (name, _)) in BUCKETS.into_iter().enumerate() {
            answers.push(self.memdeck.api.change(&format!("/buckets/{name}"), change(place)).await);
        }
        self.await_copying(&answers).await;
        self.complete(&answers, crashes).await;
    }

    /// Each key of a copy must be as it was in the original at some moment near the copy's end.
    async fn copy(&mut self, crashes: Crashes) {
        let mut answers: Vec<Value> = Vec::new();
        for (name, _) in BUCKETS {
            let new = json!({"name": format!("{name}-twin"), "quota_mb": 128, "copies": 2, "copy_from": name});
            answers.push(self.memdeck.api.create("/buckets", new).await);
        }
        self.await_copying(&answers).await;
        let start: Duration = self.traffic.now();
        self.complete(&answers, crashes).await;
        for (bucket, twin) in answers.iter().enumerate() {
            self.traffic.read_copy(bucket, (twin["name"].text(), twin["secret"].text()), start);
        }
    }

    async fn await_copying(&self, answers: &[Value]) {
        for answer in answers {
            self.memdeck.await_copying(answer).await;
        }
        self.traffic.note("copying");
        self.traffic.await_calls().await;
    }

    /// Lets the operations run to their end. A crash comes once the last has stopped copying.
    async fn complete(&mut self, answers: &[Value], crashes: Crashes) {
        for path in answers.iter().map(operation_path) {
            // One that copies nothing may have ended.
            self.memdeck.api.patch(&path, json!({"keys_per_second": UNHURRIED})).await;
        }
        if crashes == Crashes::Console {
            self.await_state(&answers[answers.len() - 1], |it| it["phase"] != "copying").await;
            self.crash_console().await;
        }
        for answer in answers {
            self.await_state(answer, |it| it["state"] != "running").await;
            self.memdeck.await_operation(answer).await;
        }
        self.traffic.note("done");
    }
}
