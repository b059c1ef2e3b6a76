//! Stops a restart, a move or a start of memcached at a chosen point, and sees it through afterwards.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::PermissionsExt,
};

use memdeck_local::SandboxProcess;
use nix::{sys::stat::Mode, unistd::mkfifo};

use super::Agent;
use crate::prelude::*;

pub const ROLLING: &str = "/clusters/default/rolling-restart";
pub const ROLLING_PREVIEWS: &str = "/clusters/default/rolling-restart-previews";

/// While this lasts, each memcached that an agent starts waits in its prelude, on an empty pipe.
pub struct StartGate {
    // Fields drop in order: no process finds the pipe once its writer is gone.
    _folder: TempDir,
    _writer: File,
}

impl Agent {
    pub fn gate_starts(&self) -> StartGate {
        let folder = tempdir().unwrap();
        let pipe = folder.path().join("gate");
        mkfifo(&pipe, Mode::S_IRWXU).unwrap();
        for path in [folder.path(), &pipe] {
            fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
        }
        let writer = File::options().read(true).write(true).open(&pipe).unwrap();
        let wait = format!("[ \"$1\" = -V ] || [ ! -p '{0}' ] || read -r _ <'{0}'", pipe.display());
        self.host.set_prelude(&wait).unwrap();
        StartGate { _folder: folder, _writer: writer }
    }

    /// Waits for a process that is none of `known`.
    pub async fn await_new_process(&self, known: &[SandboxProcess]) -> SandboxProcess {
        let is_new = |it: &SandboxProcess| known.iter().all(|old| old.pid != it.pid);
        eventually("the agent starts memcached", async || self.processes().into_iter().find(is_new))
            .await
    }

    /// The process of `node`, as the API gives that.
    pub fn process_of(&self, node: &Value) -> Option<SandboxProcess> {
        self.processes().into_iter().find(|process| node["address"] == address_of(process))
    }

    /// How many memory files its nodes have.
    fn memory_files(&self) -> usize {
        let inside = |path| fs::read_dir(path).into_iter().flatten().flatten().map(|it| it.path());
        let files = inside(self.host.memory_dir().to_owned()).flat_map(inside).flat_map(inside);
        files.filter(|file| file.extension().is_none()).count()
    }
}

pub fn address_of(process: &SandboxProcess) -> String {
    let after = |flag: &str| process.arguments.iter().skip_while(|it| *it != flag).nth(1).unwrap();
    format!("{}:{}", after("-l"), after("-p"))
}

/// One field of each step of a plan, or of a restart's progress.
pub fn of_steps<'a>(plan: &'a Value, field: &str) -> Vec<&'a str> {
    plan["steps"].list().iter().map(|step| step[field].as_str().unwrap_or_default()).collect()
}

impl Memdeck {
    /// Has Postgres refuse every step that takes a restart out of `stage`, and if `copying` is set,
    /// any other operation out of that phase. An empty stage holds no restart.
    pub async fn hold_at(&self, stage: &str, copying: bool) {
        self.execute(&format!(
            "create or replace function hold_at() returns trigger language plpgsql as $$ begin
                 if old.restart_order ->> 'stage' = '{stage}' and old.state = 'running'
                         and (new.restart_order ->> 'stage' <> '{stage}' or new.state <> 'running')
                     or {copying} and old.phase = 'copying' and new.phase is distinct from old.phase
                 then raise 'held by a test';
                 end if;
                 return new;
             end $$;
             create or replace trigger hold_at before update on operations for each row
                 execute function hold_at()"
        ))
        .await;
    }

    pub async fn release(&self) {
        self.hold_at("", false).await;
    }

    /// Cancels a move that [`Self::hold_at`] keeps copying.
    pub async fn cancel_held(&self, answer: &Value) {
        self.steer(answer, "pause").await;
        self.release().await;
        assert_eq!(self.steer(answer, "cancel").await["state"], "cancelled");
    }

    /// Gives the restart that `answer` names once it is in `stage`.
    pub async fn await_stage(&self, answer: &Value, stage: &str) -> Value {
        eventually(&format!("the restart is {stage}"), async || {
            let operation = self.resume_if_stopped(answer).await;
            assert_eq!(operation["state"], "running", "{operation}");
            (operation["restart"]["stage"] == stage).then_some(operation)
        })
        .await
    }

    /// Waits until that restart is in `stage`, and a move copies keys for it.
    pub async fn await_copying_in(&self, answer: &Value, stage: &str) {
        until("keys are copied", async || {
            self.await_stage(answer, stage).await;
            self.api.items(OPERATIONS).await.iter().any(|it| it["phase"] == "copying")
        })
        .await;
    }

    pub async fn await_move_in_copying(&self) -> Value {
        self.api.await_item(OPERATIONS, "keys are copied", |it| it["phase"] == "copying").await
    }

    /// Gives the operation once it has ended, with an operator who resumes it whenever it stops.
    pub async fn resume_to_end(&self, answer: &Value) -> Value {
        let has_ended = |it: &Value| it["state"] != "running";
        eventually("the operation ends", async || {
            Some(self.resume_if_stopped(answer).await).filter(has_ended)
        })
        .await
    }

    async fn resume_if_stopped(&self, answer: &Value) -> Value {
        self.rejoin_held_out().await;
        let operation = self.operation(answer).await;
        if operation["paused"] == true {
            let problem = operation["problem"].text();
            assert!(problem.starts_with("It has stopped by itself."), "{operation}");
            println!("Resuming: {problem}");
            self.steer(answer, "resume").await;
        }
        operation
    }

    /// Waits until every node is active with every copy in place, and until `agents` run one
    /// process with one memory file for each node, and nothing else. Gives the nodes.
    pub async fn await_one_process_each(&self, agents: &[&Agent]) -> Vec<Value> {
        let mut said = String::new();
        eventually("each node has one process, and each process a node", async || {
            self.rejoin_held_out().await;
            let nodes = self.api.items(NODES).await;
            let processes = agents.iter().flat_map(|agent| agent.processes());
            let mut running: Vec<_> = processes.map(|it| (address_of(&it), json!(it.pid))).collect();
            let listing = |it: &Value| (it["address"].text().to_owned(), it["host"]["process"]["pid"].clone());
            let mut listed: Vec<_> = nodes.iter().map(listing).collect();
            [&mut running, &mut listed].into_iter().for_each(|list| list.sort_by(|a, b| a.0.cmp(&b.0)));
            assert!(running.windows(2).all(|two| two[0].0 != two[1].0), "{running:?}");

            // A node looks well until the console has noticed that it has another process.
            let mut db = self.database().await;
            let query = "select address, split_part(incarnation, '@', 1)::jsonb from nodes order by address collate \"C\"";
            let known: Vec<(String, Value)> = sqlx::query_as(query).fetch_all(&mut db).await.unwrap();
            let files: usize = agents.iter().map(|agent| agent.memory_files()).sum();
            let is_settled = self.api.read(RESILIENCE).await["settled"] == true
                && nodes.iter().all(|it| it["state"] == "active" && it["restarting"] == false);
            let now = format!("{running:?}, listed {listed:?}, known {known:?}, {files} files, settled: {is_settled}");
            if said != now {
                println!("Running {now}");
                said = now;
            }
            (running == listed && running == known && files == nodes.len() && is_settled).then_some(nodes)
        })
        .await
    }
}
