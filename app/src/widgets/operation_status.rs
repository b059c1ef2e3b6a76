//! How an operation stands, as its own pages and the others say it.

use super::field::Field;
use super::layout::{Tone, callout, live_badge, meter};
use crate::{live::Live, prelude::*};

pub fn is_running(operation: &Operation) -> bool {
    operation.state == OperationState::Running
}

pub fn phase_name(phase: OperationPhase) -> &'static str {
    match phase {
        OperationPhase::Queued => "Queued",
        OperationPhase::Preparing => "Preparing",
        OperationPhase::Copying => "Copying",
        OperationPhase::Switching => "Switching",
        OperationPhase::Finishing => "Finishing",
    }
}

/// Whether it is a restart that has paused itself, for an operator to decide.
pub fn has_stopped(operation: &Operation) -> bool {
    let says_so = operation.problem.as_ref().is_some_and(|it| it.starts_with(STOPPED_BY_ITSELF));
    is_running(operation) && operation.paused && says_so
}

pub fn state(operation: &Operation) -> (Tone, &'static str) {
    let restarts: bool = operation.restart.is_some();
    match operation.state {
        _ if has_stopped(operation) => (Tone::Warning, "Stopped by itself"),
        OperationState::Running if operation.paused => (Tone::Neutral, "Paused"),
        OperationState::Running if operation.problem.is_some() => (Tone::Warning, "Held up"),
        OperationState::Running if restarts => (Tone::Neutral, "Restarting"),
        OperationState::Running => (Tone::Neutral, operation.phase.map_or("Running", phase_name)),
        OperationState::Done if !operation.losses.is_empty() => (Tone::Warning, "Keys lost"),
        OperationState::Done if operation.loss_summary.is_some() => (Tone::Warning, "Loss unknown"),
        OperationState::Done if restarts && operation.problem.is_some() => (Tone::Warning, "Done"),
        OperationState::Done if restarts => (Tone::Good, "Done"),
        // It is from before losses were measured.
        OperationState::Done if operation.keys_lost.is_none() => (Tone::Neutral, "Done"),
        OperationState::Done => (Tone::Good, "Done"),
        OperationState::Failed => (Tone::Error, "Failed"),
        OperationState::Cancelled => (Tone::Neutral, "Cancelled"),
    }
}

pub fn keys_lost(operation: &Operation) -> String {
    let about = if operation.losses_estimated { "about " } else { "" };
    match operation.keys_lost {
        Some(keys) => format!("{about}{}", format::count(keys)),
        None if operation.loss_summary.is_some() => "Unknown".to_owned(),
        None => format::UNKNOWN.to_owned(),
    }
}

pub fn state_badge(operation: Memo<Operation>) -> AnyView {
    live_badge(move || operation.with(state))
}

/// How many seconds it took, or has taken by the Unix time `now`.
pub fn seconds_taken(operation: &Operation, now: i64) -> Option<u64> {
    let end = operation.finished_at.map_or(now, |at| at.timestamp());
    Some(u64::try_from(end - operation.started_at?.timestamp()).unwrap_or(0))
}

/// The operation whose turn it is.
pub fn current<'a>(operations: impl Iterator<Item = &'a Operation>) -> Option<&'a Operation> {
    let running = operations.filter(|operation| is_running(operation));
    running.min_by_key(|it| (it.phase == Some(OperationPhase::Queued), it.id))
}

/// A link to the running operation, for a page's header, where it comes and goes without moving
/// anything.
pub fn chip(live: Live<[Operation]>) -> AnyView {
    let current = live.part(|data| {
        let halt = |it: &Operation| (it.paused || it.problem.is_some()).then(|| state(it).1);
        current(data.iter()).map(|it| (it.id, it.summary.clone(), it.progress, halt(it)))
    });
    let figure = move || {
        let (_, _, progress, halt) = current.get()?;
        Some(halt.map_or_else(|| format::percent(progress), str::to_owned))
    };
    any_view! {
        <a
            class="chip"
            hidden=move || current.read().is_none()
            href=move || current.get().map(|(id, ..)| routes::operation(id).href())
        >
            <span>{dynamic(move || current.get().map(|(_, summary, ..)| summary))}</span>
            <b>{dynamic(figure)}</b>
            {meter(move || current.get().map(|(_, _, progress, _)| progress))}
        </a>
    }
}

/// A warning for each operation that cannot go on.
pub fn held_up(live: Live<[Operation]>) -> AnyView {
    warnings(live.part(|all| {
        let running = all.iter().filter(|operation| is_running(operation));
        running.filter_map(|it| warning(it, " is held up. ")).collect()
    }))
}

/// A warning if a restart among these operations has stopped by itself.
pub fn stopped(live: Live<[Operation]>) -> AnyView {
    warnings(live.part(|all| {
        let stopped = all.iter().find(|operation| has_stopped(operation));
        stopped.and_then(|it| warning(it, ". ")).into_iter().collect()
    }))
}

/// A page, its title, and the words that follow the link to it.
type LinkedSentence = (Route, String, String);

fn warning(operation: &Operation, lead: &str) -> Option<LinkedSentence> {
    let words = format!("{lead}{}", operation.problem.as_ref()?);
    Some((routes::operation(operation.id), operation.summary.clone(), words))
}

fn warnings(all: Memo<Vec<LinkedSentence>>) -> AnyView {
    let entry = |(page, summary, words): LinkedSentence| {
        callout(Tone::Warning, any_view! { <a href=page.href()>{summary}</a> {words} }, None)
    };
    dynamic(move || all.get().into_iter().map(entry).collect::<Vec<AnyView>>())
}

pub fn throttle_field(keys_per_second: Option<u32>) -> Field {
    Field::number("keys_per_second", "Keys a second", keys_per_second.map(u64::from))
        .placeholder("No limit")
        .hint("A limit on the copying leaves more of the nodes' time to applications.")
}
