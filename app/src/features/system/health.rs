//! Memdeck's own health: its troubles, its workers, and the heartbeat for an outside monitor.

use super::{actions, data::SystemData};
use crate::features::prelude::*;

const WORKERS: [(&str, &str); 4] =
    [("Worker", ""), ("State", "steady"), ("Last run", "time optional"), ("Last error", "prose")];
const HEARTBEAT: [(&str, &str); 3] =
    [("Calls", "prose"), ("State", "steady"), ("Last arrived", "time optional")];

pub fn troubles(live: Live<Vec<SystemTrouble>>) -> AnyView {
    let sentence = |it: &SystemTrouble| (it.severity.into(), it.message.clone());
    callouts(live.part(move |all| all.iter().map(sentence).collect()))
}

fn ago(at: Option<chrono::DateTime<chrono::Utc>>, now: i64) -> String {
    or_unknown(at, |at| format::ago(at.timestamp(), now))
}

fn worker_row(worker: &WorkerStatus, now: i64) -> TextRow {
    let (tone, state) = match worker.state {
        WorkerState::Starting => (Tone::Neutral, "Starting"),
        WorkerState::Running => (Tone::Good, "Running"),
        WorkerState::Failing => (Tone::Error, "Failing"),
        WorkerState::Stalled => (Tone::Error, "Stalled"),
    };
    let restarts: String = match worker.restarts {
        0 => String::new(),
        count => format::plural(count as usize, "restart"),
    };
    let error: String = match &worker.last_error {
        Some(error) => format!("{}: {error}", ago(worker.last_error_at, now)),
        None => "None".to_owned(),
    };
    TextRow::new(&worker.name)
        .cell(Cell::named(&worker.name, None, if worker.vital { "Vital" } else { "" }))
        .cell(Cell::state(tone, state, restarts))
        .cell(ago(worker.last_run_at, now))
        .cell(error)
}

pub fn workers(live: Live<SystemData>) -> AnyView {
    let table =
        TextTable::list(live.map(|data| &data.system.workers), "workers", &WORKERS, worker_row);
    let remark = "A worker that panics or stalls is started again. If a vital one stays down, the control server is not ready, and another takes over.";
    card("Workers", Vec::new(), vec![table.plain(), footnote(remark)].into_any())
}

fn heartbeat_row(heartbeat: &Heartbeat, now: i64) -> TextRow {
    let state: Cell = match (&heartbeat.problem, heartbeat.last_sent_at) {
        (Some(_), _) => Cell::state(Tone::Warning, "Failing", ""),
        (None, Some(_)) => Cell::state(Tone::Good, "Arriving", ""),
        (None, None) => Cell::state(Tone::Neutral, "Waiting", ""),
    };
    let interval: String = format::duration(heartbeat.interval_seconds.into());
    let note = format!("Every {interval}. {}", heartbeat.problem.as_deref().unwrap_or_default());
    let last: String = ago(heartbeat.last_sent_at, now);
    TextRow::new(1).cell(Cell::named(&heartbeat.target, None, note)).cell(state).cell(last)
}

pub fn heartbeat(live: Live<SystemData>) -> AnyView {
    let rows = |data: &Loaded<SystemData>| {
        data.system.heartbeat.iter().map(|it| heartbeat_row(it, data.now)).collect()
    };
    let table = TextTable::new(live, "heartbeat", &HEARTBEAT, rows)
        .actions(Manage, |_| vec![Button::quiet("Remove").opens(Manage, remove)])
        .or_say("No alert gets out when every control server is down. Give Memdeck a URL of an outside monitor to call, and that monitor tells you when the calls stop.");
    let set = Button::new("Set heartbeat")
        .opens(Manage, move || live.peek(|data| edit(data.system.heartbeat.as_ref())));
    card("Heartbeat", vec![set], table)
}

fn edit(had: Option<&Heartbeat>) -> Dialog {
    let hint: &str = match had {
        Some(_) => "Left blank, it stays as it is.",
        None => "It is stored encrypted, and only its host is shown again.",
    };
    let url = Field::text("url", "URL").placeholder("https://monitor.example.com/ping/…");
    let seconds: u64 = had.map_or(60, |it| it.interval_seconds.into());
    Dialog::new("Set the heartbeat")
        .text("The leader sends a GET to this URL for as long as it is ready.")
        .field(url.hint(hint))
        .field(Field::number("interval_seconds", "Seconds between calls", Some(seconds)))
        .action("Save", async |values| {
            let interval_seconds = Some(values.number("interval_seconds")?);
            let change = HeartbeatChange { url: values.password("url"), interval_seconds };
            actions::save_heartbeat(Some(change)).await?;
            Ok(Followup::done("Set the heartbeat."))
        })
}

fn remove() -> Dialog {
    Dialog::new("Remove the heartbeat")
        .text("The calls stop, so the outside monitor will report Memdeck as down until you remove it there too.")
        .confirm("Remove", "Removed the heartbeat.".to_owned(), || actions::save_heartbeat(None))
}
