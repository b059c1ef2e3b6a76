//! How a search or a deletion stands.

use leptos::prelude::*;
use memdeck_model::{
    keys::{KeyJob, KeyJobKind, MAX_FOUND_KEYS},
    operations::OperationState,
    people::Permission,
};

use crate::{
    actions, format,
    ui::{Button, Outcome, meter},
};

pub fn keys(count: u64) -> String {
    format::counted(count, "key")
}

fn standing(job: &KeyJob) -> String {
    let (found, deleted) = (keys(job.found), keys(job.deleted));
    let words = match (job.kind, job.state) {
        (KeyJobKind::Search, OperationState::Running) => format!("Searching: {found} so far."),
        (KeyJobKind::Search, OperationState::Done) if job.truncated => {
            format!("Stopped at the first {}. Try a longer prefix.", keys(MAX_FOUND_KEYS as u64))
        }
        (KeyJobKind::Search, OperationState::Done) => format!("Found {found}."),
        (KeyJobKind::Search, _) => format!("Stopped early, with {found} found."),
        (KeyJobKind::Deletion, OperationState::Running) => format!("Deleting: {deleted} so far."),
        (KeyJobKind::Deletion, OperationState::Done) => format!("Deleted {deleted}."),
        (KeyJobKind::Deletion, _) => format!("Stopped early, with {deleted} deleted."),
    };
    format!("{words} {}", job.problem.as_deref().unwrap_or_default())
}

/// Its counts and progress, with a button that stops it and any other `action`. Nothing without a job.
pub fn status(job: Memo<Option<KeyJob>>, action: AnyView) -> AnyView {
    let stop = Button::new("Stop").runs(Permission::ViewBuckets, move || {
        let id = job.get().map_or(0, |job| job.id);
        async move {
            actions::cancel_key_job(id).await??;
            Ok(Outcome::default())
        }
    });
    let is_over =
        move || job.read().as_ref().is_none_or(|job| job.state != OperationState::Running);
    view! {
        <div class="body job" hidden=move || job.read().is_none()>
            <div class="footnote">
                <p role="status">{move || job.read().as_ref().map(standing)}</p>
                <div hidden=is_over>{stop}</div>
                {action}
            </div>
            {meter(move || job.read().as_ref().map(|job| job.progress))}
        </div>
    }
    .into_any()
}
