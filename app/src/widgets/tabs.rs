//! The tabs of a page. Each has a URL, and the server loads only the one that is open.

use super::{context::AppContext, controls::view_link};
use crate::prelude::*;

/// `tabs` are values of the parameter `view`, with their labels. An unknown one opens the first.
pub fn tabs(
    loaded: Memo<Route>,
    tabs: Vec<(&'static str, &'static str)>,
    view: KeyedView,
) -> AnyView {
    let app = AppContext::current();
    let known = tabs.clone();
    let open = memo(move || {
        let open = known.iter().find(|(value, _)| *value == loaded.read().view());
        open.map_or("", |(value, _)| value).to_owned()
    });
    let first = loaded.get_untracked();
    let here = first.page().with("cluster", first.get("cluster").unwrap_or_default());
    let links = tabs.into_iter().map(|(value, label)| {
        let route = here.clone().with("view", value);
        let href = derived(move || route.clone().at_time_of(&app.route.read()).href());
        view_link(label.into(), href, derived(move || (*open.read() == value).then_some("page")))
    });
    any_view! { <nav class="tabs" aria-label="Views">{links.collect_view()}</nav> {keyed(open, view)} }
}
