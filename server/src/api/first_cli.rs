//! Keeps the command line of version 0.1.0 working, which fails on a whole list if one item has a
//! kind that it does not know. Its lists leave out what came with hosts.

use axum::http::{header::USER_AGENT, request::Parts};
use memdeck_model::{
    alerts::{KNOWS_HOSTS, RuleKind, SubjectKind},
    findings::FindingKind,
    page::Page,
};

/// `page` as the caller can read it.
pub fn readable<T>(head: &Parts, mut page: Page<T>, is_known: impl Fn(&T) -> bool) -> Page<T> {
    let program = head.headers.get(USER_AGENT).and_then(|program| program.to_str().ok());
    if program.is_some_and(|it| it.starts_with("memdeck/0.1.0") && !it.contains(KNOWS_HOSTS)) {
        page.items.retain(is_known);
    }
    page
}

pub fn knows_rule(kind: RuleKind) -> bool {
    use RuleKind::{
        AgentOutOfContact, HostLinkFull, HostOvercommitted, HostSwapping, NodeCrashing,
    };
    !matches!(
        kind,
        NodeCrashing | AgentOutOfContact | HostSwapping | HostOvercommitted | HostLinkFull
    )
}

pub fn knows_subject(kind: SubjectKind) -> bool {
    kind != SubjectKind::Host
}

pub fn knows_finding(kind: FindingKind) -> bool {
    use FindingKind::{HostLinkFull, HostOvercommitted, HostSwapping, SettingsDiffer};
    !matches!(kind, HostSwapping | HostOvercommitted | HostLinkFull | SettingsDiffer)
}
