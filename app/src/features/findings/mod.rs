//! What an operator should look at, each with its evidence and its next step.

use crate::features::prelude::*;

/// Where the next step is taken.
fn next_step(finding: &Finding) -> Option<(&'static str, Route)> {
    use FindingKind::*;
    let node = finding.node.map(routes::node);
    let bucket = finding.bucket.clone().map(routes::bucket);
    let host = |metric: &str| Some(routes::host(finding.host?).with("metric", metric));
    let (label, page, view) = match finding.kind {
        HotKey => ("See the bucket", bucket, ""),
        SkewedNode => ("See the top keys", node, "top"),
        EvictedByNodes => ("See the node", node, ""),
        YoungEvictions => ("See the slabs", node, "slabs"),
        ConnectionsNearLimit if node.is_none() => ("See the bucket", bucket, ""),
        ConnectionsNearLimit | ClockDrift | SettingsDiffer => ("See the node", node, ""),
        HostSwapping => ("See the host", host("swapping"), ""),
        HostOvercommitted => ("See the host", host("resident"), ""),
        HostLinkFull => ("See the host", host("network_out"), ""),
        NeverRead => ("See what it holds", bucket, "contents"),
        BucketTooLarge | BucketTooSmall => ("See the sizing", bucket, "sizing"),
    };
    let quota = finding.quota_mb.map(|quota| quota.to_string()).unwrap_or_default();
    Some((label, page?.with("view", view).with("quota", &quota)))
}

/// The severity is part of it, as an entry keeps the tone that it was first drawn with.
fn id(finding: &Finding) -> String {
    let node = finding.node.map(|node| node.to_string());
    let host = finding.host.map(|host| host.to_string());
    let parts = [&node, &host, &finding.bucket, &finding.key]
        .map(|part| part.as_deref().unwrap_or_default());
    format!("{} {} {}", finding.kind, finding.severity.as_str(), parts.join(" "))
}

fn list(findings: Memo<Vec<Finding>>) -> AnyView {
    let entry = move |finding: Memo<Finding>| {
        let tone = Tone::from(finding.read().severity);
        let next_step = move || finding.with(next_step);
        any_view! {
            <li class=tone.class()>
                {tone.icon()}
                <div>
                    <h3>{dynamic(move || finding.get().title)}</h3>
                    <p class="muted">{dynamic(move || finding.get().evidence)}</p>
                    <p>
                        {dynamic(move || finding.get().next_step + " ")}
                        <a href=move || next_step().map(|(_, route)| route.href())>
                            {dynamic(move || next_step().map(|(label, _)| label))}
                        </a>
                    </p>
                </div>
            </li>
        }
    };
    any_view! { <ul class="sentences">{each_live(findings, id, entry)}</ul> }
}

/// `advice` stands in for the list while it is empty.
pub fn in_card(live: Live<Vec<Finding>>, advice: &str) -> AnyView {
    let calm = empty_state(Icon::CHECK, "Nothing stands out", advice, None);
    scrolling(live.part(|all| all.to_vec()), ().into_any(), calm)
}

/// Those of now, or of the end of the page's period.
pub fn of_cluster(live: Live<Findings>, advice: &str) -> AnyView {
    let app = AppContext::current();
    let time = live.text(move |all| {
        let at = all.at.filter(|_| all.route.time("until").is_some());
        at.map(|at| format!("As of {}", app.time(at.timestamp(), Detail::DayAndMinute)))
            .unwrap_or_default()
    });
    let is_known = live.part(|all| all.at.is_some());
    let calm = empty_state(Icon::CHECK, "Nothing stands out", advice, None);
    let why = "No look for findings is on record for this time.";
    let unknown = empty_state(Icon::INFO, "Unknown", why, None);
    let nothing =
        vec![hidden_if(move || !is_known.get(), calm), hidden_if(move || is_known.get(), unknown)];
    scrolling(live.part(|all| all.items.clone()), small(time), nothing.into_any())
}

/// The list scrolls within its card, so that nothing moves when a finding comes or goes.
fn scrolling(findings: Memo<Vec<Finding>>, time: AnyView, nothing: AnyView) -> AnyView {
    let count = memo(move || findings.read().len());
    let body =
        group("findings", vec![list(findings), hidden_if(move || count.get() != 0, nothing)]);
    let count = view! { <small hidden=move || count.get() == 0>{dynamic(move || format::plural(count.get(), "finding"))}</small> };
    card("Findings", vec![time, count.into_any()], body)
}
