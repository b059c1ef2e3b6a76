//! An operation's page: how far it has come, what holds it up, and what it does to the traffic.

use super::{actions, data::OperationData, flows};
use crate::features::{cluster, gateways, prelude::*};
use crate::widgets::operation_status::{
    is_running, keys_lost, phase_name, seconds_taken, state_badge,
};

pub fn page(live: Live<OperationData>) -> AnyView {
    let operation = live.part(|data| data.operation.clone());
    let app = AppContext::current();
    let title = any_view! { <span>{dynamic(move || operation.get().summary)}</span> {state_badge(operation)} };
    let summary = text(move || {
        let Operation { id, cluster, created_at, .. } = operation.get();
        let asked = app.time(created_at.timestamp(), Detail::DayAndSecond);
        format!("Operation {id} of the cluster {cluster} · {asked}")
    });
    let running = memo(move || operation.with(is_running));
    let throttle = Button::new("Throttle").opens(Manage, move || throttle_dialog(operation.get()));
    let cancel = Button::new("Cancel").opens(Manage, move || cancel_dialog(operation.get()));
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
    let actions = vec![
        pause("Pause", true, "Paused. It keeps what it has copied."),
        pause("Resume", false, "Resumed."),
        hidden_if(move || !running.get(), throttle),
        hidden_if(move || !operation.read().cancellable, cancel),
    ];
    let moves = |it: &Operation| it.phase == Some(OperationPhase::Copying) && it.problem.is_none();
    let copying = derived(move || operation.with(|it| moves(it) && !it.paused));
    let history = live.map(|data| &data.charts);
    let lost = memo(move || operation.read().loss_summary.clone());
    any_view! {
        {page_header(title, summary, actions)}
        {dynamic(move || lost.get().map(|words| callout(Tone::Warning, words.into_any(), None)))}
        {card("Progress", Vec::new(), progress(live, operation))}
        {trouble(live, operation)}
        <div class="columns even">
            {card("Data in motion", Vec::new(), flows::diagram(live, copying))}
            {card("Traffic", vec![charts::range_picker(history)], charts::traffic(history))}
        </div>
        {cluster::map(live.map(|data| &data.map))}
    }
}

fn trouble(live: Live<OperationData>, operation: Memo<Operation>) -> AnyView {
    let problem = memo(move || operation.with(|it| Some((it.state, it.problem.clone()?))));
    let waits = memo(move || matches!(problem.get(), Some((OperationState::Running, _))));
    let cause = move || {
        let (state, problem) = problem.get()?;
        let tone = if state == OperationState::Failed { Tone::Error } else { Tone::Warning };
        Some(callout(tone, problem.into_any(), None))
    };
    let gateways = live.map(|data| &data.gateways);
    any_view! { {dynamic(cause)} {dynamic(move || waits.get().then(|| gateways::out_of_contact(gateways)))} }
}

fn progress(live: Live<OperationData>, operation: Memo<Operation>) -> AnyView {
    let share = memo(move || operation.read().progress);
    let figure = move |label: &'static str, read: fn(&Operation, i64) -> String| {
        (label, live.text(move |data| read(&operation.read(), data.now)))
    };
    let totals = figures(vec![
        figure("Keys", |it, _| {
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
    ]);
    let skipped = memo(move || operation.read().copied.keys_skipped);
    any_view! {
        <div class="body progress">
            <div
                role="progressbar"
                aria-label="Share done"
                aria-valuenow=move || format!("{:.0}", (share.get() * 100.0).floor())
            >
                <b>{dynamic(move || format::percent(share.get()))}</b>
                {meter(move || Some(share.get()))}
            </div>
            {phases(operation)}
            {totals}
            <p class="muted" hidden=move || skipped.get() == 0>
                {dynamic(move || format!("Keys left out, as their new node had no room: {}.", format::count(skipped.get())))}
            </p>
        </div>
    }
}

fn phases(operation: Memo<Operation>) -> AnyView {
    // How many phases lie behind it. Where one that failed or was cancelled stopped is not known.
    let passed = memo(move || {
        operation.with(|it| match it.state {
            OperationState::Done => Some(OperationPhase::ALL.len()),
            _ => OperationPhase::ALL.iter().position(|phase| Some(*phase) == it.phase),
        })
    });
    let steps = OperationPhase::ALL.iter().enumerate().map(|(index, &phase)| {
        view! {
            <li
                class:done=move || passed.get().is_some_and(|passed| index < passed)
                aria-current=move || (passed.get() == Some(index)).then_some("step")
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
                Some(most) => format!("It now copies at most {most} a second."),
                None => "Lifted the throttle.".to_owned(),
            }))
        })
}

fn cancel_dialog(operation: Operation) -> Dialog {
    let done = format!("Cancelled: {}.", operation.summary);
    Dialog::new("Cancel this operation?")
        .text("The nodes keep the shares that they had before it, with the keys that they hold. Nodes that it was adding leave the cluster, and those that it was to remove stay.")
        .figures(vec![
            ("Operation", operation.summary.clone()),
            ("Progress", format::percent(operation.progress)),
            ("Keys copied", format::count(operation.copied.keys_done)),
        ])
        .dismissal("Let it run")
        .confirm("Cancel operation", done, move || actions::cancel_operation(operation.id))
}
