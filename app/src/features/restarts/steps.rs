//! The steps of a restart: as its plan has them, and as they are carried out.

use crate::features::prelude::*;
use crate::widgets::operation_status::is_running;

/// Its name, and what it means for the keys.
fn method(method: RestartMethod) -> (&'static str, &'static str) {
    match method {
        RestartMethod::Warm => (
            "Warm",
            "The keys stay in memcached's memory file, and requests are held for a moment.",
        ),
        RestartMethod::Drain => {
            ("Drained", "The keys move to the other nodes first, and back afterwards.")
        }
        RestartMethod::Cold => ("Cold", "memcached starts empty."),
    }
}

fn stage_text(stage: RestartStage) -> &'static str {
    match stage {
        RestartStage::Waiting => "Waiting for its turn",
        RestartStage::Draining => "Moving its keys off",
        RestartStage::Holding => "Holding its requests",
        RestartStage::Restarting => "Restarting memcached",
        RestartStage::Returning => "Getting its share back",
        RestartStage::Checking => "Checking health and hit ratio",
    }
}

/// What its nodes are given. A zone's step names them.
fn changes(step: &RestartStep) -> String {
    let mut changes: Vec<&str> = Vec::new();
    for change in step.nodes.iter().flat_map(|node| &node.changes) {
        if !changes.contains(&change.as_str()) {
            changes.push(change);
        }
    }
    let changes: String = match changes[..] {
        [] => "No change of settings or version".to_owned(),
        _ => format!("Changes {}", changes.join(", ")),
    };
    let names: Vec<&str> = step.nodes.iter().map(|node| node.name.as_str()).collect();
    if names.len() > 1 { format!("{} · {changes}", names.join(", ")) } else { changes }
}

/// `at_work` is the stage of the step at `done`, unless the restart has yet to begin or has ended.
fn list(steps: &[RestartStep], done: usize, at_work: Option<&'static str>) -> AnyView {
    let entry = |(index, step): (usize, &RestartStep)| {
        let stage = at_work.filter(|_| index == done);
        let class = if index < done { "done" } else { stage.map_or("", |_| "open") };
        let (name, meaning) = method(step.method);
        // Steps that go the same way are explained once.
        let is_news = |it: &RestartStep| (it.method, &it.reason) != (step.method, &step.reason);
        let how = (index.checked_sub(1).is_none_or(|before| is_news(&steps[before])))
            .then(|| format!("{} {meaning}", step.reason.as_deref().unwrap_or_default()));
        view! {
            <li class=class aria-current=stage.map(|_| "step")>
                <span class="step">{Icon::CHECK.view()}</span>
                <div>
                    <p class="titled wrapping">
                        <span class="subject">{step.title.clone()}</span>
                        <span class="tag">{name}</span>
                        {stage.map(|words| view! { <span class="stage">{words}</span> })}
                    </p>
                    {small(changes(step).into_any())}
                    {how.map(|words| small(words.into_any()))}
                    {step.outcome.clone().map(|words| view! { <p>{words}</p> })}
                </div>
            </li>
        }
    };
    any_view! { <ol class="restart-steps" aria-label="Steps">{steps.iter().enumerate().map(entry).collect_view()}</ol> }
}

pub fn plan(steps: &[RestartStep]) -> AnyView {
    list(steps, 0, None)
}

/// The steps of the restart that `operation` is.
pub fn progress(operation: Memo<Operation>) -> AnyView {
    let stands = memo(move || {
        let operation = operation.read();
        let restart: RestartProgress = operation.restart.clone()?;
        let stage = match restart.stage {
            RestartStage::Waiting if operation.paused => "Next, once it is resumed",
            stage => stage_text(stage),
        };
        Some((restart, is_running(&operation).then_some(stage)))
    });
    dynamic(move || stands.get().map(|(it, stage)| list(&it.steps, it.steps_done, stage)))
}
