//! Reading and changing the rules that raise alerts.

use memdeck_model::{
    alerts::{AlertRule, MAX_FOR_SECONDS, RuleChange, RuleKind, Threshold},
    events::Severity,
    names::Label,
    people::Permission,
    problem::{Problem, in_range, parse_field},
};
use memdeck_store::{
    PgConnection, Result,
    events::{Edits, NewEvent},
    sql,
};
use memdeck_telemetry::alerts::{rules, subjects};
use sqlx::types::Json;

use super::service::AlertService;
use crate::access::actor::Actor;

const MAX_RULES: usize = 200;

const MAX_VALUE: f64 = 1e12;

fn find(rules: &[AlertRule], id: i64) -> Result<AlertRule> {
    let found = rules.iter().find(|rule| rule.id == id).cloned();
    found.ok_or_else(|| Problem::not_found(format!("There is no rule {id}.")))
}

impl AlertService {
    pub async fn rules(&self, actor: &Actor) -> Result<Vec<AlertRule>> {
        rules::all(&mut *actor.read(&self.store, Permission::View).await?).await
    }

    pub async fn create_rule(&self, actor: &Actor, new: RuleChange) -> Result<AlertRule> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let rules = rules::all(change.db()).await?;
        if rules.len() >= MAX_RULES {
            return Err(Problem::conflict(
                "name",
                format!("There are {MAX_RULES} rules. Delete one first."),
            ));
        }
        let blank = AlertRule {
            id: 0,
            kind: RuleKind::Threshold,
            name: String::new(),
            enabled: true,
            severity: Severity::Warning,
            for_seconds: 300,
            threshold: None,
            subject_gone: false,
            subject_ids: None,
        };
        let mut rule = apply(change.db(), &rules, blank, new).await?;
        rule.id = sql!(
            "insert into alert_rules (kind, name, enabled, severity, for_seconds, threshold,
             subject_ids)
             values ('threshold', $1, $2, $3, $4, $5, $6) returning id",
            &rule.name,
            rule.enabled,
            rule.severity.as_str(),
            rule.for_seconds as i32,
            rule.threshold.as_ref().map(Json),
            &rule.subject_ids
        )
        .value(change.db())
        .await?;
        let entry =
            NewEvent::new("rule.created", rule.id, format!("Created the rule {}.", rule.name));
        change.log(entry.edits(edits(None, &rule))).await?;
        change.commit().await.map(|()| rule)
    }

    pub async fn update_rule(
        &self,
        actor: &Actor,
        id: i64,
        wanted: RuleChange,
    ) -> Result<AlertRule> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let rules = rules::all(change.db()).await?;
        let before = find(&rules, id)?;
        let rule = apply(change.db(), &rules, before.clone(), wanted).await?;
        sql!(
            "update alert_rules set name = $1, enabled = $2, severity = $3, for_seconds = $4,
             threshold = $5,
             subject_ids = $6 where id = $7",
            &rule.name,
            rule.enabled,
            rule.severity.as_str(),
            rule.for_seconds as i32,
            rule.threshold.as_ref().map(Json),
            &rule.subject_ids,
            id
        )
        .execute(change.db())
        .await?;
        let edits = edits(Some(&before), &rule);
        if let Some(message) = edits.sentence(&format!("the rule {}", before.name)) {
            change.log(NewEvent::new("rule.changed", id, message).edits(edits)).await?;
        }
        change.commit().await.map(|()| rule)
    }

    pub async fn delete_rule(&self, actor: &Actor, id: i64) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let rule = find(&rules::all(change.db()).await?, id)?;
        if rule.kind != RuleKind::Threshold {
            return Err(Problem::conflict("kind", "That rule is built in. Turn it off instead."));
        }
        sql!("delete from alert_rules where id = $1", id).execute(change.db()).await?;
        let entry = NewEvent::new("rule.deleted", id, format!("Deleted the rule {}.", rule.name));
        change.log(entry.edits(edits(None, &rule).reversed())).await?;
        change.commit().await
    }
}

async fn apply(
    db: &mut PgConnection,
    rules: &[AlertRule],
    mut rule: AlertRule,
    wanted: RuleChange,
) -> Result<AlertRule> {
    let RuleChange { name, enabled, severity, for_seconds, threshold } = wanted;
    rule.name =
        parse_field::<Label>("name", name.as_ref().unwrap_or(&rule.name))?.as_str().to_owned();
    if rules
        .iter()
        .any(|other| other.id != rule.id && other.name.to_lowercase() == rule.name.to_lowercase())
    {
        return Err(Problem::conflict(
            "name",
            format!("There is already a rule named {}.", rule.name),
        ));
    }
    (rule.enabled, rule.severity) =
        (enabled.unwrap_or(rule.enabled), severity.unwrap_or(rule.severity));
    if let Some(seconds) = for_seconds {
        rule.for_seconds = in_range("for_seconds", seconds, 0..=MAX_FOR_SECONDS)?;
        if seconds != 0 && !rule.kind.lasts() {
            return Err(Problem::invalid(
                "for_seconds",
                "This happens at a moment, and has no duration.",
            ));
        }
    }
    match (rule.kind == RuleKind::Threshold, threshold) {
        (true, Some(threshold)) => {
            check_value(&threshold)?;
            rule.threshold = Some(subjects::bind(db, &mut rule, threshold).await?);
        }
        (true, None) if rule.threshold.is_none() => {
            return Err(Problem::invalid("threshold", "Say what the rule compares."));
        }
        (false, Some(_)) => {
            return Err(Problem::invalid("threshold", "A built-in rule has no threshold."));
        }
        (_, None) => {}
    }
    Ok(rule)
}

fn check_value(&Threshold { metric, value, .. }: &Threshold) -> Result<()> {
    let most = if metric.is_ratio() { 1.0 } else { MAX_VALUE };
    if !(0.0..=most).contains(&value) {
        let range = if metric.is_ratio() {
            "a part from 0 to 1 (100%)"
        } else {
            "a number from 0 to 10¹²"
        };
        return Err(Problem::invalid("value", format!("The {} is {range}.", metric.title())));
    }
    Ok(())
}

fn edits(before: Option<&AlertRule>, after: &AlertRule) -> Edits {
    let fields = |rule: &AlertRule| {
        let former: &str = if rule.subject_gone { "former " } else { "" };
        let threshold = rule.threshold.as_ref().map(
            |Threshold { scope, subject, metric, comparison, value }| {
                let subject = subject
                    .as_ref()
                    .map_or(format!("any {scope}"), |name| format!("the {former}{scope} {name}"));
                format!("{} of {subject} {comparison} {}", metric.title(), metric.show(*value))
            },
        );
        [
            ("name", rule.name.clone()),
            ("enabled", rule.enabled.to_string()),
            ("severity", rule.severity.to_string()),
            ("for_seconds", rule.for_seconds.to_string()),
            ("threshold", threshold.unwrap_or_default()),
        ]
    };
    Edits::between(before.map(fields), fields(after))
}
