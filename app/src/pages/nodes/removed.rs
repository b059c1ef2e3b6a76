//! The page of a node that was removed: its charts, and what became of it.

use leptos::prelude::*;
use memdeck_model::stats::RemovedNode;

use crate::{
    charts::explorer,
    console::Console,
    format::Detail,
    live::Live,
    pages::events,
    place::{Page, Place},
    ui::{Tone, badge, more_link, page_header, text},
};

pub fn removed(live: Live, node: Memo<RemovedNode>) -> AnyView {
    let console = Console::current();
    let RemovedNode { id, name, address, removed_at, .. } = node.get_untracked();
    let title = view! { <span>{name}</span> {badge(Tone::Neutral, "Removed")} };
    let summary = text(move || {
        let time = console.time(removed_at.timestamp(), Detail::DayAndMinute);
        let since = match node.read().returned_as {
            Some(_) => "The address is a node again, and these charts go on.",
            None => "Its charts go on if the address is added again.",
        };
        format!("The node at {address} was removed on {time}. {since}")
    });
    let present =
        move || Some(more_link("Its present page", &Page::Node(node.read().returned_as?).into()));
    let last_day = Place::from(Page::Node(id)).with("range", "1d");
    let last_day = more_link(
        "Its last day",
        &last_day.with("until", &(removed_at.timestamp() + 1).to_string()),
    );
    view! {
        {page_header(title.into_any(), summary, vec![last_day, present.into_any()])}
        {explorer(live)}
        {events::about(live, "node", &id.to_string())}
    }
    .into_any()
}
