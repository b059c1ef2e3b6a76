//! The page of alerts, and its tabs.

use super::{channels, data::AlertsData, list, rules};
use crate::features::prelude::*;

pub fn page(live: Live<AlertsData>) -> AnyView {
    let views = vec![("", "Alerts"), ("rules", "Rules"), ("channels", "Channels")];
    let content = move |view: &str| match view {
        "rules" => rules::rules(live),
        "channels" => channels::channels(live),
        _ => list::list(live),
    };
    let summary = "Trouble in any cluster, and who is told of it";
    any_view! { {page_header("Alerts".into_any(), summary.into_any(), Vec::new())} {tabs(live, views, Box::new(content))} }
}
