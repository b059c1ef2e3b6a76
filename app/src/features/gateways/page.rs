//! The table of gateways, and forgetting one.

use super::{actions, data::GatewaysData};
use crate::features::{access, alerts, prelude::*};

pub fn state(gateway: &Gateway) -> (Tone, &'static str) {
    match gateway {
        Gateway { stopped: true, .. } => (Tone::Neutral, "Stopped"),
        Gateway { in_contact: false, .. } => (Tone::Warning, "Out of contact"),
        Gateway { load: Some(GatewayLoad { draining: true, .. }), .. } => {
            (Tone::Neutral, "Draining")
        }
        Gateway { problems, .. } if !problems.is_empty() => (Tone::Warning, "In trouble"),
        Gateway { up_to_date: false, .. } => (Tone::Neutral, "Catching up"),
        _ => (Tone::Good, "Up to date"),
    }
}

fn ago(gateway: &Gateway, now: i64) -> String {
    format::ago(gateway.last_contact_at.timestamp(), now)
}

fn name(gateway: Memo<Gateway>) -> AnyView {
    let kind = move || match &*gateway.read() {
        Gateway { bucket: Some(bucket), .. } => format!("routing client of {bucket}"),
        Gateway { embedded: true, address, .. } => format!("{address} · built in"),
        Gateway { address, .. } => format!("{address} · standalone"),
    };
    let line = move |label: &'static str, read: fn(&GatewayLoad) -> &Option<String>| {
        let line =
            move || Some(format!("{label} {}", read(gateway.read().load.as_ref()?).as_ref()?));
        small_text(move || line().unwrap_or_default())
    };
    any_view! {
        <span class="subject">{dynamic(move || gateway.get().name)}</span>
        {small_text(kind)}
        {line("Health and metrics on", |load| &load.admin_address)}
        {line("Sockets in", |load| &load.socket_dir)}
    }
}

/// Its version, and below that how it gets the next.
fn snapshot(gateway: Memo<Gateway>) -> AnyView {
    let way = move || match *gateway.read() {
        Gateway { in_contact: false, .. } => String::new(),
        Gateway { bucket: Some(_), .. } => "of its bucket".to_owned(),
        Gateway { follows_by_deltas: true, .. } => "by deltas".to_owned(),
        _ => "sent whole".to_owned(),
    };
    vec![text(move || gateway.read().snapshot.to_string()), small_text(way)].into_any()
}

/// With its I/O back end below.
fn version(gateway: Memo<Gateway>) -> AnyView {
    let io = move || gateway.read().load.as_ref().and_then(|load| load.io.clone());
    let io = small_text(move || io().unwrap_or_default());
    vec![text(move || gateway.read().version.clone()), io].into_any()
}

/// Its use of the memory budget, and below that what it has refused or closed since it started.
fn buffers(gateway: Memo<Gateway>) -> AnyView {
    let memory = move || gateway.read().load.as_ref().and_then(|load| load.memory);
    let used = text(move || or_unknown(memory(), |it| format::bytes(it.used_bytes)));
    let budget = move || memory().map(|it| format!("of {}", format::bytes(it.budget_bytes)));
    let cost = move |what: &'static str, read: fn(&GatewayLoad) -> Option<u64>| {
        let count = move || gateway.read().load.as_ref().and_then(read).filter(|count| *count > 0);
        let line = move || count().map(|count| format!("{what}: {}", format::count(count)));
        small_text(move || line().unwrap_or_default())
    };
    vec![
        used,
        small_text(move || budget().unwrap_or_default()),
        cost("Values dropped", |load| Some(load.memory?.dropped_replies)),
        cost("Closed for memory", |load| Some(load.memory?.closed_connections)),
        cost("Closed as idle", |load| load.idle_closed),
    ]
    .into_any()
}

fn columns(live: Live<GatewaysData>) -> Vec<Column<Gateway>> {
    let load = |read: fn(&GatewayLoad) -> Option<u64>| {
        move |gateway: &Gateway| Some(read(gateway.load.as_ref()?)? as f64)
    };
    let latency = |micros: f64| format::microseconds(micros as u64);
    vec![
        Column::new("Name", name).by_text(|gateway| gateway.name.clone()),
        Column::new("State", |it: Memo<Gateway>| live_badge(move || it.with(state)))
            .by_text(|gateway| state(gateway).1.to_owned())
            .class("steady"),
        Column::new("Version", version).by_text(|gateway| gateway.version.clone()),
        Column::new("Snapshot", snapshot).by_number(|it| Some(it.snapshot as f64)).class("number"),
        Column::number("Connections", load(|load| Some(load.connections)), format::number),
        Column::number("Ops", load(|load| Some(load.ops)), format::rate),
        Column::number("Latency p50", load(|load| load.latency_p50_us), latency),
        Column::number("p99", load(|load| load.latency_p99_us), latency),
        Column::new("Buffers", buffers)
            .by_number(|gateway| Some(gateway.load.as_ref()?.memory?.used_bytes as f64))
            .class("number wide"),
        Column::shown("Last contact", move |it: &Gateway| live.with(|data| ago(it, data.now)))
            .by_number(|gateway| Some(gateway.last_contact_at.timestamp() as f64))
            .class("number"),
        Column::actions(Manage, move |gateway: Memo<Gateway>| {
            let forget = move || forget(gateway.get(), live.now());
            let button = Button::quiet("Forget").opens(Manage, forget);
            vec![invisible_if(move || gateway.read().in_contact, button)]
        }),
    ]
}

pub fn page(live: Live<GatewaysData>) -> AnyView {
    let app = AppContext::current();
    let rows = live.part(|data| data.gateways.clone());
    let table = Table { noun: "gateways", rows, id: |it| it.id.clone(), columns: columns(live) };
    let problems = live.part(|data| {
        let all =
            data.gateways.iter().flat_map(|it| it.problems.iter().map(|text| (&it.name, text)));
        all.map(|(name, text)| (Tone::Warning, format!("{name}: {text}"))).collect()
    });
    let command = derived(move || access::tokens::gateway_command(&app.url(), "TOKEN"));
    let words = "Run one beside your applications, or several behind a load balancer. It needs no database, and keeps serving, even across its own restart, while the control server is down. It appears here within a second.";
    let flag = |flag: &'static str| any_view! { <code>{flag}</code> };
    let flags = facts(vec![
        ("Health and metrics", flag("--admin-listen")),
        ("Unix sockets", flag("--socket-dir")),
        ("Upgrade under load", flag("--take-over")),
    ]);
    let guide = explained(words, Some(vec![code_block("Command", command), flags].into_any()));
    let token = Button::new("Create a gateway token").opens(Administer, move || {
        live.peek(|data| access::tokens::create(Role::Gateway, &data.tenant_names, data.now))
    });
    let summary =
        "Where applications connect. Every gateway serves every bucket, and a routing client one";
    let words = |it: &Gateway| {
        let bucket: &str = it.bucket.as_deref().unwrap_or_default();
        format!("{} {} {} {bucket}", it.name, it.address, it.version)
    };
    any_view! {
        {list_page("Gateways", summary, Vec::new(), table.browsable(words, ().into_any()))}
        {callouts(problems)}
        {alerts::silence_notices(live.map(|data| &data.silences))}
        {operation_status::held_up(live.map(|data| &data.operations[..]))}
        {card("Start a standalone gateway", vec![token], guide)}
    }
}

/// The gateways that a move waits for, each with the button that ends the wait.
pub fn out_of_contact(live: Live<Vec<Gateway>>) -> AnyView {
    let lost = live.part(|data| {
        let lost = data.iter().filter(|gateway| !gateway.in_contact && !gateway.stopped);
        lost.cloned().collect::<Vec<_>>()
    });
    let entry = move |gateway: Gateway| {
        let (name, at) = (gateway.name.clone(), gateway.last_contact_at.timestamp());
        let message = text(move || {
            let ago = live.with(|data| format::ago(at, data.now));
            format!("The gateway {name} last called {ago}. If it is gone for good, forget it.")
        });
        let forget = move || forget(gateway.clone(), live.now());
        callout(Tone::Neutral, message, Some(Button::new("Forget").opens(Manage, forget)))
    };
    each(lost, |gateway| gateway.id.clone(), entry)
}

fn forget(gateway: Gateway, now: i64) -> Dialog {
    let done = format!("Forgot the gateway {}.", gateway.name);
    Dialog::new(format!("Forget {}?", gateway.name))
        .text("It leaves the list of gateways, and moves of keys no longer wait for it. It comes back when it next calls.")
        .warning("Make sure that it has stopped. If it still runs, it keeps serving its last snapshot, and after a move its clients can read stale values.")
        .figures(vec![
            ("Last contact", ago(&gateway, now)),
            ("Its snapshot", gateway.snapshot.to_string()),
        ])
        .confirm("Forget gateway", done, move || actions::forget_gateway(gateway.id.clone()))
}
