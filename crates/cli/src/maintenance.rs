//! `memdeck node maintenance`. Both verbs can be repeated: each takes the node from wherever it is.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use clap::Args;
use memdeck_model::{
    nodes::{MaintenanceState, Node},
    operations::Operation,
    restarts::RestartMethod,
};
use reqwest::Method;
use serde_json::{Value, json};

use crate::{
    failure::{Exit, Result},
    operations::{self, ASK_EVERY, WaitFlags},
    print,
    session::{ApiSession, typed},
};

/// Each try has the control server probe the node.
const RETRY_EVERY: Duration = Duration::from_millis(500);

#[derive(Args)]
pub struct LeaveFlags {
    /// How long to keep trying while the node does not answer
    #[arg(long, default_value_t = 120, value_name = "SECONDS")]
    retry_seconds: u32,
    #[command(flatten)]
    waiting: WaitFlags,
}

/// Returns once the node at `path` can be stopped.
pub(crate) fn enter(session: &ApiSession, path: &str, waiting: &WaitFlags) -> Result {
    let mut run = MaintenanceRun::new(session, path, waiting)?;
    run.refuse_during_restart()?;
    // With `--no-wait`, the control server's refusal says what is in the way.
    if run.node.maintenance == Some(MaintenanceState::Leaving) && !waiting.no_wait {
        run.await_move()?;
    }
    if run.node.maintenance.is_none_or(|state| state == MaintenanceState::Leaving) {
        run.request(Method::POST)?;
    }
    let name: String = run.node.name.clone();
    if waiting.no_wait {
        let done = format!("The node {name} has begun its maintenance already.");
        return waiting.finish(session, &run.answer, &done);
    }
    let drain: Value = run.finish(Some(MaintenanceState::On))?;
    let done = format!("The node {name} is in maintenance, and can be stopped.");
    session.done(&run.answer, &operations::with_loss(&done, &drain))?;
    match drain["loss_summary"] {
        Value::Null => Ok(()),
        _ => Err(Exit::Trouble.because(format!("the keys of {name} may not all have moved"))),
    }
}

/// Returns once the node at `path` has its share back.
pub(crate) fn leave(session: &ApiSession, path: &str, flags: &LeaveFlags) -> Result {
    let mut run = MaintenanceRun::new(session, path, &flags.waiting)?;
    if run.node.maintenance == Some(MaintenanceState::Entering) && !flags.waiting.no_wait {
        run.await_move()?;
    }
    let (began, mut said) = (Instant::now(), String::new());
    while run.node.maintenance.is_some_and(|state| state != MaintenanceState::Leaving) {
        let Err(failure) = run.request(Method::DELETE) else { break };
        let may_pass: bool = matches!(failure.exit, Exit::Conflict | Exit::Unavailable)
            && run.node.maintenance == Some(MaintenanceState::On)
            && began.elapsed().as_secs() < flags.retry_seconds.into();
        if !may_pass {
            return Err(failure);
        } else if said != failure.to_string() {
            said = failure.to_string();
            print::note(&format!("Waiting: {said}"));
        }
        sleep(RETRY_EVERY);
    }
    let name: String = run.node.name.clone();
    if flags.waiting.no_wait {
        let done = format!("The node {name} has ended its maintenance already.");
        return flags.waiting.finish(session, &run.answer, &done);
    }
    let ended: Value = run.finish(None)?;
    let done = format!("The node {name} is out of maintenance.");
    session.done(&run.answer, &operations::with_loss(&done, &ended))
}

struct MaintenanceRun<'a> {
    session: &'a ApiSession,
    path: &'a str,
    waiting: &'a WaitFlags,
    began: Instant,
    /// As it was last read.
    node: Node,
    /// Its `operation_id` is null unless this command has started an operation.
    answer: Value,
}

impl<'a> MaintenanceRun<'a> {
    fn new(session: &'a ApiSession, path: &'a str, waiting: &'a WaitFlags) -> Result<Self> {
        let node: Node = typed(&session.get(path)?)?;
        let answer = json!({"id": node.id, "operation_id": null});
        Ok(Self { session, path, waiting, began: Instant::now(), node, answer })
    }

    fn read_node(&mut self) -> Result {
        self.node = typed(&self.session.get(self.path)?)?;
        Ok(())
    }

    /// A restart ends the maintenance that it began, whoever else counts on that.
    fn refuse_during_restart(&self) -> Result {
        let drains_it = |operation: &&Operation| {
            let step = operation.restart.as_ref().and_then(|it| it.steps.get(it.steps_done));
            step.is_some_and(|step| {
                step.method == RestartMethod::Drain
                    && step.nodes.iter().any(|node| node.id == self.node.id)
            })
        };
        match operations::running(self.session, &self.node.cluster)?.iter().find(drains_it) {
            Some(Operation { id, .. }) => Err(Exit::Conflict.because(format!(
                "{} is being restarted. See: memdeck operation wait {id}",
                self.node.name
            ))),
            None => Ok(()),
        }
    }

    /// A refusal is none if the node has set out meanwhile, as after an answer that was lost.
    fn request(&mut self, method: Method) -> Result {
        let enters: bool = method == Method::POST;
        match self.session.call(method, &format!("{}/maintenance", self.path), &Value::Null) {
            Ok(answer) => self.answer = answer,
            Err(failure) if failure.exit == Exit::Conflict => {
                self.read_node()?;
                let is_in = self.node.maintenance.is_some_and(|it| it != MaintenanceState::Leaving);
                if is_in != enters {
                    return Err(failure);
                }
            }
            Err(failure) => return Err(failure),
        }
        Ok(())
    }

    /// Waits while the node's keys move off or back, and gives the last operation that it saw end.
    /// Operations do not name their nodes, but they take turns, so the node's is that last one.
    fn await_move(&mut self) -> Result<Value> {
        let (moving, mut last) = (self.node.maintenance, Value::Null);
        while moving.is_some_and(|it| it != MaintenanceState::On) && self.node.maintenance == moving
        {
            if self.waiting.timeout.has_run_out(self.began) {
                let message = format!("the keys of {} are still moving", self.node.name);
                return Err(Exit::TimedOut.because(message));
            }
            let running: Vec<Operation> = operations::running(self.session, &self.node.cluster)?;
            let moves_slots = |it: &&Operation| it.restart.is_none() && it.bucket_action.is_none();
            let oldest = running.iter().filter(moves_slots).map(|it| it.id.0).min();
            match oldest.map(|id| self.wait_for(id)) {
                Some(Ok(ended)) => last = ended,
                Some(Err(failure)) if failure.exit == Exit::OperationFailed => {
                    print::note(&failure.to_string());
                }
                Some(Err(failure)) => return Err(failure),
                None => sleep(ASK_EVERY),
            }
            self.read_node()?;
        }
        Ok(last)
    }

    fn wait_for(&self, id: i64) -> Result<Value> {
        self.waiting.timeout.rest_since(self.began).wait(self.session, id)
    }

    /// Waits until the node is at `goal`, and gives the operation that took it there, or null.
    fn finish(&mut self, goal: Option<MaintenanceState>) -> Result<Value> {
        let ended: Value = match self.answer["operation_id"].as_i64() {
            Some(id) => self.wait_for(id)?,
            None => self.await_move()?,
        };
        self.read_node()?;
        if self.node.maintenance != goal {
            let verb: &str = if goal.is_some() { "entered" } else { "left" };
            let message = format!("{} has not {verb} maintenance.", self.node.name);
            return Err(Exit::OperationFailed.because(message));
        }
        Ok(ended)
    }
}
