//! Recognises an export that has lost a part, as by a full disk or a broken pipe.
//!
//! Most of an export's beginnings are valid files, which ask for the rest to be deleted. So an export
//! stands between two comments, and a file that has one must have the other.

use serde_json::Value;

use super::{
    plan::{ApplyPlan, Difference, PlanAction},
    state::{CLUSTERS, KINDS, RULES, SectionKind},
};
use crate::failure::{Exit, Result};

pub(super) const FIRST_LINE: &str = "# Memdeck export. It holds no secrets.";
pub(super) const LAST_LINE: &str = "# End of the Memdeck export.";
/// Version 1 began with this, and had no last line.
const OLD_FIRST_LINE: &str = "# Memdeck's configuration, without secrets.";
/// The last by name of version 1's built-in rules, which all its exports have near their end.
const OLD_LAST_RULE: &str = "Operation failed";

/// What an export has in place of a section.
pub(super) fn unreadable(kind: &SectionKind) -> String {
    format!("# This token may not read the {}.", kind.section)
}

fn has_line(text: &str, beginning: &str) -> bool {
    text.lines().any(|line| line.trim_start().starts_with(beginning))
}

pub(super) fn check_whole(text: &str) -> Result {
    let (lost, line) = match (has_line(text, FIRST_LINE), has_line(text, LAST_LINE)) {
        (true, false) => ("last", LAST_LINE),
        (false, true) if !has_line(text, OLD_FIRST_LINE) => ("first", FIRST_LINE),
        _ => return Ok(()),
    };
    Err(Exit::BadInput.because(format!(
        "This export is cut off: it lacks its {lost} line, “{line}” Export it again. If you \
         shortened it on purpose, put that line back."
    )))
}

/// An export of version 1 that stops before `OLD_LAST_RULE` was cut, or shortened by hand. It is
/// refused if a cut would explain one of its changes.
pub(super) fn check_old_export(text: &str, plan: &ApplyPlan) -> Result {
    if !has_line(text, OLD_FIRST_LINE) || has_line(text, LAST_LINE) {
        return Ok(());
    }
    let is_there =
        |kind: &&SectionKind| plan.wanted(kind).is_some() || has_line(text, &unreadable(kind));
    let count: usize = KINDS.iter().take_while(is_there).count();
    let stops_early = match &KINDS[count..] {
        [] => plan.wanted(&RULES).is_some_and(|it| it.keys().all(|name| **name < *OLD_LAST_RULE)),
        rest => !rest.iter().any(|kind| is_there(&kind)),
    };
    let Some(kind) = KINDS[..count].last().filter(|_| stops_early) else { return Ok(()) };

    let written: Value = toml::from_str(text).unwrap_or_default();
    let entry = written[kind.section].as_object().and_then(|entries| entries.iter().next_back());
    let last_node = entry.and_then(|(_, cluster)| cluster["nodes"].as_array()?.last());
    let (name, fields): (&str, &Value) = match last_node {
        Some(node) => (node["address"].as_str().unwrap_or_default(), node),
        None => entry.map_or(("", &Value::Null), |(name, fields)| (name.as_str(), fields)),
    };
    let may_be_cut =
        |field: &str| !text.ends_with('\n') || fields[field].is_null() || fields[field].is_object();
    let is_explained = |it: &&Difference| {
        let in_section = it.kind == kind.noun || (it.kind, kind.noun) == ("node", CLUSTERS.noun);
        in_section
            && match it.action {
                // Entries are in the order of their names, and nodes in that of their ids.
                PlanAction::Remove => *it.name > *name || kind.noun == CLUSTERS.noun,
                PlanAction::Change => {
                    it.name == name && it.fields.iter().any(|f| may_be_cut(&f.field))
                }
                PlanAction::Add => false,
            }
    };
    let Some(first) = plan.differences.iter().find(is_explained) else { return Ok(()) };
    Err(Exit::BadInput.because(format!(
        "This export seems cut off: it stops in [{}], and lacks all or part of the {} {}. Export it \
         again. If you shortened it on purpose, end it with the line “{LAST_LINE}”",
        kind.section, first.kind, first.name
    )))
}
