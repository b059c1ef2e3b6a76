//! Reading and changing the rules that raise alerts.

use memdeck_model::{
    alerts::{AlertRule, MAX_FOR_SECONDS, RuleChange, RuleKind, SubjectKind, Threshold},
    events::Severity,
    names::Label,
    people::Permission,
    problem::{Problem, in_range, parse_field},
};
use memdeck_store::{Db, Edits, NewEvent, Result, alert_rules};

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
        alert_rules::all(&mut *actor.read(&self.store, Permission::View).await?).await
    }

    pub async fn create_rule(&self, actor: &Actor, new: RuleChange) -> Result<AlertRule> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let rules = alert_rules::all(change.db()).await?;
        if rules.len() >= MAX_RULES {
            let message = format!("There are {MAX_RULES} rules. Delete one first.");
            return Err(Problem::conflict("name", message));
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
        rule.id = alert_rules::insert(change.db(), &rule).await?;
        let message = format!("Created the rule {}.", rule.name);
        change
            .log(NewEvent::new("rule.created", rule.id, message).edits(edits(None, &rule)))
            .await?;
        change.commit().await.map(|()| rule)
    }

    pub async fn update_rule(&self, actor: &Actor, id: i64, new: RuleChange) -> Result<AlertRule> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let rules = alert_rules::all(change.db()).await?;
        let before = find(&rules, id)?;
        let rule = apply(change.db(), &rules, before.clone(), new).await?;
        alert_rules::update(change.db(), &rule).await?;
        let edits = edits(Some(&before), &rule);
        if let Some(message) = edits.sentence(&format!("the rule {}", before.name)) {
            change.log(NewEvent::new("rule.changed", id, message).edits(edits)).await?;
        }
        change.commit().await.map(|()| rule)
    }

    pub async fn delete_rule(&self, actor: &Actor, id: i64) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Manage).await?;
        let rule = find(&alert_rules::all(change.db()).await?, id)?;
        if rule.kind != RuleKind::Threshold {
            return Err(Problem::conflict("kind", "That rule is built in. Turn it off instead."));
        }
        alert_rules::delete(change.db(), id).await?;
        let entry = NewEvent::new("rule.deleted", id, format!("Deleted the rule {}.", rule.name));
        change.log(entry.edits(edits(None, &rule).reversed())).await?;
        change.commit().await
    }
}

async fn apply(
    db: &mut Db,
    rules: &[AlertRule],
    mut rule: AlertRule,
    wanted: RuleChange,
) -> Result<AlertRule> {
    let RuleChange { name, enabled, severity, for_seconds, threshold } = wanted;
    rule.name =
        parse_field::<Label>("name", name.as_ref().unwrap_or(&rule.name))?.as_str().to_owned();
    if rules.iter().any(|it| it.id != rule.id && it.name.to_lowercase() == rule.name.to_lowercase())
    {
        let message = format!("There is already a rule named {}.", rule.name);
        return Err(Problem::conflict("name", message));
    }
    (rule.enabled, rule.severity) =
        (enabled.unwrap_or(rule.enabled), severity.unwrap_or(rule.severity));
    if let Some(seconds) = for_seconds {
        rule.for_seconds = in_range("for_seconds", seconds, 0..=MAX_FOR_SECONDS)?;
        if seconds != 0 && !rule.kind.lasts() {
            let message = "This happens at a moment, and has no duration.";
            return Err(Problem::invalid("for_seconds", message));
        }
    }
    match (rule.kind == RuleKind::Threshold, threshold) {
        (true, Some(threshold)) => {
            check_value(&threshold)?;
            rule.threshold = Some(bind(db, &mut rule, threshold).await?);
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

/// Ties `rule` to what `threshold` names, so that it follows a rename and does not pass to a later
/// namesake. Gives the threshold as it is to be stored.
async fn bind(db: &mut Db, rule: &mut AlertRule, mut new: Threshold) -> Result<Threshold> {
    new.subject = new.subject.map(|name| name.trim().to_owned()).filter(|name| !name.is_empty());
    let Threshold { scope, subject, .. } = &new;
    if !matches!(scope, SubjectKind::Node | SubjectKind::Bucket | SubjectKind::Cluster) {
        return Err(Problem::invalid("scope", "Use one of: node, bucket, cluster."));
    }
    let Some(name) = subject else {
        (rule.subject_ids, rule.subject_gone) = (None, false);
        return Ok(new);
    };
    let is_as_before: bool =
        rule.threshold.as_ref().is_some_and(|old| old.scope == *scope && old.subject == *subject);
    if is_as_before && !rule.subject_gone {
        return Ok(new);
    }
    let ids: Vec<i64> = alert_rules::ids_named(db, *scope, name).await?;
    if !ids.is_empty() {
        (rule.subject_ids, rule.subject_gone) = (Some(ids), false);
    // That its subject has gone must not keep a rule from being turned off.
    } else if rule.threshold.as_ref() != Some(&new) {
        return Err(Problem::invalid("subject", format!("There is no {scope} named {name}.")));
    }
    Ok(new)
}

fn check_value(&Threshold { metric, value, .. }: &Threshold) -> Result<()> {
    let (most, range) = match metric.is_ratio() {
        true => (1.0, "a part from 0 to 1 (100%)"),
        false => (MAX_VALUE, "a number from 0 to 10¹²"),
    };
    if !(0.0..=most).contains(&value) {
        return Err(Problem::invalid("value", format!("The {} is {range}.", metric.title())));
    }
    Ok(())
}

fn edits(before: Option<&AlertRule>, after: &AlertRule) -> Edits {
    let fields = |rule: &AlertRule| {
        let former: &str = if rule.subject_gone { "former " } else { "" };
        let describe = |Threshold { scope, subject, metric, comparison, value }: &Threshold| {
            let named = subject.as_ref().map(|name| format!("the {former}{scope} {name}"));
            let subject = named.unwrap_or(format!("any {scope}"));
            format!("{} of {subject} {comparison} {}", metric.title(), metric.show(*value))
        };
        [
            ("name", rule.name.clone()),
            ("enabled", rule.enabled.to_string()),
            ("severity", rule.severity.to_string()),
            ("for_seconds", rule.for_seconds.to_string()),
            ("threshold", rule.threshold.as_ref().map(describe).unwrap_or_default()),
        ]
    };
    Edits::between(before.map(fields), fields(after))
}
