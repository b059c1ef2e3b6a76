//! The rules that raise alerts, and editing them.

use super::{actions, data::AlertsData, labels};
use crate::features::prelude::*;

const COLUMNS: [(&str, &str); 4] =
    [("Rule", "prose"), ("State", "state"), ("Severity", "state"), ("Fires", "steady")];
/// A threshold is replaced whole, if any of these changes.
const THRESHOLD_FIELDS: [&str; 5] = ["scope", "subject", "metric", "comparison", "value"];

fn condition(threshold: &Threshold) -> String {
    let Threshold { scope, subject, metric, comparison, value } = threshold;
    let whose =
        subject.as_ref().map_or(format!("any {scope}"), |name| format!("the {scope} {name}"));
    format!("The {} of {whose} is {comparison} {}", metric.title(), metric.show(*value))
}

fn row(rule: &AlertRule, data: &Loaded<AlertsData>) -> TextRow {
    let fires = match rule.for_seconds {
        0 => "At once".to_owned(),
        seconds => format!("After {}", format::duration(seconds.into())),
    };
    let silenced = match data.silences.iter().filter(|it| it.rule_id == rule.id).count() {
        0 => String::new(),
        count => format::plural(count, "silence"),
    };
    let state = match (rule.enabled, rule.subject_gone) {
        (false, _) => Cell::state(Tone::Neutral, "Off", ""),
        (true, true) => Cell::state(Tone::Warning, "Idle", "Its subject is gone"),
        (true, false) => Cell::state(Tone::Good, "On", silenced),
    };
    let condition: String = rule.threshold.as_ref().map(condition).unwrap_or_default();
    TextRow::new(rule.id)
        .cell(Cell::named(&rule.name, None, condition))
        .cell(state)
        .cell(labels::severity_cell(rule.severity))
        .cell(fires)
}

pub fn rules(live: Live<AlertsData>) -> AnyView {
    let find = move |id| live.peek(|data| data.rules.iter().find(|rule| rule.id == id).cloned());
    let table = |noun: &'static str, own: bool| {
        let rows = move |data: &Loaded<AlertsData>| {
            let rules = data.rules.iter().filter(|it| it.threshold.is_some() == own);
            rules.map(|it| row(it, data)).collect()
        };
        TextTable::new(live, noun, &COLUMNS, rows).actions(Manage, move |id| {
            let edit = Button::quiet("Edit").opens(Manage, move || edit(find(id)));
            let delete = || Button::quiet("Delete").opens(Manage, move || delete(id, find(id)));
            [edit].into_iter().chain(own.then(delete)).collect()
        })
    };
    let add = Button::add("Create rule").opens(Manage, || edit(None));
    let advice = "A rule of your own watches the hit ratio, evictions, memory, latency or errors.";
    any_view! {
        {card("Thresholds", vec![add], table("threshold rules", true).or_say(advice))}
        {card("Built in", Vec::new(), table("built-in rules", false).plain())}
    }
}

/// Ratios are typed in percent.
fn scale(metric: RuleMetric) -> f64 {
    if metric.is_ratio() { 100.0 } else { 1.0 }
}

fn with_threshold(dialog: Dialog, had: Option<&Threshold>) -> Dialog {
    let chosen = |read: fn(&Threshold) -> String| had.map(read).unwrap_or_default();
    let scopes = Choice::list(&[
        (SubjectKind::Bucket.as_str(), "Buckets"),
        (SubjectKind::Node.as_str(), "Nodes"),
        (SubjectKind::Cluster.as_str(), "Clusters"),
    ]);
    let metrics = Choice::list(&[
        (RuleMetric::HitRatio.as_str(), "Hit ratio, in %"),
        (RuleMetric::Evictions.as_str(), "Evictions a second"),
        (RuleMetric::Memory.as_str(), "Memory used, in %"),
        (RuleMetric::Latency.as_str(), "Latency at p99, in ms"),
        (RuleMetric::Errors.as_str(), "Errors a second"),
    ]);
    let sides = [(Comparison::Below.as_str(), "Below"), (Comparison::Above.as_str(), "Above")];
    let value = chosen(|it| ((it.value * scale(it.metric) * 1e6).round() / 1e6).to_string());
    let subject = chosen(|it| it.subject.clone().unwrap_or_default());
    let subject = Field::text("subject", "Only the one named").value(subject);
    let side = chosen(|it| it.comparison.to_string());
    dialog
        .half(Field::choice("scope", "Watch", scopes).value(chosen(|it| it.scope.to_string())))
        .half(subject.placeholder("Each of them"))
        .field(Field::choice("metric", "Figure", metrics).value(chosen(|it| it.metric.to_string())))
        .half(Field::choice("comparison", "Fire when it is", Choice::list(&sides)).value(side))
        .half(Field::text("value", "Threshold").value(value))
}

fn read_threshold(values: &FormValues) -> Result<Threshold, Problem> {
    let metric: RuleMetric = values.parse("metric")?;
    let (most, advice) = match metric.is_ratio() {
        true => (100.0, "Enter a percentage from 0 to 100."),
        false => (f64::MAX, "Enter a number, such as 2.5."),
    };
    let value = values.decimal("value");
    let value = value.filter(|value| (0.0..=most).contains(value));
    Ok(Threshold {
        scope: values.parse("scope")?,
        subject: values.optional("subject"),
        metric,
        comparison: values.parse("comparison")?,
        value: value.ok_or_else(|| Problem::invalid("value", advice))? / scale(metric),
    })
}

/// Edits a rule, or creates a threshold.
fn edit(rule: Option<AlertRule>) -> Dialog {
    let had = rule.as_ref();
    let (id, own) = (had.map(|rule| rule.id), had.is_none_or(|rule| rule.threshold.is_some()));
    let mut dialog =
        Dialog::new(had.map_or("Create a rule".to_owned(), |rule| format!("Edit {}", rule.name)));
    let is_idle = had.is_some_and(|rule| rule.subject_gone);
    if is_idle {
        dialog = dialog.warning(
            "What this rule watched is gone. Once saved, it watches what has that name now.",
        );
    }
    if own {
        let name = Field::text("name", "Name").value(had.map_or("", |rule| &rule.name));
        dialog = with_threshold(dialog.field(name), had.and_then(|rule| rule.threshold.as_ref()));
    }
    let lasts = had.is_none_or(|rule| rule.kind.lasts());
    if lasts {
        let seconds = Some(had.map_or(300, |rule| rule.for_seconds.into()));
        let hint = "How long the trouble must last. With 0 it fires at once.";
        dialog = dialog.half(Field::number("for_seconds", "For seconds", seconds).hint(hint));
    }
    let severity = had.map_or(Severity::Warning, |rule| rule.severity);
    dialog
        .half(labels::severity_field("severity", "Severity", severity))
        .field(Field::flag("enabled", "On", had.is_none_or(|rule| rule.enabled)))
        .action(if id.is_some() { "Save" } else { "Create rule" }, async move |values| {
            let sends = |field: &str| id.is_none() || values.changed(field);
            let threshold = own && (is_idle || THRESHOLD_FIELDS.into_iter().any(sends));
            let severity = values.parse("severity")?;
            let waits = lasts && sends("for_seconds");
            let change = RuleChange {
                name: (own && sends("name")).then(|| values.text("name")),
                enabled: sends("enabled").then(|| values.flag("enabled")),
                severity: sends("severity").then_some(severity),
                for_seconds: waits.then(|| values.number("for_seconds")).transpose()?,
                threshold: threshold.then(|| read_threshold(&values)).transpose()?,
            };
            actions::save_alert_rule(id, change).await?;
            Ok(Followup::done("Saved the rule."))
        })
}

fn delete(id: i64, rule: Option<AlertRule>) -> Dialog {
    Dialog::new(format!("Delete {}?", rule.map(|rule| rule.name).unwrap_or_default()))
        .text("It raises no more alerts, and those that fire now end without a recovery.")
        .confirm("Delete rule", "Deleted the rule.".into(), move || actions::delete_alert_rule(id))
}
