//! What commands say of a restart's steps, planned or under way.

use memdeck_model::{
    operations::Operation,
    restarts::{RestartProgress, RestartStep, STOPPED_BY_ITSELF},
};

use crate::{
    failure::Result,
    print::{self, optional},
};

/// The steps, with the outcome of each that has one, and else why it is not warm.
pub(crate) fn table(steps: &[RestartStep]) -> Result {
    let row = |(number, step): (usize, &RestartStep)| {
        let names: Vec<&str> = step.nodes.iter().map(|node| node.name.as_str()).collect();
        let mut changes: Vec<&str> =
            step.nodes.iter().flat_map(|node| &node.changes).map(String::as_str).collect();
        changes.sort_unstable();
        changes.dedup();
        [
            number.to_string(),
            names.join(", "),
            step.method.to_string(),
            optional(Some(changes.join(", ")).filter(|changes| !changes.is_empty())),
            optional(step.outcome.as_ref().or(step.reason.as_ref())),
        ]
    };
    print::table((1..).zip(steps), (["STEP", "NODES", "METHOD", "CHANGES", "NOTE"], row))
}

/// Such as "step 2 of 4, cache2, draining". None after the last step.
pub(crate) fn position(progress: &RestartProgress) -> Option<String> {
    let RestartProgress { steps, steps_done, stage } = progress;
    let title: &str = &steps.get(*steps_done)?.title;
    Some(format!("step {} of {}, {title}, {stage}", steps_done + 1, steps.len()))
}

/// A line for each step that has ended, after the first `known`.
pub(crate) fn outcomes(progress: &RestartProgress, known: usize) -> Vec<String> {
    let line = |(number, step): (usize, &RestartStep)| {
        let (count, outcome) = (progress.steps.len(), optional(step.outcome.as_ref()));
        format!("Step {number} of {count}, {}: {outcome}", step.title)
    };
    (1..).zip(&progress.steps).take(progress.steps_done).skip(known).map(line).collect()
}

/// Why a restart has stopped by itself.
pub(crate) fn stopped_because(operation: &Operation) -> Option<&str> {
    operation.problem.as_deref().filter(|it| operation.paused && it.starts_with(STOPPED_BY_ITSELF))
}
