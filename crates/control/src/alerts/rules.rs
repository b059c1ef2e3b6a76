//! The rules that raise alerts.

use memdeck_model::{
    alerts::{AlertRule, MAX_FOR_SECONDS, RuleChange, RuleKind, SubjectKind, Threshold},
    events::Severity,
    names::Label,
    problem::{Problem, in_range, parse_field},
};
use sqlx::{FromRow, PgConnection, types::Json};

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
}

/// The built-in ones first.
pub(crate) async fn all(db: &mut PgConnection) -> Result<Vec<AlertRule>> {
    let query = sqlx::query_as("select * from alert_rules order by kind = 'threshold', id");
    let rows: Vec<RuleRow> = query.fetch_all(db).await.or_problem()?;
    let describe =
        |RuleRow { id, kind, name, enabled, severity, for_seconds, threshold }| AlertRule {
            id,
            kind,
            name,
            enabled,
            severity,
            for_seconds: for_seconds.unsigned_abs(),
            threshold: threshold.map(|json| json.0),
        };
    Ok(rows.into_iter().map(describe).collect())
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
        };
        let mut rule = apply(change.db(), &rules, blank, new).await?;
        let query = sqlx::query_scalar(
            "insert into alert_rules (kind, name, enabled, severity, for_seconds, threshold)
             values ('threshold', $1, $2, $3, $4, $5) returning id",
        );
        rule.id = (query.bind(&rule.name).bind(rule.enabled).bind(rule.severity.as_str()))
            .bind(rule.for_seconds as i32)
            .bind(rule.threshold.as_ref().map(Json))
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
            "update alert_rules set name = $1, enabled = $2, severity = $3, for_seconds = $4, threshold = $5 where id = $6",
        );
        (query.bind(&rule.name).bind(rule.enabled).bind(rule.severity.as_str()))
            .bind(rule.for_seconds as i32)
            .bind(rule.threshold.as_ref().map(Json))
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
        // What it watches may have gone since, which must not keep it from being turned off.
        (true, Some(threshold)) if rule.threshold.as_ref() == Some(&threshold) => {}
        (true, Some(threshold)) => rule.threshold = Some(check(db, threshold).await?),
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

async fn check(db: &mut PgConnection, mut threshold: Threshold) -> Result<Threshold> {
    let Threshold { scope, metric, value, .. } = threshold;
    let exists = match scope {
        SubjectKind::Node => "select exists (select from nodes where name = $1)",
        SubjectKind::Bucket => "select exists (select from buckets where name = $1)",
        SubjectKind::Cluster => "select exists (select from clusters where name = $1)",
        _ => return Err(Problem::invalid("scope", "Use one of: node, bucket, cluster.")),
    };
    let most = if metric.is_ratio() { 1.0 } else { MAX_VALUE };
    if !(0.0..=most).contains(&value) {
        let range = if metric.is_ratio() {
            "a part from 0 to 1 (100%)"
        } else {
            "a number from 0 to 10¹²"
        };
        return Err(Problem::invalid("value", format!("The {} is {range}.", metric.title())));
    }
    threshold.subject =
        threshold.subject.map(|name| name.trim().to_owned()).filter(|name| !name.is_empty());
    if let Some(name) = &threshold.subject
        && !sqlx::query_scalar::<_, bool>(exists).bind(name).fetch_one(db).await.or_problem()?
    {
        return Err(Problem::invalid("subject", format!("There is no {scope} named {name}.")));
    }
    Ok(threshold)
}

fn edits(before: Option<&AlertRule>, after: &AlertRule) -> Edits {
    let fields = |rule: &AlertRule| {
        let threshold = rule.threshold.as_ref().map(
            |Threshold { scope, subject, metric, comparison, value }| {
                let subject = subject
                    .as_ref()
                    .map_or(format!("any {scope}"), |name| format!("the {scope} {name}"));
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
