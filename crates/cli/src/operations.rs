//! `memdeck operation`, and waiting for an operation behind a progress bar.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};
use memdeck_model::{
    format,
    operations::{Operation, OperationPhase, OperationState, Throttle},
    restarts::RestartMethod,
};
use serde_json::Value;

use crate::{
    failure::{Exit, Result, plain},
    in_cluster::{InCluster, cluster_path},
    input::OrNone,
    print::{self, columns, optional, time},
    restart_steps,
    session::{ApiSession, typed},
};

pub(crate) const ASK_EVERY: Duration = Duration::from_millis(200);
/// An operation survives a restart of the control server, and so does waiting for it.
const AWAY_LIMIT: Duration = Duration::from_secs(60);
/// Longer than a turn at a node's key dumps takes, as a rule.
const HELD_UP_LIMIT: Duration = Duration::from_secs(10);
const BAR_STEPS: f64 = 1000.0;
/// Running operations are among the newest.
const RECENT_OPERATIONS: usize = 100;

#[derive(Subcommand)]
pub enum OperationVerb {
    /// List a cluster's operations, newest first
    List {
        #[command(flatten)]
        cluster: InCluster,
        /// How many
        #[arg(long, default_value_t = 20, value_name = "N")]
        limit: usize,
    },
    /// Show an operation
    Show { id: i64 },
    /// Wait until an operation has ended
    Wait {
        id: i64,
        #[command(flatten)]
        timeout: TimeoutFlag,
    },
    /// Set how many keys a second an operation copies, or `none`
    Throttle { id: i64, keys_per_second: OrNone<i64> },
    /// Pause an operation. It keeps what it has copied
    Pause { id: i64 },
    /// Resume an operation that is paused, or a restart that has stopped by itself
    Resume { id: i64 },
    /// Cancel an operation, and leave the cluster or the bucket as it was. A restart is not undone
    Cancel { id: i64 },
}

#[derive(Args)]
pub struct TimeoutFlag {
    /// How long to wait for an operation. It goes on afterwards
    #[arg(long, default_value_t = 3600, value_name = "SECONDS")]
    timeout: u32,
}

/// For a command that starts an operation.
#[derive(Args)]
pub struct WaitFlags {
    /// Return once the operation has been accepted
    #[arg(long)]
    pub(crate) no_wait: bool,
    #[command(flatten)]
    pub(crate) timeout: TimeoutFlag,
}

impl WaitFlags {
    /// Waits for the operation that `answer` names, if any, and says that it is `done`.
    pub(crate) fn finish(&self, session: &ApiSession, answer: &Value, done: &str) -> Result {
        match answer["operation_id"].as_i64() {
            Some(id) if self.no_wait => session.done(answer, &format!("Started operation {id}.")),
            Some(id) => session.done(answer, &with_loss(done, &self.timeout.wait(session, id)?)),
            None => session.done(answer, done),
        }
    }

    /// Likewise once the answer has been printed, as its secret must be whatever becomes of the
    /// operation. All that this says are notes.
    pub(crate) fn follow(&self, session: &ApiSession, answer: &Value, wait: BucketWait) -> Result {
        match answer["operation_id"].as_i64() {
            Some(id) if self.no_wait => print::note(&format!("Started operation {id}.")),
            _ => self.timeout.follow(session, answer, wait)?,
        }
        Ok(())
    }
}

/// For how long a command waits for a bucket's keys.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum BucketWait {
    ToTheEnd,
    /// For a change of copies alone. Scripts count on that to return with success, also while a
    /// gateway is away or the cluster is busy.
    WhileItRuns,
}

impl BucketWait {
    pub(crate) fn for_a_move(changes_cluster: bool) -> Self {
        if changes_cluster { Self::ToTheEnd } else { Self::WhileItRuns }
    }
}

/// The sentence `done`, which must not pass for good news if `operation` has lost keys.
pub(crate) fn with_loss(done: &str, operation: &Value) -> String {
    match (&operation["loss_summary"], operation["keys_lost"].is_null()) {
        (Value::Null, _) => done.to_owned(),
        (_, true) if operation["losses"][0].is_null() => format!("{done} Keys may have been lost."),
        _ => format!("{done} Keys were lost."),
    }
}

impl TimeoutFlag {
    /// Gives the operation once it is done. Without a terminal there is no bar, only what holds it up.
    pub(crate) fn wait(&self, session: &ApiSession, id: i64) -> Result<Value> {
        with_bar(|bar| self.watch(session, id, bar, Duration::MAX))
    }

    /// Waits for the operation that moves or fills the bucket in `answer`, if there is one.
    pub(crate) fn follow(&self, session: &ApiSession, answer: &Value, wait: BucketWait) -> Result {
        let Some(id) = answer["operation_id"].as_i64() else { return Ok(()) };
        let name: String = print::value(&answer["name"]);
        let is_brief: bool = wait == BucketWait::WhileItRuns;
        let held_up_limit: Duration = if is_brief { HELD_UP_LIMIT } else { Duration::MAX };
        print::note(&match with_bar(|bar| self.watch(session, id, bar, held_up_limit)) {
            Ok(ended) => with_loss(&format!("The keys of the bucket {name} are in place."), &ended),
            Err(failure) if is_brief && failure.exit != Exit::OperationFailed => {
                format!("Not waiting for the keys of the bucket {name}: {failure}")
            }
            Err(failure) => return Err(failure),
        });
        Ok(())
    }

    pub(crate) fn has_run_out(&self, began: Instant) -> bool {
        began.elapsed().as_secs() >= self.timeout.into()
    }

    /// What is left of it, for a command that waits more than once.
    pub(crate) fn rest_since(&self, began: Instant) -> Self {
        let spent: u32 = began.elapsed().as_secs().try_into().unwrap_or(u32::MAX);
        Self { timeout: self.timeout.saturating_sub(spent) }
    }

    fn watch(
        &self,
        session: &ApiSession,
        id: i64,
        bar: &ProgressBar,
        held_up_limit: Duration,
    ) -> Result<Value> {
        let (began, mut heard, mut said) = (Instant::now(), None::<Instant>, None::<String>);
        let (mut seen_running, mut steps_said) = (began, 0);
        loop {
            match session.get(&format!("/operations/{id}")) {
                Ok(answer) => {
                    heard = Some(Instant::now());
                    let operation: Operation = typed(&answer)?;
                    let Operation { state, summary, loss_summary, .. } = &operation;
                    let paused = || format!("It is paused. See: memdeck operation resume {id}");
                    let problem = operation.paused.then(paused).or(operation.problem.clone());
                    if let Some(loss) = loss_summary.as_ref().filter(|_| operation.phase.is_none())
                    {
                        bar.suspend(|| print::note(loss));
                    }
                    if let Some(restart) = &operation.restart {
                        let news: Vec<String> = restart_steps::outcomes(restart, steps_said);
                        bar.suspend(|| news.iter().for_each(|line| print::note(line)));
                        steps_said = restart.steps_done;
                        bar.suspend(|| check_restart(session, &operation))?;
                    }
                    if matches!(state, OperationState::Failed | OperationState::Cancelled) {
                        let cause = problem.as_deref().unwrap_or_default();
                        let message = format!("“{summary}” has ended as {state}. {cause}");
                        return Err(Exit::OperationFailed.because(message.trim_end()));
                    }
                    if let Some(news) = problem.as_ref().filter(|_| problem != said) {
                        bar.suspend(|| print::note(news));
                    }
                    if *state == OperationState::Done {
                        return Ok(answer);
                    }
                    advance(bar, operation.progress, &progress_in_words(&operation));
                    if problem.is_none() && operation.phase != Some(OperationPhase::Queued) {
                        seen_running = Instant::now();
                    }
                    said = problem;
                }
                Err(failure)
                    if failure.exit == Exit::Unavailable
                        && heard.unwrap_or(began).elapsed() < AWAY_LIMIT =>
                {
                    bar.set_message("Waiting for the control server");
                }
                Err(failure) => return Err(failure),
            }
            if self.has_run_out(began) || seen_running.elapsed() > held_up_limit {
                let message = format!("operation {id} goes on. See: memdeck operation wait {id}");
                return Err(Exit::TimedOut.because(message));
            }
            sleep(ASK_EVERY);
        }
    }
}

/// Fails if a restart has stopped by itself, or its last step has met trouble. By then, or at its
/// end, it tells what its drains have lost: those are operations of their own.
fn check_restart(session: &ApiSession, operation: &Operation) -> Result {
    let Operation { id, summary, state, problem, restart, .. } = operation;
    let stop: Option<&str> = restart_steps::stopped_because(operation);
    let mut steps = restart.iter().flat_map(|restart| &restart.steps);
    if (stop.is_some() || *state != OperationState::Running)
        && steps.any(|step| step.method == RestartMethod::Drain)
    {
        let is_during = |it: &&Operation| {
            it.id > *id && operation.finished_at.is_none_or(|end| it.created_at <= end)
        };
        for other in recent(session, &operation.cluster)?.iter().rev().filter(is_during) {
            if let Some(loss) = &other.loss_summary {
                print::note(&format!("“{}”: {loss}", other.summary));
            }
        }
    }
    Err(Exit::Trouble.because(match (stop, state, problem) {
        (Some(cause), ..) => format!(
            "“{summary}”: {cause} See: memdeck operation resume {id}, or memdeck operation cancel {id}"
        ),
        (_, OperationState::Done, Some(cause)) => format!("“{summary}” is done. {cause}"),
        _ => return Ok(()),
    }))
}

fn recent(session: &ApiSession, cluster: &str) -> Result<Vec<Operation>> {
    let path = format!("{}/operations", cluster_path(cluster));
    typed(&session.items(&path, RECENT_OPERATIONS)?.into())
}

/// A cluster's operations that have not ended, newest first.
pub(crate) fn running(session: &ApiSession, cluster: &str) -> Result<Vec<Operation>> {
    let mut operations: Vec<Operation> = recent(session, cluster)?;
    operations.retain(|operation| operation.state == OperationState::Running);
    Ok(operations)
}

/// Shows a bar on standard error, if that is a terminal, for as long as `work` takes.
pub(crate) fn with_bar<T>(work: impl FnOnce(&ProgressBar) -> T) -> T {
    let style = ProgressStyle::with_template("{bar:30} {percent:>3}% {wide_msg}");
    let bar = (ProgressBar::new(BAR_STEPS as u64))
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let outcome = work(&bar);
    bar.finish_and_clear();
    outcome
}

/// `progress` is from 0 to 1.
pub(crate) fn advance(bar: &ProgressBar, progress: f64, words: &str) {
    bar.set_position((progress * BAR_STEPS) as u64);
    bar.set_message(plain(words));
}

fn progress_in_words(operation: &Operation) -> String {
    let Operation { summary, phase, copied, rate, seconds_left, .. } = operation;
    let step: Option<String> = operation.restart.as_ref().and_then(restart_steps::position);
    let mut words = format!("{summary}: {}", step.unwrap_or_else(|| optional(*phase)));
    if let Some((rate, left)) = rate.zip(*seconds_left) {
        let (done, total) = (format::count(copied.keys_done), format::count(copied.keys_total));
        let (rate, left) = (format::rate(rate), format::duration(left));
        words += &format!(", {done} of {total} keys, {rate}, {left} left");
    }
    words
}

fn state_in_a_word(operation: &Operation) -> &'static str {
    match (operation.phase, &operation.restart) {
        _ if operation.paused => "paused",
        (Some(_), Some(restart)) => restart.stage.as_str(),
        (Some(phase), None) => phase.as_str(),
        (None, _) => operation.state.as_str(),
    }
}

/// For a person, the steps of a restart are a table.
fn show(session: &ApiSession, id: i64) -> Result {
    let mut answer = session.get(&format!("/operations/{id}"))?;
    let restart = answer.get_mut("restart").and_then(Value::as_object_mut);
    let steps = restart.filter(|_| !session.json).and_then(|restart| restart.remove("steps"));
    session.fields(&answer)?;
    let Some(steps) = steps else { return Ok(()) };
    print::line("")?;
    restart_steps::table(&typed::<Vec<_>>(&steps)?)
}

fn cancel(session: &ApiSession, id: i64) -> Result {
    let answer = session.post(&format!("/operations/{id}/cancel"), ())?;
    let mut done = format!("Cancelled operation {id}.");
    if !answer["restart"].is_null() && !answer["phase"].is_null() {
        done += " It ends once the nodes of its step serve again.";
    }
    session.done(&answer, &done)
}

pub(crate) fn run(session: &ApiSession, verb: OperationVerb) -> Result {
    let trigger = |id: i64, action: &str, done: &str| {
        session.trigger(&format!("/operations/{id}/{action}"), &format!("{done} operation {id}."))
    };
    match verb {
        OperationVerb::List { cluster, limit } => session.table(
            session.items(&cluster.path("operations"), limit)?,
            columns! { |operation: Operation|
                "ID" => operation.id,
                "STATE" => state_in_a_word(&operation),
                "PROGRESS" => format::percent(operation.progress),
                "KEYS" => format::count(operation.copied.keys_done),
                "LOST" => optional(operation.keys_lost.map(|keys| {
                        let about = if operation.losses_estimated { "~" } else { "" };
                        format!("{about}{}", format::count(keys))
                    })),
                "CREATED" => time(operation.created_at),
                "SUMMARY" => operation.summary,
            },
        ),
        OperationVerb::Show { id } => show(session, id),
        OperationVerb::Wait { id, timeout } => {
            let answer = timeout.wait(session, id)?;
            session.done(&answer, &with_loss(&format!("Operation {id} is done."), &answer))
        }
        OperationVerb::Throttle { id, keys_per_second: OrNone(keys_per_second) } => {
            let answer =
                session.patch(&format!("/operations/{id}"), Throttle { keys_per_second })?;
            session.done(&answer, &format!("Saved the throttle of operation {id}."))
        }
        OperationVerb::Pause { id } => trigger(id, "pause", "Paused"),
        OperationVerb::Resume { id } => trigger(id, "resume", "Resumed"),
        OperationVerb::Cancel { id } => cancel(session, id),
    }
}
