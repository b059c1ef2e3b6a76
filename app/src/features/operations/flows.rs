//! A diagram of which nodes send how much to which.

use super::data::OperationData;
use crate::features::prelude::*;

/// The most nodes on either side. Those that send or receive the most are shown.
const MOST_ENDS: usize = 12;
/// The width of the largest flow's line, in pixels.
const WIDEST: f64 = 10.0;

/// A node that sends or receives.
#[derive(Clone, Debug, PartialEq)]
struct FlowEnd {
    id: NodeId,
    name: String,
    color: Color,
    share: f64,
}

/// One end of a flow, and the name that it had then.
type FlowSide = fn(&Flow) -> (NodeId, &Option<String>);

/// The nodes at one end of `flows`, and how many more there are.
fn ends(flows: &[Flow], nodes: &[Node], side: FlowSide) -> (Vec<FlowEnd>, usize) {
    let mut ends: Vec<FlowEnd> = Vec::new();
    for flow in flows {
        let (id, former_name) = side(flow);
        if let Some(end) = ends.iter_mut().find(|end| end.id == id) {
            end.share += flow.share;
            continue;
        }
        let node = nodes.iter().find(|node| node.id == id);
        let name = node.map(|node| &node.name).or(former_name.as_ref());
        let name = name.map_or("A removed node", String::as_str).to_owned();
        let color = node.map_or(Color::Plain, Color::of);
        ends.push(FlowEnd { id, name, color, share: flow.share });
    }
    let mut largest = sorted(&ends, |a, b| b.share.total_cmp(&a.share));
    largest.truncate(MOST_ENDS);
    (sorted(&largest, |a, b| a.id.cmp(&b.id)), ends.len() - largest.len())
}

fn side(label: &'static str, verb: &str, ends: &[FlowEnd]) -> AnyView {
    let entries = ends.iter().map(|end| {
        view! {
            <li class=format!("named {}", end.color.class())>
                <i class="swatch"></i>
                <span class="subject">{end.name.clone()}</span>
                <small>{format!("{verb} {}", format::percent(end.share))}</small>
            </li>
        }
    });
    any_view! { <ul aria-label=label>{entries.collect_view()}</ul> }
}

fn lines(flows: &[Flow], senders: &[FlowEnd], receivers: &[FlowEnd]) -> AnyView {
    let largest = flows.iter().map(|flow| flow.share).fold(f64::EPSILON, f64::max);
    // Each list spreads its entries evenly, so an entry's middle follows from its place.
    let place = |ends: &[FlowEnd], id: NodeId| {
        let index = ends.iter().position(|end| end.id == id)?;
        Some(((index as f64 + 0.5) * 100.0 / ends.len() as f64, ends[index].color))
    };
    let lines = flows.iter().filter_map(|flow| {
        let ((from, color), (to, _)) = (place(senders, flow.from)?, place(receivers, flow.to)?);
        let path = format!("M0,{from:.1}C50,{from:.1} 50,{to:.1} 100,{to:.1}");
        let width = format!("{:.1}", (flow.share / largest * WIDEST).max(1.5));
        Some(view! { <path class=color.class() d=path stroke-width=width /> })
    });
    any_view! {
        <svg viewBox="0 0 100 100" preserveAspectRatio="none" aria-hidden="true">
            {lines.collect_view()}
        </svg>
    }
}

/// The flows of the page's operation. They run while it copies.
pub fn diagram(live: Live<OperationData>, copying: Signal<bool>) -> AnyView {
    let parts = live.part(|data| {
        let flows = data.operation.flows.clone();
        let senders = ends(&flows, &data.map.nodes, |flow| (flow.from, &flow.from_name));
        let receivers = ends(&flows, &data.map.nodes, |flow| (flow.to, &flow.to_name));
        (flows, senders, receivers)
    });
    dynamic(move || {
        let (flows, (senders, more_senders), (receivers, more_receivers)) = parts.get();
        if flows.is_empty() {
            return empty_note("No data is on its way.");
        }
        let more = more_senders + more_receivers;
        any_view! {
            <div class="flows" class:moving=copying>
                {side("From", "sends", &senders)}
                <div>{lines(&flows, &senders, &receivers)}</div>
                {side("To", "receives", &receivers)}
            </div>
            <p class="nothing" hidden=more == 0>{format!("and {more} more, with smaller parts")}</p>
        }
    })
}
