//! A managed node's memcached, as its agent runs it: its state, settings and last output.

use memdeck_model::agent_link::{ProcessState, ProcessStatus};

use crate::features::{prelude::*, restarts};

/// None while its agent is out of contact.
fn status(node: &Node) -> Option<&ProcessStatus> {
    node.host.as_ref()?.process.as_ref()
}

fn state(node: &Node) -> (Tone, &'static str) {
    match status(node).map(|status| status.state) {
        None => (Tone::Warning, "Unknown"),
        Some(ProcessState::Starting) => (Tone::Neutral, "Starting"),
        Some(ProcessState::Running) => (Tone::Good, "Running"),
        Some(ProcessState::Crashed) => (Tone::Error, "Crashed"),
        Some(ProcessState::Failed) => (Tone::Error, "Does not start"),
    }
}

/// Why its memcached does not run, or why that is not known.
pub fn trouble(node: Memo<Node>) -> AnyView {
    let words = |node: &Node| {
        let host = node.host.as_ref().filter(|host| host.settings.is_some())?;
        let Some(status) = &host.process else {
            let effect = "so it cannot be restarted from here, and a crash may go unmended";
            let words = format!("The agent of {} does not report on it, {effect}.", host.name);
            return Some((Tone::Warning, words));
        };
        let problem = status.problem.as_deref().unwrap_or("Its memcached has ended.");
        matches!(status.state, ProcessState::Crashed | ProcessState::Failed)
            .then(|| (Tone::Error, format!("{problem} Its agent starts it again after a pause.")))
    };
    live_callout(move || node.with(words))
}

/// None for a node that no agent runs.
pub fn view(node: Memo<Node>) -> Option<AnyView> {
    node.with_untracked(node_status::managed_settings)?;
    let fact = move |read: fn(&ProcessStatus) -> Option<String>| {
        text(move || or_unknown(status(&node.read()).and_then(read), String::from))
    };
    let memory_file = text(move || {
        let features = node.read().facts.features;
        or_unknown(features, |it| if it.memory_file { "Yes" } else { "None" }.to_owned())
    });
    let process = facts(vec![
        ("State", live_badge(move || node.with(state))),
        ("Process id", fact(|it| Some(it.pid?.to_string()))),
        ("Resident size", fact(|it| it.resident_bytes.map(format::bytes))),
        ("Crashes", fact(|it| Some(it.crashes.to_string()))),
        ("Memory file", memory_file),
    ]);
    let setting = move |read: fn(MemcachedSettings) -> String| {
        text(move || or_unknown(node.with(node_status::managed_settings), read))
    };
    let idle_timeout = setting(|it| match it.idle_timeout_seconds {
        0 => "None".to_owned(),
        seconds => format!("{seconds} s"),
    });
    let settings = facts(vec![
        ("Memory (-m)", setting(|it| format::megabytes(it.memory_mb))),
        ("Threads (-t)", setting(|it| it.threads.to_string())),
        ("Connection limit (-c)", setting(|it| it.max_connections.to_string())),
        ("Item size limit (-I)", setting(|it| format::megabytes(it.item_size_mb.into()))),
        ("Growth factor (-f)", setting(|it| it.growth_factor.to_string())),
        ("Idle timeout", idle_timeout),
    ]);
    let cause = memo(move || status(&node.read()).and_then(|it| it.problem.clone()));
    let output = memo(move || status(&node.read()).map(|it| it.output.clone()).unwrap_or_default());
    let body = any_view! {
        <div class="body process">
            {group("pair", vec![process, settings])}
            <p hidden=move || cause.read().is_none()>
                <span class="muted">"Last failure: "</span> {text(move || cause.get().unwrap_or_default())}
            </p>
            <div class="field" hidden=move || output.read().is_empty()>
                <span class="caption">"Last output"</span> {code_block("Last output", output.into())}
            </div>
        </div>
    };
    let change = Button::new("Change settings").opens_on(Manage, node, restarts::change_settings);
    Some(card("Process", vec![change], body))
}
