//! How far an operation has come, and the buttons that steer it, for its own page and its bucket's.

use super::actions;
use crate::features::{prelude::*, restarts};
use crate::widgets::operation_status::{is_running, keys_lost, phase_name, seconds_taken};

/// Whether its work on keys is to delete them.
fn deletes(operation: &Operation) -> bool {
    operation.bucket_action == Some(BucketAction::Finish)
}

pub fn buttons(operation: Memo<Operation>) -> Vec<AnyView> {
    let goes_back = |it: &Operation| it.bucket_action == Some(BucketAction::GoBack);
    let restarts: bool = operation.read_untracked().restart.is_some();
    let has_throttle =
        memo(move || !restarts && operation.with(|it| is_running(it) && !goes_back(it)));
    let throttle = Button::new("Throttle").opens_on(Manage, operation, throttle_dialog);
    let cancel = Button::new("Cancel").opens_on(Manage, operation, cancel_dialog);
    let pause = move |label: &'static str, paused: bool, done: &'static str| {
        let button = Button::new(label).runs(Manage, move || {
            let id = operation.read().id;
            async move {
                actions::pause_operation(id, paused).await?;
                Ok(Followup::done(done))
            }
        });
        hidden_if(move || operation.with(|it| !it.cancellable || it.paused == paused), button)
    };
    let paused = match restarts {
        true => "Paused. No further node restarts until you resume it.",
        false => "Paused. It keeps what it has copied.",
    };
    vec![
        pause("Pause", true, paused),
        pause("Resume", false, "Resumed."),
        hidden_if(move || !has_throttle.get(), throttle),
        hidden_if(move || !operation.read().cancellable, cancel),
    ]
}

pub fn losses(operation: Memo<Operation>) -> AnyView {
    live_callout(move || Some((Tone::Warning, operation.get().loss_summary?)))
}

/// What holds it up, or why it failed.
pub fn problem(operation: Memo<Operation>) -> AnyView {
    live_callout(move || {
        let Operation { state, problem, .. } = operation.get();
        let tone = if state == OperationState::Failed { Tone::Error } else { Tone::Warning };
        Some((tone, problem?))
    })
}

/// `now` is the server's clock.
pub fn view(operation: Memo<Operation>, now: Memo<i64>) -> AnyView {
    let share = move || operation.read().progress;
    let figure = move |label: &'static str, read: fn(&Operation, i64) -> String| {
        (label, text(move || read(&operation.read(), now.get())))
    };
    let deletes: bool = operation.with_untracked(deletes);
    let mut totals = vec![
        figure(if deletes { "Old keys deleted" } else { "Keys" }, |it, _| {
            let [done, total] = [it.copied.keys_done, it.copied.keys_total].map(format::count);
            format!("{done} of {total}")
        }),
        figure("Lost", |it, _| keys_lost(it)),
        figure("Data", |it, _| format::bytes(it.copied.bytes_done)),
        figure("Rate", |it, _| or_unknown(it.rate, format::rate)),
        figure("Throttle", |it, _| {
            it.keys_per_second.map_or("None".to_owned(), |most| format::rate(most.into()))
        }),
        figure("Time taken", |it, now| or_unknown(seconds_taken(it, now), format::duration)),
        figure("Time left", |it, _| or_unknown(it.seconds_left, format::duration)),
    ];
    if deletes {
        totals.drain(1..3);
    }
    let restarts: bool = operation.read_untracked().restart.is_some();
    if restarts {
        totals = vec![figure("Steps done", |it, _| steps_done(it)), totals.remove(5)];
    }
    let skipped = move || operation.read().copied.keys_skipped;
    any_view! {
        <div class="body progress">
            <div
                role="progressbar"
                aria-label="Share done"
                aria-valuenow=move || format!("{:.0}", (share() * 100.0).floor())
            >
                <b>{dynamic(move || format::percent(share()))}</b>
                {meter(move || Some(share()))}
            </div>
            {if restarts { restarts::progress(operation) } else { phases(operation) }}
            {figures(totals)}
            <p class="muted" hidden=move || skipped() == 0>
                {dynamic(move || format!("Keys left out, as their new node had no room: {}.", format::count(skipped())))}
            </p>
        </div>
    }
}

fn steps_done(operation: &Operation) -> String {
    or_unknown(operation.restart.as_ref(), |it| format!("{} of {}", it.steps_done, it.steps.len()))
}

fn phases(operation: Memo<Operation>) -> AnyView {
    use OperationPhase::{Copying, Finishing, Preparing, Queued, Switching};
    let all: &[OperationPhase] = match operation.read_untracked().bucket_action {
        None | Some(BucketAction::Move) => OperationPhase::ALL,
        Some(BucketAction::Copy) => &[Queued, Preparing, Copying, Finishing],
        Some(BucketAction::TakeOver) => &[Queued, Preparing, Copying, Switching],
        Some(BucketAction::GoBack) => &[Queued, Switching, Finishing],
        Some(BucketAction::Finish) => &[Queued, Finishing],
    };
    // How many phases lie behind it. Where one that failed or was cancelled stopped is not known.
    let passed = move || match operation.with(|it| (it.state, it.phase)) {
        (OperationState::Done, _) => Some(all.len()),
        (_, present) => all.iter().position(|phase| Some(*phase) == present),
    };
    let steps = all.iter().enumerate().map(|(index, &phase)| {
        view! {
            <li
                class:done=move || passed().is_some_and(|passed| index < passed)
                aria-current=move || (passed() == Some(index)).then_some("step")
            >
                {Icon::CHECK.view()}
                {phase_name(phase)}
            </li>
        }
    });
    any_view! { <ol class="phases" aria-label="Phases">{steps.collect_view()}</ol> }
}

fn throttle_dialog(operation: Operation) -> Dialog {
    let left = operation.copied.keys_total.saturating_sub(operation.copied.keys_done);
    let verb: &str = if deletes(&operation) { "deletes" } else { "copies" };
    Dialog::new("Throttle this operation")
        .figures(vec![
            ("Rate now", or_unknown(operation.rate, format::rate)),
            ("Keys left", format::count(left)),
        ])
        .field(operation_status::throttle_field(operation.keys_per_second))
        .action("Set throttle", async move |values| {
            let keys_per_second = values.optional_number("keys_per_second")?;
            actions::throttle_operation(operation.id, Throttle { keys_per_second }).await?;
            Ok(Followup::done(match keys_per_second.map(|it| format::plural(it as usize, "key")) {
                Some(most) => format!("It now {verb} at most {most} a second."),
                None => "Lifted the throttle.".to_owned(),
            }))
        })
}

fn cancel_dialog(operation: Operation) -> Dialog {
    let done = format!("Cancelled: {}.", operation.summary);
    let effect: &str = match operation.bucket_action {
        None if operation.restart.is_some() => {
            "No further node restarts. Those that have restarted keep their new settings, and one that was drained gets its keys back."
        }
        None => {
            "The nodes keep the shares that they had before it, with the keys that they hold. Nodes that it was adding leave the cluster, and those that it was to remove stay."
        }
        Some(BucketAction::Move) => {
            "The bucket keeps the cluster and the copies that it had before it, with all its keys."
        }
        Some(BucketAction::Copy) => {
            "The new bucket starts to serve, with no keys. The original keeps all of its own."
        }
        Some(BucketAction::TakeOver) => {
            "The bucket goes on sharing its old servers, which have every key."
        }
        Some(BucketAction::GoBack | BucketAction::Finish) => {
            "The bucket goes on serving from its own nodes, and writing to its old servers too."
        }
    };
    let so_far = match operation.restart {
        Some(_) => ("Steps done", steps_done(&operation)),
        None => ("Keys copied", format::count(operation.copied.keys_done)),
    };
    Dialog::new("Cancel this operation?")
        .text(effect)
        .figures(vec![
            ("Operation", operation.summary.clone()),
            ("Progress", format::percent(operation.progress)),
            so_far,
        ])
        .dismissal("Let it run")
        .confirm("Cancel operation", done, move || actions::cancel_operation(operation.id))
}
