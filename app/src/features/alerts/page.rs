//! The tabs of the alerts. The first lists those that fire and those that are over, for acknowledging or silencing one.

use super::{actions, channels, data::AlertsData, labels, rules, silences};
use crate::{browser, features::prelude::*};

const SILENCES: [u64; 5] = [3600, 4 * 3600, 86_400, 7 * 86_400, 30 * 86_400];
const FIRING: [(&str, &str); 4] =
    [("Alert", "prose"), ("Severity", "state"), ("Fired", "steady"), ("Handled", "wide wraps")];
const PAST: [(&str, &str); 4] =
    [("Alert", "prose"), ("Severity", "state optional"), ("Fired", "time"), ("End", "steady")];

/// How much longer it is silenced.
fn silence_left(alert: &Alert, now: i64) -> Option<u64> {
    u64::try_from(alert.silenced_until?.timestamp() - now).ok()
}

fn ending(alert: &Alert, lasted: u64) -> Cell {
    let lasted = format!("After {}", format::duration(lasted));
    match alert.recovered {
        Some(true) => Cell::state(Tone::Good, "Resolved", lasted),
        Some(false) => Cell::state(Tone::Neutral, "No recovery", lasted),
        None if alert.kind.lasts() => lasted.into(),
        None => format::UNKNOWN.into(),
    }
}

/// The chart of its subject's hit ratio, with the explanation of the same stretch as its own.
fn explanation_route(alert: &Alert) -> Option<Route> {
    let page: Route = match alert.subject_kind {
        _ if alert.subject_gone => return None,
        SubjectKind::Bucket => routes::bucket(alert.subject.clone()).with("view", "misses"),
        SubjectKind::Node => routes::node(NodeId(alert.subject.parse().ok()?)),
        _ => routes::ANALYTICS.within(&alert.subject),
    };
    let page: Route = page.with("metric", Metric::HitRatio.key()).with("explain", "1");
    page.between(alert.explained_from?.timestamp(), alert.explained_to?.timestamp()).ok()
}

fn with_explanation(alert: &Alert, cell: Cell) -> Cell {
    let Some(words) = alert.explanation.clone() else { return cell };
    let href = explanation_route(alert).map(|route| route.href());
    Cell::Explained { cell: Box::new(cell), words, at: alert.fired_at.timestamp(), href }
}

fn row(alert: &Alert, now: i64) -> TextRow {
    let acknowledged = alert.acknowledged_by.as_ref().map(|name| format!("Acknowledged by {name}"));
    let silenced = silence_left(alert, now).map(format::duration);
    let mut handled =
        acknowledged.into_iter().chain(silenced.map(|it| format!("Silenced for {it}")));
    let mut line = |blank: &str| handled.next().unwrap_or(blank.to_owned());
    let last = match alert.resolved_at {
        Some(end) => ending(alert, (end - alert.fired_at).num_seconds().unsigned_abs()),
        None => Cell::Lines(line("Not yet"), line("")),
    };
    let blind = alert.no_data_since.map(|at| (now - at.timestamp()).max(0).unsigned_abs());
    let blind = blind.map(|seconds| format!("No data for {}", format::duration(seconds)));
    let mut notes = vec![alert.rule.clone()];
    notes.extend(alert.cluster.clone());
    // A past alert has no column for that.
    notes.extend(handled);
    notes.extend([&blind, &alert.note, &alert.resolution].into_iter().flatten().cloned());
    let href =
        labels::subject_href(alert.subject_kind, &alert.subject).filter(|_| !alert.subject_gone);
    TextRow::new(alert.id)
        .cell(with_explanation(alert, Cell::named(&alert.message, href, notes.join(" · "))))
        .cell(labels::severity_cell(alert.severity))
        .cell(format::ago(alert.fired_at.timestamp(), now))
        .cell(last)
}

fn find(data: &AlertsData, id: i64) -> Option<&Alert> {
    data.firing.iter().find(|alert| alert.id == id)
}

fn is_silenced(data: &Loaded<AlertsData>, id: i64) -> bool {
    find(data, id).is_some_and(|alert| silence_left(alert, data.now).is_some())
}

pub fn page(live: Live<AlertsData>) -> AnyView {
    let views = vec![("", "Alerts"), ("rules", "Rules"), ("channels", "Channels")];
    let content = move |view: &str| match view {
        "rules" => rules::rules(live),
        "channels" => channels::channels(live),
        _ => list(live),
    };
    let summary = "Trouble in any cluster, and who is told of it";
    any_view! { {page_header("Alerts".into_any(), summary.into_any(), Vec::new())} {tabs(live.route(), views, Box::new(content))} }
}

fn list(live: Live<AlertsData>) -> AnyView {
    let buttons = move |id: i64| {
        let acknowledge = Button::quiet("Acknowledge").runs(Manage, move || async move {
            // This button is about to go, and with an alert about a moment so is its row.
            let lasts = live.peek(|data| find(data, id).is_some_and(|it| it.kind.lasts()));
            let stays = lasts && !live.peek(|data| is_silenced(data, id));
            if !(stays && browser::focus("tr:focus-within td.actions > :last-child .button")) {
                browser::focus_surroundings();
            }
            actions::acknowledge_alert(id).await?;
            Ok(Followup::done("Acknowledged the alert."))
        });
        let taken =
            move || live.with(|data| find(data, id).is_none_or(|it| it.acknowledged_by.is_some()));
        let silence =
            Button::quiet("Silence").opens(Manage, move || live.peek(|data| silence(data, id)));
        let silenced = live.part(move |data| is_silenced(data, id));
        vec![invisible_if(taken, acknowledge), invisible_if(move || silenced.get(), silence)]
    };
    let advice = "An alert stays here for as long as its trouble lasts.";
    let calm = empty_state(Icon::CHECK, "Nothing is firing", advice, None);
    let firing = TextTable::list(live.map(|data| &data.firing), "firing alerts", &FIRING, row);
    let past = vec![
        TextTable::list(live.map(|data| &data.past_alerts), "past alerts", &PAST, row)
            .or_say("There has been no alert yet."),
        cursor_pager(live.part(|data| data.older.clone())),
    ];
    any_view! {
        {card("Firing", Vec::new(), firing.actions(Manage, buttons).or_else(calm))}
        {silences::list(live.map(|data| &data.silences))}
        {card("Past", Vec::new(), past.into_any())}
    }
}

fn silence(data: &Loaded<AlertsData>, id: i64) -> Dialog {
    let alert = find(data, id);
    let choices = SILENCES.map(|it| Choice::new(it.to_string(), format::duration(it))).to_vec();
    let field = Field::choice("seconds", "Silence it for", choices).hint(
        "Meanwhile nothing is sent about this rule and subject, even if it ends and fires again.",
    );
    Dialog::new("Silence an alert")
        .text(alert.map(|alert| alert.message.clone()).unwrap_or_default())
        .field(field)
        .action("Silence", async move |values| {
            actions::silence_alert(id, values.number("seconds")?).await?;
            // The button that gets the focus back is about to go.
            request_animation_frame(browser::focus_surroundings);
            Ok(Followup::done("Silenced the alert."))
        })
}
