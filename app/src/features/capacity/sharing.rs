//! Memory sharing: turning it on and off, who has borrowed and lent what, and proposed quotas.

use memdeck_model::MB;
use memdeck_model::sharing::{
    BucketMemory, MemoryBreakdown, MemorySharing, ProposedQuota, QuotaProposal,
};

use super::{actions, data::CapacityData};
use crate::browser;
use crate::features::{cluster, memory, prelude::*};

const BUCKETS: [(&str, &str); 7] = [
    ("Bucket", "prose stacks"),
    ("Quota", "number"),
    ("Loan", "number"),
    ("In use", "wide"),
    ("Hit ratio", "number"),
    ("At its quota", "number"),
    ("Misses saved", "number"),
];
const PROPOSED: [(&str, &str); 5] = [
    ("Bucket", "prose"),
    ("Quota", "number"),
    ("Proposed", "number"),
    ("Hit ratio", "number optional"),
    ("Predicted", "number"),
];

/// A predicted hit ratio, over its distance from the present one.
pub fn predicted(ratio: Option<f64>, present: Option<f64>) -> Cell {
    let change = ratio.zip(present).map(|(ratio, present)| match (ratio - present) * 100.0 {
        points if points.abs() < 0.05 => "no change".to_owned(),
        points => format!("{points:+.1} points"),
    });
    Cell::Lines(or_unknown(ratio, format::percent), change.unwrap_or_default())
}

pub fn no_buckets() -> AnyView {
    empty_note("This cluster has no buckets.")
}

pub fn cluster_label(live: Live<CapacityData>) -> AnyView {
    small(format!("In the cluster {}", live.cluster()).into_any())
}

pub fn bucket_cell(name: &str, note: &str) -> Cell {
    Cell::named(name, Some(routes::bucket(name.to_owned()).with("view", "sizing").href()), note)
}

fn bucket_row(it: &BucketMemory) -> TextRow {
    let borrowed_mb: u64 = it.loan.borrowed_mb;
    let room: f64 = (it.quota_mb + borrowed_mb) as f64 * MB as f64;
    let if_borrowed = |figure: Option<f64>| figure.filter(|_| borrowed_mb > 0);
    TextRow::new(format!("{} {}", it.bucket, it.tenant))
        .cell(bucket_cell(&it.bucket, &it.tenant))
        .cell(format::megabytes(it.quota_mb))
        .cell(memory::loan(it.loan))
        .cell(Cell::Gauge(format::bytes(it.bytes), it.bytes as f64 / room))
        .cell(or_unknown(it.hit_ratio, format::percent))
        .cell(or_unknown(if_borrowed(it.hit_ratio_at_quota), format::percent))
        .cell(or_unknown(if_borrowed(it.misses_saved_per_second), format::rate))
}

pub fn view(live: Live<CapacityData>) -> AnyView {
    let is_on = live.part(|data| data.cluster.as_ref().is_some_and(|it| it.share_memory));
    let read = |read: fn(&MemorySharing) -> Option<String>| {
        live.text(move |data| or_unknown(data.sharing.as_ref().and_then(read), String::from))
    };
    let state = move || if is_on.get() { (Tone::Good, "On") } else { (Tone::Neutral, "Off") };
    let switch = |label| Button::new(label).opens(Manage, move || live.peek(switch));
    let tools = vec![
        cluster_label(live),
        live_badge(state),
        hidden_if(move || is_on.get(), switch("Turn on")),
        hidden_if(move || !is_on.get(), switch("Turn off")),
    ];
    let borrowers =
        read(|all| Some(all.items.iter().filter(|it| it.loan.borrowed_mb > 0).count().to_string()));
    let totals = figures(vec![
        ("Borrowers", borrowers),
        ("Borrowed", read(|it| Some(format::megabytes(it.borrowed_mb)))),
        ("Lent out of quotas", read(|it| Some(format::megabytes(it.lent_mb)))),
        ("Misses saved", read(|it| it.misses_saved_per_second.map(format::rate))),
    ]);
    let method = "A quota stays its bucket's guarantee. Sharing lends spare memory to the buckets that gain most from it, and takes it back when its owner needs it.";
    let body = any_view! {
        <p class="verdict">{read(|it| Some(it.summary.clone()))}</p>
        {hidden_if(move || !is_on.get(), totals)}
        {hidden_if(move || !is_on.get(), breakdown(live))}
        {footnote(method)}
    };
    let table = TextTable::new(live, "buckets", &BUCKETS, |data| {
        data.sharing.iter().flat_map(|it| &it.items).map(bucket_row).collect()
    });
    let estimates = "A borrower's hit ratio at its quota alone, and the misses that its loan saves, are estimated from its curve.";
    let buckets = vec![table.browsable(no_buckets()), footnote(estimates)].into_any();
    let buckets = card("Buckets", Vec::new(), buckets);
    vec![card("Memory sharing", tools, body), proposal(live), buckets].into_any()
}

/// Where the memory of the nodes is.
fn breakdown(live: Live<CapacityData>) -> AnyView {
    let part = |pick: fn(MemoryBreakdown) -> u64| {
        gauge(move || match live.with(|data| data.sharing.as_ref()?.memory) {
            Some(all) => (format::bytes(pick(all)), Some(pick(all) as f64 / all.total as f64)),
            None => (format::UNKNOWN.to_owned(), None),
        })
    };
    figures(vec![
        ("Buckets' items", part(|it| it.items)),
        ("Slab rounding", part(|it| it.rounding)),
        ("Other keys", part(|it| it.other)),
        ("Free", part(|it| it.free)),
    ])
}

fn switch(data: &Loaded<CapacityData>) -> Dialog {
    let name: String = data.cluster_name.to_owned();
    let turns_on: bool = !data.cluster.as_ref().is_some_and(|it| it.share_memory);
    let dialog = match turns_on {
        true => Dialog::new(format!("Share the memory of {name}?")).text(
            "Buckets can then hold more than their quotas, in memory that others leave unused. Each gets its own quota back when it needs it.",
        ),
        false => {
            let beyond = |it: &BucketMemory| it.bytes.saturating_sub(it.quota_mb.saturating_mul(MB));
            let sharing: Option<&MemorySharing> = data.sharing.as_ref();
            let beyond: Option<u64> = sharing.map(|all| all.items.iter().map(beyond).sum());
            let saved: Option<f64> = sharing.and_then(|it| it.misses_saved_per_second);
            Dialog::new(format!("Stop sharing the memory of {name}?"))
                .text("All loans are taken back. The next sweep evicts what buckets hold beyond their quotas.")
                .figures(vec![
                    ("To be evicted", or_unknown(beyond, format::bytes)),
                    ("More misses, estimated", or_unknown(saved, format::rate)),
                ])
                .destructive()
        }
    };
    dialog.action(if turns_on { "Turn on" } else { "Turn off" }, async move |_| {
        let change = ClusterChange { share_memory: Some(turns_on), ..ClusterChange::default() };
        let saved: Followup = cluster::actions::save(&name, change).await?;
        // The button that gets the focus back is about to go.
        request_animation_frame(browser::focus_surroundings);
        Ok(saved)
    })
}

fn proposed(data: &CapacityData) -> Option<&QuotaProposal> {
    data.sharing.as_ref()?.proposal.as_ref()
}

fn proposal(live: Live<CapacityData>) -> AnyView {
    let row = |it: &ProposedQuota| {
        TextRow::new(&it.bucket)
            .cell(bucket_cell(&it.bucket, ""))
            .cell(format::megabytes(it.from_mb))
            .cell(format::megabytes(it.to_mb))
            .cell(format::percent(it.hit_ratio))
            .cell(predicted(Some(it.predicted_hit_ratio), Some(it.hit_ratio)))
    };
    let table = TextTable::new(live, "proposed quotas", &PROPOSED, move |data| {
        proposed(data).iter().flat_map(|it| &it.items).map(row).collect()
    });
    let apply = Button::primary("Apply these quotas").runs(Manage, move || {
        let changes = live.peek(|data| proposed(data).map(QuotaProposal::changes));
        let (cluster, changes) = (live.cluster(), changes.unwrap_or_default());
        async move {
            let done = format!("Changed {}.", format::plural(changes.items.len(), "quota"));
            Ok(Followup::applied(done, &actions::set_quotas(cluster, changes).await?))
        }
    });
    let effect = "Estimated from each bucket's curve. A bucket that holds more than its new quota has the rest evicted by the next sweep.";
    let body = vec![table.plain(), footnote(effect)].into_any();
    let none = move || live.with(|data| proposed(data).is_none());
    hidden_if(none, card("Proposed quotas", vec![apply], body))
}
