//! How the tabs of the alerts write a severity, and where a subject links to.

use crate::features::prelude::*;

pub fn subject_href(kind: SubjectKind, subject: &str) -> Option<String> {
    let page = match kind {
        SubjectKind::Node => routes::node(NodeId(subject.parse().ok()?)),
        SubjectKind::Operation => routes::operation(OperationId(subject.parse().ok()?)),
        SubjectKind::Bucket => routes::bucket(subject.to_owned()),
        SubjectKind::Cluster => routes::cluster(subject.to_owned()),
        SubjectKind::Gateway => routes::GATEWAYS,
        SubjectKind::Console | SubjectKind::Worker => routes::SYSTEM,
        SubjectKind::Host => routes::host(HostId(subject.parse().ok()?)),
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

pub fn severity_cell(severity: Severity) -> Cell {
    Cell::state(severity.into(), severity_label(severity), "")
}

pub fn severity_field(name: &str, label: &str, chosen: Severity) -> Field {
    let choices = Severity::ALL.iter().map(|it| Choice::new(it.as_str(), severity_label(*it)));
    Field::choice(name, label, choices.collect()).value(chosen.as_str())
}
