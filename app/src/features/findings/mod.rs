//! What an operator should look at, each with its evidence and its next step.

use crate::features::prelude::*;

/// Where the next step is taken.
fn next_step(finding: &Finding) -> Option<(&'static str, Route)> {
    use FindingKind::*;
    let node = finding.node.map(routes::node);
    let bucket = finding.bucket.clone().map(routes::bucket);
    let host = |metric: &str| Some(routes::host(finding.host?).with("metric", metric));
    let (label, page, view) = match finding.kind {
        HotKey | SkewedNode => ("See the top keys", node, "top"),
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
        let next_step = memo(move || finding.with(next_step));
        any_view! {
            <li class=tone.class()>
                {tone.icon()}
                <div>
                    <h3>{dynamic(move || finding.get().title)}</h3>
                    <p class="muted">{dynamic(move || finding.get().evidence)}</p>
                    <p>
                        {dynamic(move || finding.get().next_step + " ")}
                        <a href=move || next_step.get().map(|(_, route)| route.href())>
                            {dynamic(move || next_step.get().map(|(label, _)| label))}
                        </a>
                    </p>
                </div>
            </li>
        }
    };
    any_view! { <ul class="sentences">{each_live(findings, id, entry)}</ul> }
}

/// The list scrolls within its card, so that nothing moves when a finding comes or goes. `advice`
/// stands in for it while it is empty.
pub fn in_card(live: Live<Vec<Finding>>, advice: &str) -> AnyView {
    let findings = live.part(|all| all.to_vec());
    let count = memo(move || findings.read().len());
    let body = any_view! {
        <div class="findings">
            {list(findings)}
            <div hidden=move || count.get() != 0>{empty_state(Icon::CHECK, "Nothing stands out", advice, None)}</div>
        </div>
    };
    let count = view! { <small hidden=move || count.get() == 0>{dynamic(move || format::plural(count.get(), "finding"))}</small> };
    card("Findings", vec![count.into_any()], body)
}
