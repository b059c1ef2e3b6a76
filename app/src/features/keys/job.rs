//! How a search or a deletion stands.

use super::actions;
use crate::features::prelude::*;

pub fn key_count(count: u64) -> String {
    format::counted(count, "key")
}

fn status_text(job: &KeyJob) -> String {
    let (found, deleted) = (key_count(job.found), key_count(job.deleted));
    let words = match (job.kind, job.state) {
        (KeyJobKind::Search, OperationState::Running) => format!("Searching: {found} so far."),
        (KeyJobKind::Search, OperationState::Done) if job.truncated => {
            let most = key_count(MAX_FOUND_KEYS as u64);
            format!("Stopped at the first {most}. Try a longer prefix.")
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
    let stop = Button::new("Stop").runs(ViewBuckets, move || {
        let id = job.get().map_or(0, |job| job.id);
        async move {
            actions::cancel_key_job(id).await?;
            Ok(Followup::default())
        }
    });
    let is_over = move || job.read().as_ref().is_none_or(|it| it.state != OperationState::Running);
    any_view! {
        <div class="body job" hidden=move || job.read().is_none()>
            <div class="footnote">
                <p role="status">{dynamic(move || job.read().as_ref().map(status_text))}</p>
                {hidden_if(is_over, stop)}
                {action}
            </div>
            {meter(move || job.read().as_ref().map(|job| job.progress))}
        </div>
    }
}

/// What reading a value, or changing anything, needs.
pub fn needs(space: &KeySpace) -> Permission {
    match space {
        KeySpace::Bucket(_) => ManageBuckets,
        KeySpace::Guests(_) | KeySpace::Outside(_) => Manage,
    }
}
