//! A time-limited capture of the traffic that goes straight to a node, and of its evictions.

use super::{actions, data::NodeData};
use crate::features::{keys, prelude::*};

const EVICTED: [(&str, &str); 4] = [
    ("Key", "key"),
    ("Value", "number"),
    ("Unused for", "number"),
    ("Ever read", "number optional"),
];

fn captured(id: NodeId, data: &Loaded<NodeData>) -> Vec<TextRow> {
    let keys = data.capture.iter().flat_map(|capture| match data.route.key_order() {
        KeyOrder::Ops => &capture.hottest,
        KeyOrder::Misses => &capture.most_missed,
        KeyOrder::Size => &capture.largest,
    });
    keys.map(|key| key_row(id, key)).collect()
}

pub fn key_row(id: NodeId, key: &CapturedKey) -> TextRow {
    TextRow::new(&key.key)
        .cell(Cell::named(&key.key, Some(keys::href(routes::node(id), &key.key)), ""))
        .cell(format::rate(key.ops_per_second))
        .cell(or_unknown(key.hit_ratio, format::percent))
        .cell(format::rate(key.misses_per_second))
        .cell(bytes_per_second(key.bytes_per_second))
        .cell(format::bytes(key.value_bytes))
}

fn evicted(data: &Loaded<NodeData>) -> Vec<TextRow> {
    let row = |(index, key): (usize, &EvictedKey)| {
        TextRow::new(index)
            .cell(Cell::named(&key.key, None, key.bucket.as_deref().unwrap_or("Unmanaged")))
            .cell(format::bytes(key.value_bytes))
            .cell(format::duration(key.idle_seconds))
            .cell(if key.was_read { "Yes" } else { "No" })
    };
    data.capture.iter().flat_map(|capture| &capture.evicted).enumerate().map(row).collect()
}

fn status_text(capture: &Capture, now: i64) -> String {
    let started = capture.started_at.timestamp();
    let left = (started + i64::from(capture.seconds) - now).max(1);
    let mut words = match capture.running {
        true => format!("Capturing, for another {}.", format::duration(left.unsigned_abs())),
        false => format!("This capture began {}.", format::ago(started, now)),
    };
    if capture.lost > 0 {
        let lost = format::count(capture.lost);
        words += &format!(" The node dropped {lost} lines, so the rates are too low.");
    }
    format!("{words} {}", capture.problem.as_deref().unwrap_or_default())
}

pub fn capture(live: Live<NodeData>, id: NodeId) -> AnyView {
    let running = live.part(|data| data.capture.as_ref().is_some_and(|capture| capture.running));
    let none = live.part(|data| data.capture.is_none());
    let start = Button::new("Start a capture").opens(Manage, move || start(id));
    let stop = Button::new("Stop").runs(Manage, move || async move {
        actions::stop_capture(id).await?;
        Ok(Followup::default())
    });
    let start = hidden_if(move || running.get(), start);
    let tools = vec![start, hidden_if(move || !running.get(), stop)];
    let count = |read: fn(&Capture) -> u64| {
        live.text(move |data| or_unknown(data.capture.as_ref().map(read), format::count))
    };
    let totals = figures(vec![
        ("Direct requests", count(|capture| capture.ops)),
        ("Evictions", count(|capture| capture.evictions)),
        ("Evicted and never read", count(|capture| capture.evictions_never_read)),
    ]);
    let status = |data: &Loaded<NodeData>| Some(status_text(data.capture.as_ref()?, data.now));
    let status_text = live.text(move |data| status(data).unwrap_or_default());
    let keys =
        TextTable::new(live, "captured keys", &keys::top::COLUMNS, move |data| captured(id, data));
    let purpose = "Gateways cannot see the clients that go straight to this node. A capture shows their keys, and what the node evicts.";
    let if_captured = |view: AnyView| hidden_if(move || none.get(), view);
    let found = vec![totals, keys.or_say("No such key was seen."), footnote(status_text)];
    let body = any_view! { {empty_note_if(none.into(), purpose)} {if_captured(found.into_any())} };
    let evictions = TextTable::new(live, "evicted keys", &EVICTED, evicted)
        .or_say("Nothing was evicted during the capture.");
    any_view! { {card("Capture", tools, body)} {if_captured(card("Last evicted", Vec::new(), evictions))} }
}

fn start(id: NodeId) -> Dialog {
    let (least, most) = CAPTURE_SECONDS.into_inner();
    Dialog::new("Capture this node's traffic")
        .text("The node logs every request to Memdeck meanwhile, which costs it some CPU. Keys are recorded, and values are not.")
        .field(Field::number("seconds", "Seconds", Some(30)).hint(format!("From {least} to {most}.")))
        .action("Start", async move |values| {
            actions::start_capture(id, values.number("seconds")?).await?;
            Ok(Followup::default())
        })
}
