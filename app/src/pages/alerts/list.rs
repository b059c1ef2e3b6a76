//! The alerts that fire and those that are over, and acknowledging or silencing one.

use leptos::prelude::*;
use memdeck_model::{
    alerts::{Alert, SubjectKind},
    names::{NodeId, OperationId},
    people::Permission::Manage,
};

use super::severity_cell;
use crate::{
    actions, format,
    live::{Data, Live},
    place::Page,
    ui::{
        Button, Cell, Choice, Dialog, Field, Icon, Outcome, Row, Sheet, card, cursor_pager,
        empty_state,
    },
};

const SILENCES: [u64; 5] = [3600, 4 * 3600, 86_400, 7 * 86_400, 30 * 86_400];
const FIRING: [(&str, &str); 4] =
    [("Alert", "prose"), ("Severity", "state"), ("Fired", "steady"), ("Handled", "steady")];
const PAST: [(&str, &str); 4] = [
    ("Alert", "prose"),
    ("Severity", "state optional"),
    ("Fired", "time"),
    ("Lasted", "number optional"),
];

fn subject(alert: &Alert) -> Option<Page> {
    Some(match alert.subject_kind {
        SubjectKind::Node => Page::Node(NodeId(alert.subject.parse().ok()?)),
        SubjectKind::Operation => Page::Operation(OperationId(alert.subject.parse().ok()?)),
        SubjectKind::Bucket => Page::Bucket(alert.subject.clone()),
        SubjectKind::Cluster => Page::Cluster(alert.subject.clone()),
        SubjectKind::Gateway => Page::Gateways,
        SubjectKind::Console | SubjectKind::Worker => Page::System,
    })
}

/// How much longer it is silenced.
fn silence_left(alert: &Alert, now: i64) -> Option<u64> {
    u64::try_from(alert.silenced_until?.timestamp() - now).ok()
}

fn row(alert: &Alert, now: i64) -> Row {
    let note = [Some(&alert.rule), alert.cluster.as_ref(), alert.resolution.as_ref()];
    let note: Vec<&str> = note.into_iter().flatten().map(String::as_str).collect();
    let last = match (alert.resolved_at, silence_left(alert, now), &alert.acknowledged_by) {
        (Some(_), ..) if !alert.kind.lasts() => format::UNKNOWN.to_owned(),
        (Some(end), ..) => format::duration((end - alert.fired_at).num_seconds().unsigned_abs()),
        (_, Some(left), _) => format!("Silenced for {}", format::duration(left)),
        (_, _, Some(name)) => format!("Acknowledged by {name}"),
        _ => "Not yet".to_owned(),
    };
    let cells = vec![
        Cell::named(&alert.message, subject(alert).map(|page| page.href()), note.join(" · ")),
        severity_cell(alert.severity),
        format::ago(alert.fired_at.timestamp(), now).into(),
        last.into(),
    ];
    Row::new(alert.id, cells)
}

fn find(data: &Data, id: i64) -> Option<&Alert> {
    data.firing.iter().find(|alert| alert.id == id)
}

pub fn list(live: Live) -> AnyView {
    let buttons = move |id: i64| {
        let acknowledge = Button::quiet("Acknowledge").runs(Manage, move || async move {
            actions::acknowledge_alert(id).await??;
            Ok(Outcome::done("Acknowledged the alert."))
        });
        let taken =
            move || live.with(|data| find(data, id).is_none_or(|it| it.acknowledged_by.is_some()));
        vec![
            view! { <span class:invisible=taken>{acknowledge}</span> }.into_any(),
            Button::quiet("Silence").opens(Manage, move || live.peek(|data| silence(data, id))),
        ]
    };
    let rows = |alerts: fn(&Data) -> &Vec<Alert>| {
        move |data: &Data| alerts(data).iter().map(|alert| row(alert, data.now)).collect()
    };
    let calm = empty_state(
        Icon::Check,
        "Nothing is firing",
        "An alert stays here for as long as its trouble lasts.",
        None,
    );
    let firing = Sheet::new(live, "firing alerts", &FIRING, rows(|data| &data.firing));
    let past = vec![
        Sheet::new(live, "past alerts", &PAST, rows(|data| &data.past_alerts))
            .or_say("There has been no alert yet."),
        cursor_pager(live.part(|data| data.older.clone())),
    ];
    view! {
        {card("Firing", Vec::new(), firing.actions(Manage, buttons).or_else(calm))}
        {card("Past", Vec::new(), past.into_any())}
    }
    .into_any()
}

fn silence(data: &Data, id: i64) -> Dialog {
    let alert = find(data, id);
    let mut choices = SILENCES.map(|it| Choice::new(it.to_string(), format::duration(it))).to_vec();
    let silenced = alert.and_then(|alert| silence_left(alert, data.now));
    choices.extend(silenced.map(|_| Choice::new("0", "No longer")));
    let field = Field::choice("seconds", "Silence it for", choices).hint(
        "Meanwhile nothing is sent about this rule and subject, even if it ends and fires again.",
    );
    Dialog::new("Silence an alert")
        .text(alert.map(|alert| alert.message.clone()).unwrap_or_default())
        .field(field)
        .action("Silence", async move |values| {
            let seconds = values.number("seconds")?;
            actions::silence_alert(id, seconds).await??;
            Ok(Outcome::done(if seconds == 0 {
                "Ended the silence."
            } else {
                "Silenced the alert."
            }))
        })
}
