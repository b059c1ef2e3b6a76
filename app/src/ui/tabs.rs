//! The tabs of a page. Each has a URL, and the server loads only the one that is open.

use leptos::prelude::*;

use crate::{console::Console, live::Live, place::Place};

/// Builds its content anew whenever `key` changes, and only then.
pub fn keyed(key: Memo<String>, content: Box<dyn Fn(&str) -> AnyView + Send + Sync>) -> AnyView {
    let content = StoredValue::new(content);
    let children = move |key: String| untrack(|| content.with_value(|content| content(&key)));
    view! { <For each=move || [key.get()] key=String::clone children=children /> }.into_any()
}

/// `tabs` are values of the parameter `view`, with their labels. An unknown one opens the first.
pub fn tabs(
    live: Live,
    tabs: Vec<(&'static str, &'static str)>,
    content: Box<dyn Fn(&str) -> AnyView + Send + Sync>,
) -> AnyView {
    let console = Console::current();
    let known = tabs.clone();
    let open = live.part(move |data| {
        let open = known.iter().find(|(value, _)| *value == data.place.view());
        open.map_or("", |(value, _)| value).to_owned()
    });
    let here = live.peek(|data| {
        let cluster = data.place.get("cluster").unwrap_or_default();
        Place::from(data.place.page.clone()).with("cluster", cluster)
    });
    let links = tabs.into_iter().map(|(value, label)| {
        let place = here.clone().with("view", value);
        view! {
            <a
                href=move || place.clone().at_time_of(&console.place.read()).href()
                data-noscroll=""
                aria-current=move || (*open.read() == value).then_some("page")
            >
                {label}
            </a>
        }
    });
    view! { <nav class="tabs" aria-label="Views">{links.collect_view()}</nav> {keyed(open, content)} }
        .into_any()
}
