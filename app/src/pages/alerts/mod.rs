//! Alerts: those that fire, the rules that raise them, and the channels that deliver them.

mod channels;
mod list;
mod rules;
pub mod silences;

use leptos::prelude::*;
use memdeck_model::{
    alerts::SubjectKind,
    events::Severity,
    names::{NodeId, OperationId},
};

use crate::{
    live::Live,
    place::Page,
    ui::{Cell, Choice, Field, page_header, tabs},
};

fn subject_href(kind: SubjectKind, subject: &str) -> Option<String> {
    let page = match kind {
        SubjectKind::Node => Page::Node(NodeId(subject.parse().ok()?)),
        SubjectKind::Operation => Page::Operation(OperationId(subject.parse().ok()?)),
        SubjectKind::Bucket => Page::Bucket(subject.to_owned()),
        SubjectKind::Cluster => Page::Cluster(subject.to_owned()),
        SubjectKind::Gateway => Page::Gateways,
        SubjectKind::Console | SubjectKind::Worker => Page::System,
    };
    Some(page.href())
}

fn severity_label(severity: Severity) -> &'static str {
    match severity {
        Severity::Info => "Info",
        Severity::Warning => "Warning",
        Severity::Error => "Error",
    }
}

fn severity_cell(severity: Severity) -> Cell {
    Cell::state(severity.into(), severity_label(severity), "")
}

fn severity_field(name: &str, label: &str, chosen: Severity) -> Field {
    let choices = Severity::ALL.iter().map(|it| Choice::new(it.as_str(), severity_label(*it)));
    Field::choice(name, label, choices.collect()).value(chosen.as_str())
}

pub fn page(live: Live) -> AnyView {
    let views = vec![("", "Alerts"), ("rules", "Rules"), ("channels", "Channels")];
    let content = move |view: &str| match view {
        "rules" => rules::rules(live),
        "channels" => channels::channels(live),
        _ => list::list(live),
    };
    let summary = "Trouble in any cluster, and who is told of it";
    view! { {page_header("Alerts".into_any(), summary.into_any(), Vec::new())} {tabs(live, views, Box::new(content))} }
        .into_any()
}
