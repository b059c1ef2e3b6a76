//! Restarts of managed nodes, one node or zone at a time: the plan, the next step, and its effect.

mod check;
mod plan;
mod steps;
#[cfg(test)]
mod tests;
mod transitions;

pub use plan::{RestartConditions, plan_restart};
pub use steps::{
    AgentView, RestartInputs, RestartNext, RestartTransition, TIME_TO_COME_BACK, next_restart_step,
};
