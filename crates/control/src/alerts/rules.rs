//! The rules that raise alerts.

use memdeck_model::{
    alerts::{AlertRule, MAX_FOR_SECONDS, RuleChange, RuleKind, Threshold},
    events::Severity,
    names::Label,
    problem::{Problem, in_range, parse_field},
};
use sqlx::{FromRow, PgConnection, types::Json};

use super::subjects;
use crate::{
    Actor, Control, Result,
    events::{Edits, Entry},
    store::OrProblem,
};

const MAX_RULES: usize = 200;
const MAX_VALUE: f64 = 1e12;

#[derive(FromRow)]
struct RuleRow {
    id: i64,
    #[sqlx(try_from = "String")]
    kind: RuleKind,
    name: String,
    enabled: bool,
    #[sqlx(try_from = "String")]
    severity: Severity,
    for_seconds: i32,
    threshold: Option<Json<Threshold>>,
    subject_ids: Option<Vec<i64>>,
    /// The present name of its subject, if it has one that still exists.
    subject_name: Option<String>,
}

impl From<RuleRow> for AlertRule {
    fn from(row: RuleRow) -> Self {
        let RuleRow { id, kind, name, enabled, severity, subject_ids, subject_name, .. } = row;
        Self {
            id,
            kind,
            name,
            enabled,
            severity,
            for_seconds: row.for_seconds.unsigned_abs(),
            subject_gone: subject_ids.is_some() && subject_name.is_none(),
            subject_ids,
            threshold: (row.threshold).map(|Json(stored)| Threshold {
                subject: subject_name.or(stored.subject),
                ..stored
            }),
        }
    }
}

/// The built-in ones first.
pub(crate) async fn all(db: &mut PgConnection) -> Result<Vec<AlertRule>> {
    let query = sqlx::query_as(
        "select *, case threshold->>'scope'
             when 'node' then (select name from nodes where id = any(subject_ids)
                               order by name <> threshold->>'subject', id limit 1)
             when 'bucket' then (select name from buckets where id = subject_ids[1])
             when 'cluster' then (select name from clusters where id = subject_ids[1]) end as subject_name
         from alert_rules order by kind = 'threshold', id",
    );
    let rows: Vec<RuleRow> = query.fetch_all(db).await.or_problem()?;
    Ok(rows.into_iter().map(AlertRule::from).collect())
}

fn find(rules: &[AlertRule], id: i64) -> Result<AlertRule> {
    let found = rules.iter().find(|rule| rule.id == id).cloned();
    found.ok_or_else(|| Problem::not_found(format!("There is no rule {id}.")))
}

impl Control {
    pub async fn alert_rules(&self, actor: &Actor) -> Result<Vec<AlertRule>> {
        all(&mut *self.read(actor).await?).await
    }

    pub async fn create_alert_rule(&self, actor: &Actor, new: RuleChange) -> Result<AlertRule> {
        let mut change = self.change(actor).await?;
        let rules = all(change.db()).await?;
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
        let query = sqlx::query_scalar(
            "insert into alert_rules (kind, name, enabled, severity, for_seconds, threshold, subject_ids)
             values ('threshold', $1, $2, $3, $4, $5, $6) returning id",
        );
        rule.id = (query.bind(&rule.name).bind(rule.enabled).bind(rule.severity.as_str()))
            .bind(rule.for_seconds as i32)
            .bind(rule.threshold.as_ref().map(Json))
            .bind(&rule.subject_ids)
            .fetch_one(change.db())
            .await
            .or_problem()?;
        let entry = Entry::new("rule.created", rule.id, format!("Created the rule {}.", rule.name));
        change.log(entry.edits(edits(None, &rule))).await?;
        change.commit().await.map(|()| rule)
    }

    pub async fn change_alert_rule(
        &self,
        actor: &Actor,
        id: i64,
        wanted: RuleChange,
    ) -> Result<AlertRule> {
        let mut change = self.change(actor).await?;
        let rules = all(change.db()).await?;
        let before = find(&rules, id)?;
        let rule = apply(change.db(), &rules, before.clone(), wanted).await?;
        let query = sqlx::query(
            "update alert_rules set name = $1, enabled = $2, severity = $3, for_seconds = $4, threshold = $5,
                 subject_ids = $6 where id = $7",
        );
        (query.bind(&rule.name).bind(rule.enabled).bind(rule.severity.as_str()))
            .bind(rule.for_seconds as i32)
            .bind(rule.threshold.as_ref().map(Json))
            .bind(&rule.subject_ids)
            .bind(id)
            .execute(change.db())
            .await
            .or_problem()?;
        let edits = edits(Some(&before), &rule);
        if let Some(message) = edits.sentence(&format!("the rule {}", before.name)) {
            change.log(Entry::new("rule.changed", id, message).edits(edits)).await?;
        }
        change.commit().await.map(|()| rule)
    }

    pub async fn delete_alert_rule(&self, actor: &Actor, id: i64) -> Result<()> {
        let mut change = self.change(actor).await?;
        let rule = find(&all(change.db()).await?, id)?;
        if rule.kind != RuleKind::Threshold {
            return Err(Problem::conflict("kind", "That rule is built in. Turn it off instead."));
        }
        sqlx::query("delete from alert_rules where id = $1")
            .bind(id)
            .execute(change.db())
            .await
            .or_problem()?;
        let entry = Entry::new("rule.deleted", id, format!("Deleted the rule {}.", rule.name));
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
