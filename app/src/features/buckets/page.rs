//! A bucket's page: its charts, how to connect to it, and its settings.

use super::data::{BucketData, copies, fill};
use super::{
    adoption, cached, connect::connect, contents::contents, dialogs, form, limits, moves,
    sizing::sizing, switches,
};
use crate::features::{alerts, events, keys, memory, misses, prelude::*};

pub fn page(live: Live<BucketData>) -> AnyView {
    let bucket = live.part(|data| data.bucket.clone());
    let (form, tab) = (live.map(|data| &data.form), live.map(|data| &data.tab));
    let name = bucket.get_untracked().name;
    let summary = text(move || {
        let Bucket { tenant, cluster, .. } = bucket.get();
        format!("A bucket of the tenant {tenant}, in the cluster {cluster}")
    });
    // A tenant could otherwise end a suspension by creating the bucket again.
    let operator = AppContext::current().may(Manage);
    let kept = move || !operator && bucket.read().mode == BucketMode::Suspended;
    let delete = Button::new("Delete").opens_on(ManageBuckets, bucket, dialogs::delete);
    let title = any_view! { <span>{name.clone()}</span> {limits::badges(bucket)} };
    let app = AppContext::current();
    let snippets = move || app.href_with("view", "") + "#connect";
    let actions = vec![
        any_view! { <a class="button primary" href=snippets rel="external">"Connect"</a> },
        Button::new("Edit")
            .opens(ManageBuckets, move || form.peek(|data| dialogs::edit(bucket, data))),
        Button::new("Rotate secret").opens_on(ManageBuckets, bucket, dialogs::rotate),
        Button::new("Flush").opens_on(ManageBuckets, bucket, dialogs::flush),
        any_view! { <div class="contents" hidden=kept>{delete}</div> },
    ];
    let views = vec![
        ("", "Summary"),
        ("misses", "Misses"),
        ("top", "Top keys"),
        ("sizing", "Sizing"),
        ("contents", "Contents"),
        ("keys", "Keys"),
        ("names", "Cached names"),
    ];
    let is_on_old_servers = memo(move || bucket.read().is_on_old_servers());
    let on_own_nodes = move |view: AnyView| {
        let advice = "They can be counted and browsed here once the bucket has taken over.";
        let elsewhere = empty_state(Icon::BUCKET, "Its keys are on the old servers", advice, None);
        any_view! {
            <div class="stack" hidden=is_on_old_servers>{view}</div>
            {hidden_if(move || !is_on_old_servers.get(), untitled_card(elsewhere))}
        }
    };
    let content = move |view: &str| match view {
        "misses" => {
            misses::view(tab.map(|tab| &tab.misses), tab.map(|tab| &tab.charts), name.clone())
        }
        "top" => keys::top::view(tab.map(|tab| &tab.top_keys)),
        "sizing" => sizing(tab, bucket),
        "contents" => on_own_nodes(contents(tab)),
        "names" => cached::names(tab),
        "keys" => {
            on_own_nodes(keys::browser(tab.map(|tab| &tab.keys), KeySpace::Bucket(name.clone())))
        }
        _ => summary_view(live, bucket, &name),
    };
    any_view! {
        {page_header(title, summary, actions)}
        {adoption::adoption(live, bucket)}
        {moves::operation(live)}
        {grace(live, bucket)}
        {alerts::silence_notices(live.map(|data| &data.silences))}
        {tabs(live.route(), views, Box::new(content))}
    }
}

fn summary_view(live: Live<BucketData>, bucket: Memo<Bucket>, name: &str) -> AnyView {
    let (history, events) = (live.map(|data| &data.tab.charts), live.map(|data| &data.tab.events));
    let data = live.map(|data| &data.form);
    let copy = Button::new("Copy into a new bucket")
        .opens(ManageBuckets, move || data.peek(|data| form::copy(bucket.get(), data)));
    let copy = hidden_if(move || bucket.read().adoption.is_some(), copy);
    let wide = vec![
        connect(live, bucket),
        limits::refusals(history),
        events::about(events, "bucket", name),
    ];
    let narrow = vec![
        card("Memory", Vec::new(), usage_facts(bucket)),
        limits::limits(bucket),
        switches::notifications(bucket),
        switches::coalescing(bucket, history),
        card("Settings", vec![copy], settings(bucket)),
    ];
    any_view! { {charts::explorer(history)} {two_stacks(wide, narrow)} }
}

fn grace(live: Live<BucketData>, bucket: Memo<Bucket>) -> AnyView {
    let left = move || {
        let until = bucket.read().old_secret_expires_at?;
        u64::try_from(until.timestamp() - live.with(|data| data.now)).ok()
    };
    let time = move || format::duration(left().unwrap_or(0));
    let message = text(move || format!("The old secret still logs in for {}.", time()));
    let end =
        Button::new("End the grace period").opens_on(ManageBuckets, bucket, dialogs::end_grace);
    hidden_if(move || left().is_none(), callout(Tone::Neutral, message, Some(end)))
}

fn usage_facts(bucket: Memo<Bucket>) -> AnyView {
    let items =
        |bucket: &Bucket| match bucket.adoption.as_ref().filter(|_| bucket.is_on_old_servers()) {
            Some(adoption) => adoption::found(adoption),
            None => format::count(bucket.usage.items),
        };
    facts(vec![
        ("In use", gauge(move || bucket.with(fill))),
        ("Loan", text(move || memory::loan(bucket.read().loan))),
        ("Items", text(move || bucket.with(items))),
        ("Evicted for its quota", text(move || format::count(bucket.read().usage.evictions))),
        ("Evicted by full nodes", text(move || format::count(bucket.read().usage.node_evictions))),
    ])
}

fn settings(bucket: Memo<Bucket>) -> AnyView {
    let installation = AppContext::current().installation.get_value();
    let shared_port = installation.gateway_address(installation.gateway.port());
    let own_port = move || bucket.read().port.map(|port| installation.gateway_address(port));
    let fact = move |read: fn(&Bucket) -> String| text(move || bucket.with(read));
    let open_to = fact(|bucket| match (bucket.port, &bucket.networks[..]) {
        (None, _) => format::UNKNOWN.to_owned(),
        (_, []) => "Any network".to_owned(),
        (_, networks) => networks.join(", "),
    });
    facts(vec![
        ("Quota", fact(|it| format::megabytes(it.quota_mb))),
        ("Copies", fact(|it| copies(it.copies))),
        ("Tenant", fact(|it| it.tenant.clone())),
        ("Application", fact(|it| it.application.clone())),
        ("Deletion", fact(|it| if it.protected { "Protected" } else { "Allowed" }.to_owned())),
        ("Shared port", shared_port.into_any()),
        ("Login there", fact(|it| if it.anonymous { "Optional" } else { "Required" }.to_owned())),
        ("Own port", text(move || own_port().unwrap_or("None".to_owned()))),
        ("Open to", open_to),
    ])
}
