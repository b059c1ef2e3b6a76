//! The page of a node that was removed: its charts, and what became of it.

use super::data::NodeData;
use crate::features::{events, prelude::*};

pub fn page(live: Live<NodeData>, node: RemovedNode) -> AnyView {
    let returned_as = live.part(|data| data.removed.as_ref()?.returned_as);
    let app = AppContext::current();
    let RemovedNode { id, name, address, removed_at, .. } = node;
    let title = any_view! { <span>{name}</span> {badge(Tone::Neutral, "Removed")} };
    let summary = text(move || {
        let time = app.time(removed_at.timestamp(), Detail::DayAndMinute);
        let since = match returned_as.get() {
            Some(_) => "The address is a node again, and these charts go on.",
            None => "Its charts go on if the address is added again.",
        };
        format!("The node at {address} was removed on {time}. {since}")
    });
    let present = move || Some(more_link("Its present page", &routes::node(returned_as.get()?)));
    let last_day = routes::node(id).with("range", "1d");
    let until = (removed_at.timestamp() + 1).to_string();
    let last_day = more_link("Its last day", &last_day.with("until", &until));
    any_view! {
        {page_header(title, summary, vec![last_day, dynamic(present)])}
        {charts::explorer(live.map(|data| &data.charts))}
        {events::about(live.map(|data| &data.events), "node", &id.to_string())}
    }
}
