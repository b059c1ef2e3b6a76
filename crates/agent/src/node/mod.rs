//! Keeps one managed node running as its newest order says, and removes it when it has none.

mod journal;

use std::{
    convert::Infallible,
    fs::File,
    io,
    os::unix::process::ExitStatusExt,
    process::ExitStatus,
    time::{Duration, SystemTime},
};

use memdeck_local::try_bind;
use memdeck_model::{agent_link::ProcessOrder, names::ProcessId, problem::Problem};
use tokio::{
    sync::watch,
    time::{self, Instant},
};

use self::journal::NodeJournal;
use crate::{
    admission::{self, refusal},
    command_line,
    folder::{RunPhase, SavedNode, SavedRun},
    host::{LocalHost, Reservation},
    process::{self, NodeProcess, STEP},
    program::InstalledMemcached,
};

/// How long after its arrival an order's `may_restart` counts. Gateways do not hold for long.
const PERMIT_LIMIT: Duration = Duration::from_secs(2);
/// The period of looks at a serving process that is no child.
const ADOPTED_PERIOD: Duration = Duration::from_millis(500);
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// A process that has served this long is started again at once.
const HEALTHY_AFTER: Duration = Duration::from_secs(60);
/// Each of these grows by `LIMIT_PER_MB`, as memcached walks all of its memory file.
const START_LIMIT: Duration = Duration::from_secs(15);
const STOP_LIMIT: Duration = Duration::from_secs(5);
const LIMIT_PER_MB: Duration = Duration::from_millis(3);
/// How long a process may take to die, or to show its command line.
const SETTLE_LIMIT: Duration = Duration::from_secs(5);
/// memcached reads a clock that lags by up to one tick of the kernel.
const CLOCK_TICK: Duration = Duration::from_millis(12);
/// How often another port is chosen, when some other program was quicker to the last.
const PORT_RACES: u32 = 3;

/// A node's newest order.
#[derive(Clone, Copy)]
pub struct Wanted {
    /// None removes the node.
    pub order: Option<ProcessOrder>,
    /// None for one from the disk.
    pub received: Option<Instant>,
}

pub struct NodeRunner<'a> {
    host: &'a LocalHost,
    id: ProcessId,
    wanted: watch::Receiver<Wanted>,
    journal: NodeJournal<'a>,
    process: Option<NodeProcess>,
    /// The wall-clock second after its last process's end. memcached refuses its memory file before
    /// then, and the control server tells processes apart by the second of their start.
    not_before: Instant,
    /// Crashes and failed starts in a row.
    failures: u32,
}

impl<'a> NodeRunner<'a> {
    pub fn new(
        host: &'a LocalHost,
        id: ProcessId,
        saved: SavedNode,
        wanted: watch::Receiver<Wanted>,
    ) -> Self {
        let not_before: Instant = if saved.run.is_some() { next_second() } else { Instant::now() };
        let journal = NodeJournal::new(host, id, saved, wanted.borrow().order);
        Self { host, id, wanted, journal, process: None, not_before, failures: 0 }
    }

    /// Ends once the node has been removed.
    pub async fn run(mut self) -> ProcessId {
        let mut wanted = self.wanted.clone();
        tokio::select! {
            biased;
            _ = wanted.wait_for(|wanted| wanted.order.is_none()) => {}
            never = self.keep_running() => match never {},
        }
        self.journal.change(|saved| saved.order = None);
        self.kill().await;
        // Deleting the locked file would let the node be started twice.
        while let Ok(None) = self.host.folder.output(self.id).claim() {
            self.process = self.find().map(|(process, _)| process);
            self.kill().await;
            time::sleep(ADOPTED_PERIOD / 5).await;
        }
        self.host.memory_files.remove(self.id).await;
        self.journal.remove();
        self.id
    }

    async fn keep_running(&mut self) -> Infallible {
        loop {
            let order: ProcessOrder = self.newest_order().await;
            match self.start_or_adopt().await {
                Ok(()) => self.supervise().await,
                Err(problem) => self.fail(problem),
            }
            let pause: Duration = backoff(self.failures);
            let is_new = |wanted: &Wanted| wanted.order.is_some_and(|new| differs(&new, &order));
            if time::timeout(pause, self.wanted.wait_for(is_new)).await.is_ok() {
                self.failures = 0;
            }
        }
    }

    /// Saves it too. It never returns for a node that is to be removed.
    async fn newest_order(&mut self) -> ProcessOrder {
        let Some(order) = self.wanted.borrow_and_update().order else {
            return std::future::pending().await;
        };
        self.journal.follow(order);
        order
    }

    fn fail(&mut self, problem: Problem) {
        // Only a crash is worth another try at once.
        self.failures = self.failures.max(1).saturating_add(1);
        self.journal.failed(problem);
    }

    fn find(&self) -> Option<(NodeProcess, command_line::MemcachedOptions)> {
        let marker: String = command_line::marker(&self.host.key, self.id);
        let output: File = self.host.folder.output(self.id).open().ok()?;
        NodeProcess::find(&marker, self.host.program.user.uid, &output)
    }

    /// Ends with a process that has answered.
    async fn start_or_adopt(&mut self) -> Result<(), Problem> {
        let mut races: u32 = 0;
        loop {
            if let Some(output) = self.claim_or_adopt().await? {
                // A process that was stopping may have ended only just now.
                if self.journal.run().is_some_and(|run| run.phase == RunPhase::Stopping) {
                    self.not_before = next_second();
                }
                self.journal.found_ended();
                self.start(output).await?;
            }
            let problem: Problem = match self.await_answer().await {
                Ok(true) => return Ok(()),
                Ok(false) => continue,
                Err(problem) => problem,
            };
            let is_taken = self.journal.run().is_some_and(|run| try_bind(run.address).is_err());
            if !is_taken || races == PORT_RACES {
                return Err(problem);
            }
            // The next try takes another port, or says that this one is in use.
            races += 1;
        }
    }

    /// Gives the locked output file, unless a process has it, which is then adopted.
    async fn claim_or_adopt(&mut self) -> Result<Option<File>, Problem> {
        let (begun, output) = (Instant::now(), self.host.folder.output(self.id));
        loop {
            if let Some(file) = output.claim().map_err(unwritable)? {
                return Ok(Some(file));
            }
            if let Some((process, options)) = self.find() {
                self.journal.adopted(process.pid(), &options);
                self.process = Some(process);
                return Ok(None);
            }
            if begun.elapsed() > SETTLE_LIMIT {
                return Err(refusal(format!(
                    "A process that the agent cannot find still has nodes/{}.log of its data folder open. End it.",
                    self.id
                )));
            }
            time::sleep(STEP.max(begun.elapsed() / 4)).await;
        }
    }

    async fn start(&mut self, output: File) -> Result<(), Problem> {
        time::sleep_until(self.not_before).await;
        let installed: InstalledMemcached = self.host.program.installed().await.map_err(refusal)?;
        let order: ProcessOrder = self.newest_order().await;
        let reservation: Reservation =
            admission::reserve(self.host, &order, self.journal.saved(), &installed)?;
        if !reservation.has_memory_file {
            // A later start must not come upon items that have been changed since.
            self.host.memory_files.remove(self.id).await;
        }
        self.journal.starting(&order, reservation).map_err(unwritable)?;

        let file = reservation.has_memory_file.then(|| self.host.memory_files.file(self.id));
        let marker: String = command_line::marker(&self.host.key, self.id);
        let mut command = self.host.program.command(&installed.path);
        let address = reservation.address;
        command.args(command_line::arguments(&order.settings, address, file.as_deref(), &marker));
        // Outside the agent's group it does not hear the terminal's Ctrl-C.
        command.process_group(self.host.watchdog.as_ref().map_or(0, |it| it.process_group()));
        command.stdout(output.try_clone().map_err(unwritable)?).stderr(output);
        let child = command.spawn().map_err(|error| {
            refusal(format!("The agent cannot run {}: {error}.", installed.path.display()))
        })?;
        self.process = NodeProcess::of_child(child);
        Ok(())
    }

    /// False if the process has made way for the newest order.
    async fn await_answer(&mut self) -> Result<bool, Problem> {
        let Some(run) = self.journal.run().cloned() else {
            self.kill().await;
            return Ok(false);
        };
        let (begun, limit) = (Instant::now(), limit_for(&run, START_LIMIT));
        let outcome: String = loop {
            let order: ProcessOrder = self.newest_order().await;
            let Some(process) = &mut self.process else { break process::ending(None) };
            let is_serving: bool = match run.phase {
                RunPhase::Serving => true,
                RunPhase::Stopping => process.keeps_answering(run.address).await,
                RunPhase::Starting | RunPhase::Ended => process.answers(run.address).await,
            };
            if is_serving {
                self.journal.serving(process.pid());
                return Ok(true);
            }
            let pause: Duration = STEP.max(begun.elapsed() / 50);
            if let Ok(status) = time::timeout(pause, process.ended(STEP)).await {
                self.ended(status);
                break process::ending(status);
            }
            if run.phase != RunPhase::Stopping && order.run != run.number {
                self.kill().await;
                return Ok(false);
            }
            if begun.elapsed() > limit {
                self.kill().await;
                break format!("was killed after {} s", limit.as_secs());
            }
        };
        if run.phase == RunPhase::Stopping {
            return Ok(false);
        }
        Err(refusal(format!("memcached did not answer, and {outcome}. See its output.")))
    }

    /// Ends when the process has crashed, or has been stopped for a new run.
    async fn supervise(&mut self) {
        let begun = Instant::now();
        loop {
            let order: ProcessOrder = self.newest_order().await;
            let Some(run) = self.journal.run().cloned() else { return };
            let mut refused: Option<Problem> = None;
            if order.run != run.number && order.may_restart {
                // A run that cannot start must not cost the one that serves.
                refused = match self.host.program.installed().await {
                    Ok(_) => admission::check(self.host, &order, self.journal.saved()).err(),
                    Err(problem) => Some(refusal(problem)),
                };
                if refused.is_none() && self.may_restart(&order) {
                    self.failures = 0;
                    return self.stop(&order, &run).await;
                }
            }
            let Some(process) = &mut self.process else { return };
            match refused {
                Some(problem) => self.journal.refused(process.pid(), problem),
                None => self.journal.serving(process.pid()),
            }
            tokio::select! {
                status = process.ended(ADOPTED_PERIOD) => {
                    self.ended(status);
                    let earlier: u32 = if begun.elapsed() > HEALTHY_AFTER { 0 } else { self.failures };
                    self.failures = earlier.saturating_add(1);
                    return self.journal.crashed(format!("memcached {}.", process::ending(status)));
                }
                Ok(()) = self.wanted.changed() => {}
            }
        }
    }

    fn may_restart(&self, order: &ProcessOrder) -> bool {
        let Wanted { order: newest, received } = *self.wanted.borrow();
        newest == Some(*order) && received.is_some_and(|at| at.elapsed() < PERMIT_LIMIT)
    }

    async fn stop(&mut self, order: &ProcessOrder, run: &SavedRun) {
        self.journal.stopping(order);
        let limit: Duration = limit_for(run, STOP_LIMIT);
        if let Some(process) = self.process.as_mut().filter(|_| run.has_memory_file)
            && process.stop_warm(run.address, limit).await
        {
            let status: Option<ExitStatus> = process.ended(STEP).await;
            return self.ended(status);
        }
        self.kill().await;
    }

    async fn kill(&mut self) {
        if let Some(process) = &mut self.process {
            process.kill();
            // If it lingers, its lock keeps another from being started.
            let _ = time::timeout(SETTLE_LIMIT, process.ended(STEP)).await;
            self.host.memory_files.forget_items(self.id);
            self.ended(None);
        }
    }

    fn ended(&mut self, status: Option<ExitStatus>) {
        (self.process, self.not_before) = (None, next_second());
        if status.is_some_and(|status| status.signal().is_some()) {
            self.host.memory_files.forget_items(self.id);
        }
        self.journal.ended();
    }
}

/// Whether a node that is down should try `new` at once.
fn differs(new: &ProcessOrder, old: &ProcessOrder) -> bool {
    (new.run, new.settings, new.port) != (old.run, old.settings, old.port)
}

/// Nothing after the first failure, and then twice as long each time.
fn backoff(failures: u32) -> Duration {
    let Some(doublings) = failures.checked_sub(2) else { return Duration::ZERO };
    FIRST_BACKOFF.saturating_mul(2_u32.saturating_pow(doublings)).min(MAX_BACKOFF)
}

fn limit_for(run: &SavedRun, least: Duration) -> Duration {
    least + LIMIT_PER_MB * u32::try_from(run.settings.memory_mb).unwrap_or(u32::MAX)
}

fn next_second() -> Instant {
    let clock: Duration = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Instant::now() + (Duration::from_secs(clock.as_secs() + 1) - clock) + CLOCK_TICK
}

fn unwritable(error: io::Error) -> Problem {
    refusal(format!("The agent cannot write to its data folder: {error}."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_backoff_doubles_up_to_its_bound() {
        let seconds = [0, 1, 2, 3, 4, 7, u32::MAX].map(|failures| backoff(failures).as_secs());
        assert_eq!(seconds, [0, 0, 1, 2, 4, 30, 30]);
    }
}
