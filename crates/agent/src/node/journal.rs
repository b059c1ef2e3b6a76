//! Writes down what happens to a node: on disk for the next agent, and in its status for reports.

use std::io;

use memdeck_model::{
    agent_link::{ProcessOrder, ProcessState, ProcessStatus},
    memcached_settings::MemcachedSettings,
    names::ProcessId,
    problem::Problem,
};

use crate::{
    command_line::MemcachedOptions,
    folder::{RunPhase, SavedNode, SavedRun},
    host::{LocalHost, Reservation},
};

pub struct NodeJournal<'a> {
    host: &'a LocalHost,
    id: ProcessId,
    saved: SavedNode,
    /// Whether the disk lacks a change.
    is_unsaved: bool,
    problem_field: Option<String>,
}

impl<'a> NodeJournal<'a> {
    pub fn new(
        host: &'a LocalHost,
        id: ProcessId,
        saved: SavedNode,
        order: Option<ProcessOrder>,
    ) -> Self {
        let mut journal = Self { host, id, saved, is_unsaved: false, problem_field: None };
        journal.reserve_what_served();
        if let Some(order) = order {
            journal.follow(order);
            let (run, settings) =
                journal.run().map_or((order.run, order.settings), |run| (run.number, run.settings));
            journal.publish(ProcessState::Starting, run, settings, None);
        }
        journal
    }

    pub fn saved(&self) -> &SavedNode {
        &self.saved
    }

    pub fn run(&self) -> Option<&SavedRun> {
        self.saved.run.as_ref()
    }

    /// A full disk must not keep a node from serving.
    pub fn change(&mut self, edit: impl FnOnce(&mut SavedNode)) {
        let was_unsaved: bool = self.is_unsaved;
        if let Err(error) = self.try_change(edit)
            && !was_unsaved
        {
            tracing::warn!(process = %self.id, "cannot write to the data folder: {error}");
        }
    }

    fn try_change(&mut self, edit: impl FnOnce(&mut SavedNode)) -> io::Result<()> {
        let before: SavedNode = self.saved.clone();
        edit(&mut self.saved);
        self.is_unsaved |= self.saved != before;
        if self.is_unsaved {
            self.host.folder.save_node(self.id, &self.saved)?;
            self.is_unsaved = false;
        }
        Ok(())
    }

    fn set_phase(&mut self, phase: RunPhase) {
        self.change(|saved| saved.run.iter_mut().for_each(|run| run.phase = phase));
    }

    pub fn follow(&mut self, order: ProcessOrder) {
        self.change(|saved| saved.order = Some(ProcessOrder { may_restart: false, ..order }));
    }

    /// Fails only for a new node, which the next agent would know nothing of.
    pub fn starting(&mut self, order: &ProcessOrder, reservation: Reservation) -> io::Result<()> {
        let is_retry: bool = self.run().is_some_and(|run| run.number == order.run);
        let run = SavedRun {
            number: order.run,
            settings: order.settings,
            address: reservation.address,
            has_memory_file: reservation.has_memory_file,
            has_answered: is_retry && self.run().is_some_and(|run| run.has_answered),
            phase: RunPhase::Starting,
            boot: self.host.boot.clone(),
        };
        let edit = |saved: &mut SavedNode| {
            saved.run = Some(run);
            saved.problem.take_if(|_| !is_retry);
        };
        match self.saved.address {
            Some(_) => self.change(edit),
            None => self.try_change(edit)?,
        }
        if !is_retry {
            self.problem_field = None;
            self.publish(ProcessState::Starting, order.run, order.settings, None);
        }
        Ok(())
    }

    /// If the node's file was damaged, its run is taken to be that of its order.
    pub fn adopted(&mut self, pid: u32, options: &MemcachedOptions) {
        tracing::info!(process = %self.id, pid, "adopted a running node");
        if let (None, Some(order), Some(address)) = (self.run(), self.saved.order, options.address)
        {
            let has_memory_file: bool = options.memory_file.is_some();
            let memory_mb: u64 = order.settings.memory_mb;
            let _ = self.starting(&order, Reservation { address, memory_mb, has_memory_file });
        }
    }

    pub fn serving(&mut self, pid: u32) {
        let Some(run) = self.run().cloned() else { return };
        if run.phase != RunPhase::Serving {
            tracing::info!(address = %run.address, pid, run = run.number, "a node is running");
        }
        self.change(|saved| {
            saved.problem.take_if(|_| !run.has_answered);
            (saved.address, saved.admitted_mb) = (Some(run.address), run.settings.memory_mb);
            saved.run =
                Some(SavedRun { has_answered: true, phase: RunPhase::Serving, ..run.clone() });
        });
        self.problem_field = None;
        self.reserve_what_served();
        self.publish(ProcessState::Running, run.number, run.settings, Some(pid));
    }

    pub fn stopping(&mut self, order: &ProcessOrder) {
        self.set_phase(RunPhase::Stopping);
        self.publish(ProcessState::Starting, order.run, order.settings, None);
    }

    pub fn ended(&mut self) {
        self.set_phase(RunPhase::Ended);
    }

    /// The node has no process, though the last agent may have left it one.
    pub fn found_ended(&mut self) {
        let has_crashed =
            |run: &SavedRun| run.phase == RunPhase::Serving && run.boot == self.host.boot;
        let has_crashed: bool = self.run().is_some_and(has_crashed);
        self.ended();
        if has_crashed {
            self.crashed("memcached ended while its agent was not running.".to_owned());
        }
    }

    pub fn crashed(&mut self, problem: String) {
        let Some(run) = self.run().cloned() else { return };
        tracing::warn!(address = %run.address, "{problem}");
        self.change(|saved| {
            (saved.crashes, saved.problem) = (saved.crashes.saturating_add(1), Some(problem));
        });
        self.publish(ProcessState::Crashed, run.number, run.settings, None);
    }

    /// The newest order could not be started, and the node has no process.
    pub fn failed(&mut self, problem: Problem) {
        self.ended();
        self.reserve_what_served();
        self.record_failure(problem, None);
    }

    /// The newest order could not be started, so the last run serves on.
    pub fn refused(&mut self, pid: u32, problem: Problem) {
        self.record_failure(problem, Some(pid));
    }

    fn record_failure(&mut self, problem: Problem, pid: Option<u32>) {
        let Some(order) = self.saved.order else { return };
        if self.saved.problem.as_ref() != Some(&problem.message) {
            tracing::warn!(process = %self.id, "cannot start a node: {problem}");
        }
        self.problem_field = problem.field.filter(|field| field == "port" || field == "memory_mb");
        self.change(|saved| saved.problem = Some(problem.message));
        let has_served: bool =
            self.run().is_some_and(|run| run.number == order.run && run.has_answered);
        let state = if has_served { ProcessState::Crashed } else { ProcessState::Failed };
        self.publish(state, order.run, order.settings, pid);
    }

    pub fn remove(self) {
        tracing::info!(process = %self.id, "removed a node");
        self.host.folder.remove_node(self.id);
        self.host.reservations.borrow_mut().remove(&self.id);
        self.host.statuses.send_if_modified(|all| all.remove(&self.id).is_some());
    }

    /// A node that has served keeps its port and memory. One that never has gives them back.
    fn reserve_what_served(&self) {
        let mut reservations = self.host.reservations.borrow_mut();
        let has_memory_file: bool = self.run().is_some_and(|run| run.has_memory_file);
        let memory_mb: u64 = self.saved.admitted_mb;
        match self.saved.address {
            Some(address) => {
                reservations.insert(self.id, Reservation { address, memory_mb, has_memory_file })
            }
            None => reservations.remove(&self.id),
        };
    }

    fn publish(
        &self,
        state: ProcessState,
        run: u32,
        settings: MemcachedSettings,
        pid: Option<u32>,
    ) {
        let kept = self.saved.address.map(|address| address.port());
        let status = ProcessStatus {
            port: kept.or_else(|| self.saved.order?.port),
            pid,
            crashes: self.saved.crashes,
            problem: self.saved.problem.clone(),
            problem_field: self.problem_field.clone(),
            ..ProcessStatus::new(self.id, run, state, settings)
        };
        let statuses = &self.host.statuses;
        statuses.send_if_modified(|all| all.insert(self.id, status.clone()) != Some(status));
    }
}
