//! An operation's page: how far it has come, what holds it up, and what it does to the traffic.

use super::{data::OperationData, flows, progress};
use crate::features::{cluster, gateways, prelude::*};
use crate::widgets::operation_status::{has_stopped, is_running, state_badge};

pub fn page(live: Live<OperationData>) -> AnyView {
    let operation = live.part(|data| data.operation.clone());
    let app = AppContext::current();
    let title = any_view! { <span>{dynamic(move || operation.get().summary)}</span> {state_badge(operation)} };
    let summary = text(move || {
        let Operation { id, cluster, created_at, .. } = operation.get();
        let asked = app.time(created_at.timestamp(), Detail::DayAndSecond);
        format!("Operation {id} of the cluster {cluster} · {asked}")
    });
    let moves = |it: &Operation| it.phase == Some(OperationPhase::Copying) && it.problem.is_none();
    let copying = derived(move || operation.with(|it| moves(it) && !it.paused));
    let is_of_nodes: bool =
        operation.with_untracked(|it| it.bucket_action.is_none() && it.restart.is_none());
    let history = live.map(|data| &data.charts);
    // A restart's steps can fill the screen, so why it has stopped stands above them.
    let is_urgent = memo(move || {
        operation.with(|it| has_stopped(it) || it.restart.is_some() && !is_running(it))
    });
    any_view! {
        {page_header(title, summary, progress::buttons(operation))}
        {progress::losses(operation)}
        {dynamic(move || is_urgent.get().then(|| progress::problem(operation)))}
        {card("Progress", Vec::new(), progress::view(operation, live.part(|data| data.now)))}
        {dynamic(move || (!is_urgent.get()).then(|| trouble(live, operation)))}
        <div class=if is_of_nodes { "columns even" } else { "stack" }>
            {is_of_nodes.then(|| card("Data in motion", Vec::new(), flows::diagram(live, copying)))}
            {card("Traffic", vec![charts::range_picker(history)], charts::traffic(history))}
        </div>
        {cluster::map(live.map(|data| &data.map))}
    }
}

fn trouble(live: Live<OperationData>, operation: Memo<Operation>) -> AnyView {
    let waits = memo(move || operation.with(|it| is_running(it) && it.problem.is_some()));
    let gateways = live.map(|data| &data.gateways);
    any_view! { {progress::problem(operation)} {dynamic(move || waits.get().then(|| gateways::out_of_contact(gateways)))} }
}
