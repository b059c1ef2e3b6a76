//! The sampling of clients that go straight to a node: their hot keys, their families and its cost.

use memdeck_model::direct_sampling::{DirectSample, SamplingState};

use super::{actions, capture::key_row, data::NodeData};
use crate::browser;
use crate::features::{keys, misses::families, prelude::*};

fn sample(data: &NodeData) -> Option<&DirectSample> {
    data.sampling.as_ref()?.sample.as_ref()
}

pub fn view(live: Live<NodeData>, id: NodeId) -> AnyView {
    let app = AppContext::current();
    let state = move || live.with(|data| data.sampling.as_ref().map(|it| it.state));
    let is_on = memo(move || state().is_some_and(|state| state != SamplingState::Off));
    let badge = live_badge(move || match state() {
        Some(SamplingState::Starting) => (Tone::Neutral, "Starting"),
        Some(SamplingState::Sampling) => (Tone::Good, "On"),
        Some(SamplingState::Failing) => (Tone::Warning, "Failing"),
        Some(SamplingState::Off) | None => (Tone::Neutral, "Off"),
    });
    let switch = |label: &'static str, enabled: bool| {
        let button = Button::new(label).runs(Manage, move || async move {
            // This button is about to go.
            browser::focus_surroundings();
            actions::set_direct_sampling(id, enabled).await?;
            Ok(Followup::default())
        });
        hidden_if(move || is_on.get() == enabled, button)
    };
    let tools = vec![badge, switch("Turn on", true), switch("Turn off", false)];
    let status = live.text(move |data| {
        let problem = data.sampling.as_ref().and_then(|it| it.problem.as_ref());
        let problem: String = problem.map(|it| format!("{it} ")).unwrap_or_default();
        match sample(data) {
            Some(DirectSample { from, to, sampled_ops, .. }) => {
                let period: String = app.period(from.timestamp(), to.timestamp());
                format!("{problem}Estimated from {} ({period}).", format::counted(*sampled_ops, "request"))
            }
            _ if !problem.is_empty() => problem,
            _ if is_on.get() => "Waiting for the first sample.".to_owned(),
            _ => "Gateways cannot see the clients that go straight to this node. With sampling on, the node logs their keys to Memdeck for a part of the time, which costs it some CPU.".to_owned(),
        }
    });
    let read = |read: fn(&DirectSample) -> Option<String>| {
        live.text(move |data| or_unknown(sample(data).and_then(read), String::from))
    };
    let totals = figures(vec![
        ("Direct requests", read(|it| Some(format::rate(it.ops_per_second)))),
        ("Hit ratio", read(|it| it.hit_ratio.map(format::percent))),
        ("Time watched", read(|it| Some(format::percent(it.cost.watched_share)))),
        ("Log read", read(|it| Some(bytes_per_second(it.cost.bytes_per_second)))),
        ("CPU while watched", read(|it| it.cost.cpu_watched.map(format::percent))),
        ("CPU otherwise", read(|it| it.cost.cpu_unwatched.map(format::percent))),
    ]);
    let none = live.part(|data| sample(data).is_none());
    let if_sampled = |view: AnyView| hidden_if(move || none.get(), view);
    let body = any_view! {
        <p class="verdict">{status}</p>
        {if_sampled(vec![totals, footnote(read(|it| Some(it.cost.summary.clone())))].into_any())}
    };
    let hot_keys = TextTable::new(live, "hot keys", &keys::top::COLUMNS, move |data| {
        sample(data).iter().flat_map(|it| &it.hot_keys).map(|key| key_row(id, key)).collect()
    });
    let columns = &families::COLUMNS[..families::TRAFFIC_COLUMNS];
    let families = TextTable::new(live, "families", columns, |data| {
        sample(data).iter().flat_map(|it| &it.families).map(families::row).collect()
    });
    let nothing = "No direct client was seen in this sample.";
    vec![
        card("Sampling", tools, body),
        if_sampled(card("Families", Vec::new(), families.or_say(nothing))),
        if_sampled(card("Hot keys", Vec::new(), hot_keys.or_say(nothing))),
    ]
    .into_any()
}
