//! The table of events, and the short list that other pages show.

use super::data::EventsData;
use crate::features::prelude::*;

const KINDS: [(&str, &str, Permission); 17] = [
    ("", "All kinds", ViewBuckets),
    ("node", "Nodes", View),
    ("host", "Hosts", View),
    ("bucket", "Buckets", ViewBuckets),
    ("key", "Keys and values", ViewBuckets),
    ("application", "Applications", ViewBuckets),
    ("operation", "Operations", View),
    ("tenant", "Tenants", ViewBuckets),
    ("cluster", "Clusters", View),
    ("gateway", "Gateways", View),
    ("console", "Control servers", View),
    ("alert", "Alerts", View),
    ("rule", "Alert rules", View),
    ("channel", "Alert channels", View),
    ("token", "API tokens", Administer),
    ("user", "Users", Administer),
    ("user.login-failed", "Failed logins", Administer),
];

/// An icon for the event's severity, which a screen reader reads out where it means trouble.
fn mark(event: &AuditEvent) -> AnyView {
    let (tone, label) = match event.severity {
        Severity::Info => return any_view! { <span class="mark"></span> },
        Severity::Warning => (Tone::Warning, "Warning"),
        Severity::Error => (Tone::Error, "Error"),
    };
    any_view! { <span class=format!("mark {}", tone.class()) role="img" aria-label=label>{tone.icon()}</span> }
}

/// The event's sentence, as a link if its subject has a page.
fn message(event: &AuditEvent) -> AnyView {
    let id = event.subject.parse::<i64>().ok();
    let page = match event.kind.split_once('.') {
        _ if event.bucket.is_some() => event.bucket.clone().map(routes::bucket),
        Some((_, "removed" | "deleted")) => None,
        Some(("node", _)) => id.map(NodeId).map(routes::node),
        Some(("host", _)) => Some(id.map(HostId).map_or(routes::HOSTS, routes::host)),
        Some(("operation", _)) => id.map(OperationId).map(routes::operation),
        Some(("alert", _)) => Some(routes::ALERTS),
        Some(("console", _)) => Some(routes::SYSTEM),
        _ => None,
    };
    any_view! { <a class="message" href=page.map(|page| page.href())>{event.message.clone()}</a> }
}

fn actor(event: &AuditEvent) -> String {
    event.actor.clone().unwrap_or_else(|| "Memdeck".to_owned())
}

/// The values before and after, unless the event's sentence is a list of them already.
fn changes(event: &AuditEvent) -> Option<AnyView> {
    let words = |FieldChange { field, before, after }: &FieldChange| match (before, after) {
        (Some(before), Some(after)) => format!("{field} from {before} to {after}"),
        (Some(before), None) => format!("{field} was {before}"),
        (None, after) => format!("{field}: {}", after.as_deref().unwrap_or("none")),
    };
    let changes: Vec<String> = event.changes.iter().map(words).collect();
    (!changes.is_empty() && !event.kind.ends_with(".changed"))
        .then(|| any_view! { <p class="changes">{changes.join(" · ")}</p> })
}

/// Asks for the times between which events are shown, by the reader's clock.
fn choose_times(app: AppContext) -> Dialog {
    let route = app.route.get().with("cursor", "");
    let field = |name: &str, label: &str| {
        let shown = route.time(name).map(|at| app.time(at, Detail::Input));
        let hint = "Left blank, there is no bound.";
        Field::time(name, label).value(shown.unwrap_or_default()).hint(hint)
    };
    let dialog = Dialog::new("Show the events of a time").field(field("since", "From"));
    dialog.field(field("until", "Until")).action("Show", async move |values| {
        let mut route = route.clone();
        for name in ["since", "until"] {
            let at = values.optional(name).map(|typed| app.unix_time(name, &typed)).transpose()?;
            route = route.with(name, &at.map(|at| at.to_string()).unwrap_or_default());
        }
        if route.time("since").zip(route.time("until")).is_some_and(|(from, until)| until <= from) {
            return Err(Problem::invalid("until", "Enter a time after the first."));
        }
        Ok(Followup::default().go_to(route))
    })
}

pub fn page(live: Live<EventsData>) -> AnyView {
    let app = AppContext::current();
    let events = live.part(|data| data.events.clone());
    let everywhere = memo(move || app.param("view") == "all");
    let time = move |event: &AuditEvent| app.time(event.at.timestamp(), Detail::DayAndSecond);
    let table = Table {
        noun: "events",
        rows: events,
        id: |event| event.id.to_string(),
        columns: vec![
            Column::shown("Time", time).class("time"),
            Column::new("Event", |event: Memo<AuditEvent>| {
                let event = event.get_untracked();
                let by = view! { <p class="changes narrow-only">{format!("By {}", actor(&event))}</p> };
                any_view! { <div class="event">{mark(&event)} <div>{message(&event)} {changes(&event)} {by}</div></div> }
            })
            .class("prose"),
            Column::new("By", |event: Memo<AuditEvent>| {
                let event = event.get_untracked();
                any_view! { {actor(&event)} {small(event.source.into_any())} }
            })
            .optional(),
            Column::new("Kind", move |event: Memo<AuditEvent>| {
                let AuditEvent { kind, cluster, .. } = event.get_untracked();
                any_view! { {kind} <small hidden=move || !everywhere.get()>{cluster.map(|name| format!("in {name}"))}</small> }
            })
            .class("mono")
            .optional(),
        ],
    };
    let filter = |label, param: &'static str, choices: Vec<Choice>, dropped: &'static [&str]| {
        let choose = move |it: String| app.amend(|route| route.with(param, &it).without(dropped));
        let chosen = derived(move || app.param(param));
        select(label, memo(move || choices.clone()), chosen, Callback::new(choose))
    };
    let kinds = KINDS.into_iter().filter(|(.., needs)| app.may(*needs));
    let kinds = kinds.map(|(value, label, _)| Choice::new(value, label)).collect();
    let kind = filter("Kind", "kind", kinds, &["subject", "cursor"]);
    let (tenant, cluster) = (live.peek(|data| data.own_tenant.clone()), live.cluster());
    let clusters = tenant.is_none().then(|| {
        let choices = vec![Choice::new("", "This cluster"), Choice::new("all", "All clusters")];
        filter("Clusters", "view", choices, &["cursor"])
    });
    let summary = text(move || match &tenant {
        Some(tenant) => format!("Changes to the tenant {tenant} and its buckets"),
        None if everywhere.get() => {
            "Changes and incidents in all clusters and in Memdeck itself".to_owned()
        }
        None => format!("Changes and incidents in the cluster {cluster} and in Memdeck itself"),
    });
    let any_subject = move || app.route.get().without(&["subject", "bucket", "cursor"]).href();
    let no_subject = move || app.param("subject").is_empty() && app.param("bucket").is_empty();
    let download = move || app.route.get().with("cursor", "").download("/events.csv");
    let export = outer_link("Export CSV", derived(download));
    let times = memo(move || {
        let bound = |name: &str, word: &str| {
            let at = app.route.read().time(name)?;
            Some(format!("{word} {}", app.time(at, Detail::DayAndSecond)))
        };
        let bounds = [bound("since", "from"), bound("until", "until")];
        bounds.into_iter().flatten().collect::<Vec<String>>().join(" ")
    });
    let any_time = move || app.route.get().without(&["since", "until", "cursor"]).href();
    any_view! {
        {page_header("Events".into_any(), summary, vec![export])}
        <section class="card">
            <div class="toolbar">
                {search_box("Search events".to_owned(), "search")}
                {kind}
                {clusters}
                {Button::new("Time").opens(ViewBuckets, move || choose_times(app))}
                <a hidden=move || times.read().is_empty() href=any_time>
                    {dynamic(move || format!("Showing events {}. Show all", times.get()))}
                </a>
                <a hidden=no_subject href=any_subject>"Showing one subject. Show all"</a>
            </div>
            {table.plain()}
            {empty_note_if(derived(move || events.read().is_empty()), "No events match.")}
            {cursor_pager(live.part(|data| data.older.clone()))}
        </section>
    }
}

/// The few newest events, as a list.
pub fn recent(live: Live<Vec<AuditEvent>>) -> AnyView {
    let app = AppContext::current();
    let events = live.part(|data| data.to_vec());
    let entry = move |event: AuditEvent| {
        let at = event.at.timestamp();
        any_view! {
            <li class="event">
                {mark(&event)}
                <div>
                    {message(&event)}
                    <small title=move || app.time(at, Detail::DayAndSecond)>
                        {actor(&event)} " · " {dynamic(move || live.with(|data| format::ago(at, data.now)))}
                    </small>
                </div>
            </li>
        }
    };
    any_view! {
        <ol class="events">{each(events, |event| event.id.to_string(), entry)}</ol>
        {empty_note_if(derived(move || events.read().is_empty()), "Nothing has happened yet.")}
    }
}

/// A card with the newest events of one node, host or bucket.
pub fn about(live: Live<Vec<AuditEvent>>, kind: &str, subject: &str) -> AnyView {
    let all = routes::EVENTS.within(&live.cluster());
    let all = match kind {
        "bucket" => all.with("bucket", subject),
        _ => all.with("kind", kind).with("subject", subject),
    };
    card("Recent events", vec![more_link("All events", &all)], recent(live))
}
