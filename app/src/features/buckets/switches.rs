//! The cards that turn a bucket's features on and off: notifications, and the coalescing of gets.

use super::actions;
use crate::features::prelude::*;

struct BucketSwitch {
    /// The start of a sentence that ends in "on" or "off".
    subject: &'static str,
    /// Those of the buttons that turn it on, and off.
    labels: [&'static str; 2],
    is_on: fn(&Bucket) -> bool,
    set: fn(&mut BucketChange, bool),
}

/// Its state, and the button that changes that.
fn tools(bucket: Memo<Bucket>, switch: BucketSwitch) -> Vec<AnyView> {
    let BucketSwitch { subject, labels, is_on, set } = switch;
    let on = memo(move || bucket.with(is_on));
    let button = move |label: &'static str, wanted: bool| {
        let button = Button::new(label).runs(ManageBuckets, move || {
            let (name, mut change) = (bucket.get().name, BucketChange::default());
            set(&mut change, wanted);
            async move {
                let saved = actions::change_bucket(name.clone(), change).await?;
                let text = format!("{subject} {} for {name}.", if wanted { "on" } else { "off" });
                Ok(Followup::applied(text, &saved.applied))
            }
        });
        hidden_if(move || on.get() == wanted, button)
    };
    let state = move || if on.get() { (Tone::Good, "On") } else { (Tone::Neutral, "Off") };
    vec![live_badge(state), button(labels[0], true), button(labels[1], false)]
}

pub fn notifications(bucket: Memo<Bucket>) -> AnyView {
    let switch = BucketSwitch {
        subject: "Notifications are",
        labels: ["Turn on", "Turn off"],
        is_on: |bucket| bucket.notifications,
        set: |change, on| change.notifications = Some(on),
    };
    let words = "Clients can follow this bucket's changes, which a local cache needs to stay in step. While they are off, writes pay nothing for them.";
    card("Notifications", tools(bucket, switch), explained(words, None))
}

pub fn coalescing(bucket: Memo<Bucket>, charts: Live<ChartData>) -> AnyView {
    let switch = BucketSwitch {
        subject: "Coalescing is",
        labels: ["Coalesce gets", "Stop coalescing"],
        is_on: |bucket| bucket.coalesce_gets,
        set: |change, on| change.coalesce_gets = Some(on),
    };
    let words = "Concurrent gets of one key can share a trip to its node, with no stale read. A get may then wait for the trip before its own.";
    let total = move |metric: Metric| {
        text(move || or_unknown(charts.with(|data| data.history.total(metric)), format::count))
    };
    let figures = facts(vec![
        ("Gets in the charts' time", total(Metric::Gets)),
        ("Coalesced", total(Metric::CoalescedGets)),
    ]);
    card("Hot keys", tools(bucket, switch), explained(words, Some(figures)))
}
