//! Operations: the list, an operation's page, and the signs of them on other pages.

mod dialogs;
mod flows;
mod list;
mod page;

pub use dialogs::throttle_field;
use leptos::prelude::*;
pub use list::list;
use memdeck_model::operations::{Operation, OperationPhase, OperationState};
pub use page::page;

use crate::{
    format,
    live::{Data, Live},
    place::{Page, Place},
    ui::{Outcome, Tone, badge, callout, meter},
};

/// What follows a change of nodes: its operation's page, unless nothing was copied or lost.
pub fn started(operation: &Operation, leave_for: Option<Place>) -> Outcome {
    let has_news = !operation.flows.is_empty() || operation.loss_summary.is_some();
    if operation.state != OperationState::Done || has_news {
        return Outcome::default().go_to(Page::Operation(operation.id));
    }
    let outcome = Outcome::done(format!("Done: {}.", operation.summary));
    match leave_for {
        Some(place) => outcome.go_to(place),
        None => outcome,
    }
}

fn is_running(operation: &Operation) -> bool {
    operation.state == OperationState::Running
}

fn phase_name(phase: OperationPhase) -> &'static str {
    match phase {
        OperationPhase::Queued => "Queued",
        OperationPhase::Preparing => "Preparing",
        OperationPhase::Copying => "Copying",
        OperationPhase::Switching => "Switching",
        OperationPhase::Finishing => "Finishing",
    }
}

fn state(operation: &Operation) -> (Tone, &'static str) {
    match operation.state {
        OperationState::Running if operation.paused => (Tone::Neutral, "Paused"),
        OperationState::Running if operation.problem.is_some() => (Tone::Warning, "Held up"),
        OperationState::Running => (Tone::Neutral, operation.phase.map_or("Running", phase_name)),
        OperationState::Done if !operation.losses.is_empty() => (Tone::Warning, "Keys lost"),
        OperationState::Done if operation.loss_summary.is_some() => (Tone::Warning, "Loss unknown"),
        // It is from before losses were measured.
        OperationState::Done if operation.keys_lost.is_none() => (Tone::Neutral, "Done"),
        OperationState::Done => (Tone::Good, "Done"),
        OperationState::Failed => (Tone::Error, "Failed"),
        OperationState::Cancelled => (Tone::Neutral, "Cancelled"),
    }
}

fn keys_lost(operation: &Operation) -> String {
    let about = if operation.losses_estimated { "about " } else { "" };
    match operation.keys_lost {
        Some(keys) => format!("{about}{}", format::count(keys)),
        None if operation.loss_summary.is_some() => "Unknown".to_owned(),
        None => format::UNKNOWN.to_owned(),
    }
}

fn state_badge(operation: Memo<Operation>) -> AnyView {
    let state = Memo::new(move |_| operation.with(state));
    (move || badge(state.get().0, state.get().1)).into_any()
}

/// How many seconds it took, or has taken by the Unix time `now`.
fn seconds_taken(operation: &Operation, now: i64) -> Option<u64> {
    let end = operation.finished_at.map_or(now, |at| at.timestamp());
    Some(u64::try_from(end - operation.started_at?.timestamp()).unwrap_or(0))
}

/// The operation whose turn it is.
pub fn current(data: &Data) -> Option<&Operation> {
    let running = data.operations.iter().filter(|operation| is_running(operation));
    running.min_by_key(|it| (it.phase == Some(OperationPhase::Queued), it.id))
}

/// A link to the running operation, for a page's header, where it comes and goes without moving
/// anything.
pub fn chip(live: Live) -> AnyView {
    let current = live.part(|data| {
        let halt = |it: &Operation| (it.paused || it.problem.is_some()).then(|| state(it).1);
        current(data).map(|it| (it.id, it.summary.clone(), it.progress, halt(it)))
    });
    let figure = move || {
        let (_, _, progress, halt) = current.get()?;
        Some(halt.map_or_else(|| format::percent(progress), str::to_owned))
    };
    view! {
        <a
            class="chip"
            hidden=move || current.read().is_none()
            href=move || current.get().map(|(id, ..)| Page::Operation(id).href())
        >
            <span>{move || current.get().map(|(_, summary, ..)| summary)}</span>
            <b>{figure}</b>
            {meter(move || current.get().map(|(_, _, progress, _)| progress))}
        </a>
    }
    .into_any()
}

/// A warning for each operation that cannot go on.
pub fn held_up(live: Live) -> AnyView {
    let held = live.part(|data| {
        let running = data.operations.iter().filter(|operation| is_running(operation));
        let held = running.filter_map(|it| Some((it.id, it.summary.clone(), it.problem.clone()?)));
        held.collect::<Vec<_>>()
    });
    let warnings = move || {
        let warnings = held.get().into_iter().map(|(id, summary, problem)| {
            let message = view! {
                <a href=Page::Operation(id).href()>{summary}</a>
                {format!(" is held up. {problem}")}
            };
            callout(Tone::Warning, message.into_any(), None)
        });
        warnings.collect_view()
    };
    warnings.into_any()
}
