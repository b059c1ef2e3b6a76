//! What the alerts remember of nodes' processes: their crashes, and when they were last stopped on
//! purpose. No I/O, and no clock.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use memdeck_model::{
    agent_link::{ProcessState, ProcessStatus},
    names::NodeId,
};
use memdeck_planner::node::NodeRecord;

/// So many crashes within this time are too many.
const CRASHES: usize = 3;
const CRASHES_WITHIN: Duration = Duration::from_secs(600);
/// A node that crashed and has not run again after this long cannot start.
const RETURN_LIMIT: Duration = Duration::from_secs(30);
/// How long a node that has ever crashed must run to have recovered.
const STEADY_AFTER: Duration = Duration::from_secs(60);
const MAX_PROBLEM_CHARS: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProcessHealth {
    CannotStart,
    KeepsCrashing,
    /// It is in neither trouble, and has not run for long enough to have recovered from one.
    Unproven,
    Steady,
}

#[derive(Default)]
pub struct ProcessHistory {
    /// The run that it was ordered to have.
    run: Option<u32>,
    /// When it was last in maintenance, or being restarted.
    pub stopped_at: Option<Instant>,
    /// None while its agent tells nothing of it.
    pub health: Option<ProcessHealth>,
    /// Why it last crashed or could not start, fit for a message.
    pub problem: String,
    crashes: Option<u32>,
    /// When the last few were first reported.
    crashed_at: Vec<Instant>,
    running_since: Option<Instant>,
    /// When it was first seen crashed, since it last ran.
    down_since: Option<Instant>,
}

impl ProcessHistory {
    fn note(&mut self, status: Option<&ProcessStatus>, now: Instant) {
        let Some(status) = status else {
            (self.health, self.running_since, self.down_since) = (None, None, None);
            return;
        };
        let before: u32 = self.crashes.replace(status.crashes).unwrap_or(status.crashes);
        let new: usize = CRASHES.min(status.crashes.saturating_sub(before) as usize);
        self.crashed_at.retain(|at| now - *at < CRASHES_WITHIN);
        self.crashed_at.splice(..0, vec![now; new]);
        self.crashed_at.truncate(CRASHES);
        let is_running: bool = status.state == ProcessState::Running;
        self.running_since =
            is_running.then(|| self.running_since.filter(|_| new == 0).unwrap_or(now));
        let crashed: Option<Instant> = (status.state == ProcessState::Crashed).then_some(now);
        self.down_since = self.down_since.or(crashed).filter(|_| !is_running);

        let proof: Duration = if status.crashes == 0 { Duration::ZERO } else { STEADY_AFTER };
        self.health = Some(match () {
            () if self.running_since.is_some_and(|at| now - at >= proof) => ProcessHealth::Steady,
            () if self.crashed_at.len() == CRASHES => ProcessHealth::KeepsCrashing,
            () if status.state == ProcessState::Failed => ProcessHealth::CannotStart,
            () if self.down_since.is_some_and(|at| now - at >= RETURN_LIMIT) => {
                ProcessHealth::CannotStart
            }
            () => ProcessHealth::Unproven,
        });
        let problem = status.problem.iter().flat_map(|problem| problem.chars());
        self.problem = problem
            .map(|it| if it.is_control() { ' ' } else { it })
            .take(MAX_PROBLEM_CHARS)
            .collect();
    }
}

#[derive(Default)]
pub struct ProcessHistories(HashMap<NodeId, ProcessHistory>);

impl ProcessHistories {
    pub fn of(&self, node: NodeId) -> Option<&ProcessHistory> {
        self.0.get(&node)
    }

    /// Takes all nodes, each with what its agent reports of it.
    pub fn note<'a>(
        &mut self,
        nodes: impl Iterator<Item = (&'a NodeRecord, Option<&'a ProcessStatus>)>,
        now: Instant,
    ) {
        let mut before: HashMap<NodeId, ProcessHistory> = std::mem::take(&mut self.0);
        for (node, status) in nodes {
            let mut history: ProcessHistory = before.remove(&node.id).unwrap_or_default();
            let run: Option<u32> = node.process.map(|process| process.run);
            // A whole restart can lie between two looks.
            let has_new_run: bool = history.run.is_some() && history.run != run;
            if node.is_in_maintenance() || node.restarting_until.is_some() || has_new_run {
                history.stopped_at = Some(now);
            }
            // What befalls it in maintenance does not count afterwards.
            if node.is_in_maintenance() {
                history = ProcessHistory { stopped_at: Some(now), ..ProcessHistory::default() };
            } else {
                history.note(status, now);
            }
            self.0.insert(node.id, ProcessHistory { run, ..history });
        }
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::{agent_link::ProcessState::*, names::ProcessId};

    use super::{ProcessHealth::*, *};

    /// Each look has its second, the state and the crashes that are reported, and what follows.
    fn check(looks: &[(u64, ProcessState, u32, ProcessHealth)]) {
        let (mut history, start) = (ProcessHistory::default(), Instant::now());
        for &(second, state, crashes, expected) in looks {
            let plain = ProcessStatus::new(ProcessId(1), 1, state, Default::default());
            let status = ProcessStatus { crashes, problem: Some("no\0room".to_owned()), ..plain };
            history.note(Some(&status), start + Duration::from_secs(second));
            assert_eq!(history.health, Some(expected), "at {second} s");
        }
        assert_eq!(history.problem, "no room");
    }

    #[test]
    fn three_crashes_in_ten_minutes_are_trouble_until_it_has_run_for_a_minute() {
        check(&[
            (0, Running, 0, Steady),
            (1, Crashed, 1, Unproven),
            (2, Running, 2, Unproven),
            (30, Running, 3, KeepsCrashing),
            (89, Running, 3, KeepsCrashing),
            (90, Running, 3, Steady),
            (100, Running, 4, KeepsCrashing),
            (800, Running, 5, Unproven),
        ]);
    }

    #[test]
    fn crashes_from_before_the_first_look_are_neither_trouble_nor_forgotten() {
        check(&[(0, Running, 9, Unproven), (60, Running, 9, Steady)]);
    }

    #[test]
    fn a_node_cannot_start_if_it_never_answers_or_stays_away_after_a_crash() {
        check(&[(0, Starting, 0, Unproven), (1, Failed, 0, CannotStart), (2, Running, 0, Steady)]);
        check(&[
            (0, Crashed, 1, Unproven),
            (29, Starting, 1, Unproven),
            (30, Crashed, 1, CannotStart),
        ]);
    }
}
