//! An agent's call, and what the control server remembers of it.

use std::time::{Duration, Instant};

use memdeck_model::{
    agent_link::{AGENT_CONTACT_LIMIT, ProcessOrder, ProcessStatus, REPORT_WAIT},
    names::NodeId,
};
use memdeck_planner::restart::AgentView;

use super::process::{ControlProcess, LastReport};

/// An agent that runs calls again within this time of an answer.
const BETWEEN_CALLS: Duration = Duration::from_millis(500);

impl ControlProcess {
    /// Waits for an order other than the `known` one. A node that is not listed keeps that.
    pub async fn report(
        &self,
        node: NodeId,
        status: ProcessStatus,
        known: ProcessOrder,
    ) -> Option<ProcessOrder> {
        let heard: Instant = self.clock.now();
        let open_calls: usize = self.agents.borrow().get(&node).map_or(0, |it| it.open_calls) + 1;
        let report = LastReport { status, heard, open_calls, answered: heard };
        self.agents.borrow_mut().insert(node, report);
        self.reports.notify();
        let order = || {
            let process = self.database.stored.borrow().node(node).and_then(|it| it.process);
            process.map_or(known, |process| process.order())
        };
        let news = self.database.commits.until(|| (order() != known).then_some(()));
        self.clock.within(REPORT_WAIT, news).await;
        let answer: Option<ProcessOrder> = self.database.round_trip().await.map(|()| order());
        if let Some(report) = self.agents.borrow_mut().get_mut(&node) {
            (report.open_calls, report.answered) = (report.open_calls - 1, self.clock.now());
        }
        answer
    }

    /// None unless the node's agent is online.
    pub fn agent_of(&self, node: NodeId) -> Option<AgentView> {
        let (agents, now) = (self.agents.borrow(), self.clock.now());
        let report = agents.get(&node).filter(|it| now - it.heard < AGENT_CONTACT_LIMIT)?;
        Some(AgentView {
            is_listening: report.open_calls > 0 || now - report.answered < BETWEEN_CALLS,
            process: Some(report.status.clone()),
            ..AgentView::default()
        })
    }
}
