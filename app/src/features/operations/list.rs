//! A cluster's operations, newest first.

use super::data::OperationsData;
use crate::features::{prelude::*, rebalance};
use crate::widgets::operation_status::{keys_lost, seconds_taken, state, state_badge};

fn name(operation: Memo<Operation>) -> AnyView {
    let Operation { id, kind, bucket_action, restart, .. } = operation.get_untracked();
    let cause = match (bucket_action, kind) {
        _ if restart.is_some() => "A restart",
        (Some(BucketAction::Move), _) => "A bucket moves",
        (Some(BucketAction::Copy), _) => "A bucket is copied",
        (Some(_), _) => "A step of an adoption",
        (None, OperationKind::Rebalance) => "A change of nodes",
        (None, OperationKind::Rejoin) => "A node returns",
        (None, OperationKind::Refill) => "Copies are put right",
    };
    let link = subject_link(text(move || operation.get().summary), &routes::operation(id));
    let note = small_text(move || operation.get().loss_summary.unwrap_or_else(|| cause.to_owned()));
    any_view! { {link} {note} }
}

fn columns(live: Live<OperationsData>) -> Vec<Column<Operation>> {
    let app = AppContext::current();
    let asked = move |it: &Operation| app.time(it.created_at.timestamp(), Detail::DayAndSecond);
    let progress = |operation: Memo<Operation>| {
        gauge(move || operation.with(|it| (format::percent(it.progress), Some(it.progress))))
    };
    let keys = |it: &Operation| it.restart.is_none().then_some(it.copied.keys_done as f64);
    let bytes = |it: &Operation| it.restart.is_none().then_some(it.copied.bytes_done as f64);
    let lost = Column::shown("Lost", keys_lost).by_number(|it| Some(it.keys_lost? as f64));
    let taken = move |it: &Operation| Some(live.with(|data| seconds_taken(it, data.now))? as f64);
    vec![
        Column::shown("Time", asked).by_number(|it| Some(it.id.0 as f64)).class("time"),
        Column::new("Operation", name).by_text(|it| it.summary.clone()).class("prose"),
        Column::new("State", state_badge).by_text(|it| state(it).1.to_owned()).class("state"),
        Column::new("Progress", progress).class("wide").optional(),
        Column::number("Keys", keys, format::number).optional(),
        lost.class("number").optional(),
        Column::number("Data", bytes, format::size).optional(),
        Column::number("Took", taken, |seconds| format::duration(seconds as u64)).optional(),
    ]
}

pub fn page(live: Live<OperationsData>) -> AnyView {
    let (rows, columns) = (live.part(|data| data.operations.clone()), columns(live));
    let table = Table { noun: "operations", rows, id: |it| it.id.to_string(), columns };
    let words = |it: &Operation| {
        let kind: &str = it.bucket_action.map_or(it.kind.as_str(), BucketAction::as_str);
        format!("{} {kind} {}", it.summary, state(it).1)
    };
    let nodes = live.map(|data| &data.nodes[..]);
    let change = || rebalance::change_button(nodes);
    let advice = "When nodes are added, removed or reweighted, or a bucket gets other copies, keys move while traffic runs. Each such move is listed here.";
    let empty = empty_state(Icon::MOVE, "No operations yet", advice, Some(change()));
    let summary = format!("The moves of keys and the restarts in the cluster {}", live.cluster());
    let list =
        vec![table.browsable(words, empty), cursor_pager(live.part(|data| data.older.clone()))];
    list_page("Operations", &summary, vec![change()], list.into_any())
}
