//! Findings about hosts: swapping, memory promised twice and a full link.

use memdeck_model::{events::Severity, findings::Finding};

use super::ranking::{Ranked, finding};
use crate::hosts::{HostTrouble, TroubleState, WatchedHost};

pub fn all(host: &WatchedHost) -> Vec<Ranked> {
    let found = |trouble: HostTrouble| {
        let TroubleState::Present { weight, evidence } = host.judge(trouble) else { return None };
        let words = [trouble.title(host.name), evidence, trouble.remedy().to_owned()];
        let found: Finding = finding(trouble.kinds().0, Severity::Warning, words);
        Some((weight, Finding { host: Some(host.id), ..found }))
    };
    HostTrouble::ALL.into_iter().filter(|_| !host.is_in_maintenance()).filter_map(found).collect()
}
