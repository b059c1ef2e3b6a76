//! Alerts: those that fire, the rules that raise them, and the channels that deliver them.

mod actions;
mod channels;
mod data;
mod labels;
mod page;
mod rules;
mod silences;

use crate::features::prelude::*;

pub use silences::notices as silence_notices;

pub fn pages() -> Vec<PageSpec> {
    let page = PageSpec::new(routes::ALERTS, "Alerts", page::page);
    vec![page.in_menu(Icon::BELL, View).under("All clusters")]
}
