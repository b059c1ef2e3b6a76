//! Restarts workers that panic or stall, and records how each is doing.
//!
//! A worker is one or more tasks under one name, such as the collector's task for each node. The
//! record belongs to the process, so it outlasts a term and is read without Postgres.

use std::{
    collections::{BTreeMap, HashMap},
    panic::{AssertUnwindSafe, resume_unwind},
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use chrono::Utc;
use futures::FutureExt;
use memdeck_model::{
    problem::{Problem, ProblemKind},
    system::{WorkerState, WorkerStatus},
};
use tokio::time::{Instant, sleep, timeout};

/// Without one of these, failover, moves, quotas or alerts stop.
const VITAL: [&str; 6] = ["collector", "health", "operations", "sweeper", "alerts", "deliveries"];
const STEP_LIMIT: Duration = Duration::from_secs(30);
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// How often a task's deadline is looked at.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// A restarted task that sets no deadline has recovered once it has lasted this long.
const RECOVERED_AFTER: Duration = Duration::from_secs(5);
/// A panic's own message may quote a key or a secret.
const PANICKED: &str = "It panicked. The log has the cause.";
const STALLED: &str = "Its run did not end in time.";

static WORKERS: Mutex<BTreeMap<&'static str, WorkerRecord>> = Mutex::new(BTreeMap::new());

tokio::task_local! {
    static CURRENT: TaskId;
}

struct WorkerRecord {
    worker: WorkerStatus,
    tasks: HashMap<u64, TaskState>,
}

#[derive(Default)]
struct TaskState {
    /// When its present run must have ended.
    deadline: Option<Instant>,
    /// How it last failed, and since when it has had no good run.
    failed: Option<(WorkerState, Instant)>,
    /// Panics and stalls since its last good run.
    restarts: u32,
}

impl TaskState {
    /// A task that blocks its thread records nothing, so its deadline counts too.
    fn trouble(&self) -> Option<(WorkerState, Instant)> {
        match self.deadline.filter(|deadline| *deadline < Instant::now()) {
            Some(missed) => Some((WorkerState::Stalled, self.failed.map_or(missed, |it| it.1))),
            None => self.failed,
        }
    }
}

enum TaskFailure {
    Error(String),
    Panic,
    Stall,
}

#[derive(Clone, Copy)]
struct TaskId {
    name: &'static str,
    number: u64,
}

impl TaskId {
    fn update<T>(self, change: impl FnOnce(&mut WorkerStatus, &mut TaskState) -> T) -> T {
        let mut workers = lock(&WORKERS);
        let WorkerRecord { worker, tasks } =
            workers.entry(self.name).or_insert_with(|| WorkerRecord {
                worker: WorkerStatus {
                    name: self.name.to_owned(),
                    vital: VITAL.contains(&self.name),
                    state: WorkerState::Starting,
                    last_run_at: None,
                    last_error: None,
                    last_error_at: None,
                    errors: 0,
                    restarts: 0,
                },
                tasks: HashMap::new(),
            });
        change(worker, tasks.entry(self.number).or_default())
    }

    fn allow(self, limit: Duration) {
        self.update(|_, task| task.deadline = Some(Instant::now() + limit));
    }

    fn succeed(self) {
        let had_failed: bool = self.update(|worker, task| {
            worker.last_run_at = Some(Utc::now());
            std::mem::take(task).failed.is_some()
        });
        if had_failed {
            tracing::info!(worker = self.name, "resumed");
        }
    }

    /// Gives how long to wait before the next run. A lasting failure is logged once.
    fn fail(self, failure: TaskFailure) -> Duration {
        let (state, cause, restarts): (WorkerState, String, bool) = match failure {
            TaskFailure::Error(cause) => (WorkerState::Failing, cause, false),
            TaskFailure::Panic => (WorkerState::Failing, PANICKED.to_owned(), true),
            TaskFailure::Stall => (WorkerState::Stalled, STALLED.to_owned(), true),
        };
        let (is_news, pause): (bool, Duration) = self.update(|worker, task| {
            let before: Option<String> = worker.last_error.replace(cause.clone());
            let is_news: bool = task.failed.is_none() || before.as_ref() != Some(&cause);
            worker.last_error_at = Some(Utc::now());
            worker.errors += 1;
            worker.restarts += u64::from(restarts);
            task.failed = Some((state, task.failed.map_or_else(Instant::now, |(_, since)| since)));
            task.deadline = None;
            task.restarts = task.restarts.saturating_add(restarts.into());
            (is_news, if restarts { backoff(task.restarts) } else { Duration::ZERO })
        });
        if is_news {
            tracing::warn!(worker = self.name, cause, "paused");
        }
        pause
    }
}

/// A task's place in the record, for as long as it runs.
struct RegisteredTask(TaskId);

impl RegisteredTask {
    fn new(name: &'static str) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let id = TaskId { name, number: NEXT.fetch_add(1, Relaxed) };
        id.update(|_, _| ());
        Self(id)
    }
}

impl Drop for RegisteredTask {
    fn drop(&mut self) {
        if let Some(record) = lock(&WORKERS).get_mut(self.0.name) {
            record.tasks.remove(&self.0.number);
        }
    }
}

fn backoff(restarts: u32) -> Duration {
    (FIRST_BACKOFF * (1 << restarts.saturating_sub(1).min(16))).min(MAX_BACKOFF)
}

/// Runs `step` and `pause` in turn, for ever, as the worker `name`.
pub async fn repeat<P: Future, S: Future<Output = Result<(), Problem>>>(
    name: &'static str,
    pause: impl Fn() -> P,
    step: impl Fn() -> S,
) {
    let registration = RegisteredTask::new(name);
    let task: TaskId = registration.0;
    loop {
        task.allow(STEP_LIMIT);
        let run = AssertUnwindSafe(async { step().await }).catch_unwind();
        let failure: Option<TaskFailure> = match timeout(STEP_LIMIT, run).await {
            Ok(Ok(Ok(()))) => None,
            // Its subject was deleted meanwhile.
            Ok(Ok(Err(problem))) if problem.kind == ProblemKind::NotFound => None,
            Ok(Ok(Err(problem))) => Some(TaskFailure::Error(problem.message)),
            Ok(Err(_)) => Some(TaskFailure::Panic),
            Err(_) => Some(TaskFailure::Stall),
        };
        match failure {
            Some(failure) => sleep(task.fail(failure)).await,
            None => task.succeed(),
        }
        pause().await;
    }
}

/// Runs what `start` gives as a task of the worker `name`, until that returns. It is started again
/// if it panics, or misses a deadline that it has set with [`progress`].
pub async fn supervise<F: Future<Output = ()>>(name: &'static str, start: impl Fn() -> F) {
    let registration = RegisteredTask::new(name);
    let task: TaskId = registration.0;
    loop {
        let run = AssertUnwindSafe(CURRENT.scope(task, async { start().await })).catch_unwind();
        let failure: TaskFailure = tokio::select! {
            biased;
            ended = run => match ended {
                Ok(()) => return task.succeed(),
                Err(_) => TaskFailure::Panic,
            },
            () = missed_deadline(task) => TaskFailure::Stall,
        };
        sleep(task.fail(failure)).await;
    }
}

async fn missed_deadline(task: TaskId) {
    let started = Instant::now();
    loop {
        sleep(CHECK_EVERY).await;
        let (deadline, is_unproven): (Option<Instant>, bool) = task.update(|worker, task| {
            (task.deadline, task.failed.is_some() || worker.last_run_at.is_none())
        });
        match deadline {
            Some(deadline) if deadline < Instant::now() => return,
            None if is_unproven && started.elapsed() >= RECOVERED_AFTER => task.succeed(),
            _ => {}
        }
    }
}

/// For the top of a supervised task's loop: the last round has ended well, if there was one, and
/// the next must end within `limit`.
pub fn progress(limit: Duration) {
    let Ok(task) = CURRENT.try_with(|task| *task) else { return };
    if task.update(|_, task| task.deadline.is_some()) {
        task.succeed();
    }
    task.allow(limit);
}

/// Runs `work`, which cannot be started again, and records how it ended under the worker `name`.
pub async fn record_once<T>(name: &'static str, work: impl Future<Output = T>) -> T {
    let ended = AssertUnwindSafe(work).catch_unwind().await;
    let registration = RegisteredTask::new(name);
    match ended {
        Ok(_) => registration.0.succeed(),
        Err(_) => _ = registration.0.fail(TaskFailure::Panic),
    }
    ended.unwrap_or_else(|panic| resume_unwind(panic))
}

/// Every worker by name, each with the time since which it has had no good run, if it is in
/// trouble.
pub fn workers() -> Vec<(WorkerStatus, Option<Instant>)> {
    let describe = |WorkerRecord { worker, tasks }: &WorkerRecord| {
        let worst = tasks.values().filter_map(TaskState::trouble).min_by_key(|(_, since)| *since);
        let state: WorkerState = match worst {
            Some((state, _)) => state,
            None if worker.last_run_at.is_none() && !tasks.is_empty() => WorkerState::Starting,
            None => WorkerState::Running,
        };
        (WorkerStatus { state, ..worker.clone() }, worst.map(|(_, since)| since))
    };
    lock(&WORKERS).values().map(describe).collect()
}

/// Ignores poison, so that one panic does not stop every later user of the lock.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Sleeps until `offset` into the next second of the wall clock, and returns that Unix second.
pub async fn next_second(offset: Duration) -> i64 {
    let into_second = Duration::from_nanos(Utc::now().timestamp_subsec_nanos().into());
    sleep(Duration::from_secs(1).saturating_sub(into_second) + offset).await;
    (Utc::now() + Duration::from_millis(10)).timestamp()
}

/// The pause of a worker that runs once a second. Nodes are read as each second begins, and by
/// this far into it the healthy ones have answered.
pub async fn after_readings() {
    next_second(Duration::from_millis(120)).await;
}

/// Gives each expression a task of its own in the `JoinSet` `$tasks`, in which `$name` is a clone
/// of `$owner`. So one that blocks its thread holds up no other.
#[macro_export]
macro_rules! spawn_each {
    ($tasks:expr, $name:ident = $owner:expr; $($worker:expr,)+) => {$(
        let $name = $owner.clone();
        $tasks.spawn(async move { $worker.await });
    )+};
}

#[cfg(test)]
mod tests {
    use std::{
        future::pending,
        sync::{Arc, atomic::AtomicBool, mpsc},
    };

    use super::*;

    async fn await_worker(name: &str, check: impl Fn(&WorkerStatus) -> bool) -> WorkerStatus {
        let found = async {
            loop {
                match workers().into_iter().find(|(it, _)| it.name == name && check(it)) {
                    Some((worker, _)) => return worker,
                    None => sleep(Duration::from_millis(5)).await,
                }
            }
        };
        timeout(Duration::from_secs(60), found).await.unwrap()
    }

    fn pause() -> tokio::time::Sleep {
        sleep(Duration::from_millis(5))
    }

    #[test]
    fn the_pause_before_a_restart_doubles_up_to_30_seconds() {
        assert_eq!(
            [1, 2, 3, 8, u32::MAX].map(|n| backoff(n).as_millis()),
            [250, 500, 1000, 30_000, 30_000]
        );
    }

    #[tokio::test]
    async fn a_step_that_panics_stops_no_other_worker_and_is_run_again() {
        let broken = AtomicBool::new(true);
        let step = || async {
            assert!(!broken.load(Relaxed), "a secret");
            Ok(())
        };
        let both = async {
            tokio::join!(
                repeat("panics", pause, step),
                repeat("beside", pause, || async { Ok(()) })
            )
        };
        let checks = async {
            let failing = await_worker("panics", |it| it.restarts >= 2).await;
            assert_eq!((failing.state, failing.last_run_at), (WorkerState::Failing, None));
            await_worker("beside", |it| it.last_run_at > failing.last_error_at).await;
            broken.store(false, Relaxed);
            let mended = await_worker("panics", |it| it.state == WorkerState::Running).await;
            assert_eq!(mended.last_error.as_deref(), Some(PANICKED));
        };
        tokio::select! { _ = both => unreachable!(), () = checks => {} }
    }

    #[tokio::test]
    async fn a_task_that_panics_or_stalls_is_started_again_and_a_healthy_one_hides_neither() {
        let starts = Arc::new(AtomicU64::new(0));
        let work = |starts: Arc<AtomicU64>| async move {
            let start = starts.fetch_add(1, Relaxed);
            progress(Duration::from_millis(10));
            match start {
                0 => panic!("on purpose"),
                1 => pending().await,
                _ => loop {
                    progress(STEP_LIMIT);
                    pause().await;
                },
            }
        };
        let healthy = Arc::new(AtomicU64::new(2));
        for starts in [starts.clone(), healthy] {
            tokio::spawn(supervise("tasks", move || work(starts.clone())));
        }
        for state in [WorkerState::Failing, WorkerState::Stalled] {
            await_worker("tasks", |it| it.state == state).await;
        }
        let mended = await_worker("tasks", |it| it.state == WorkerState::Running).await;
        assert_eq!((mended.restarts, starts.load(Relaxed)), (2, 3));
        assert_eq!(mended.last_error.as_deref(), Some(STALLED));
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    async fn a_task_that_blocks_its_thread_is_seen_to_be_stalled() {
        let (release, blocked) = mpsc::channel::<()>();
        let blocked = Arc::new(Mutex::new(blocked));
        let task = tokio::spawn(supervise("blocks", move || {
            let blocked = blocked.clone();
            async move {
                progress(Duration::ZERO);
                lock(&blocked).recv().unwrap();
            }
        }));
        // This thread's own sleep, as the blocked one may hold the runtime's timers.
        while !workers()
            .iter()
            .any(|(it, _)| it.name == "blocks" && it.state == WorkerState::Stalled)
        {
            assert!(!task.is_finished());
            std::thread::sleep(Duration::from_millis(5));
        }
        release.send(()).unwrap();
        task.await.unwrap();
        await_worker("blocks", |it| it.state == WorkerState::Running).await;
    }
}
