//! What a bucket's clients may do, and how often they were refused.

use super::actions;
use crate::features::prelude::*;

fn mode_label(mode: BucketMode) -> &'static str {
    match mode {
        BucketMode::ReadWrite => "Read and write",
        BucketMode::ReadOnly => "Read-only",
        BucketMode::Suspended => "Suspended",
    }
}

/// Nothing for a bucket that serves every request, and whose keys stay where they are.
pub fn badges(bucket: Memo<Bucket>) -> AnyView {
    let labels = memo(move || {
        let bucket = bucket.read();
        let tone = if bucket.mode == BucketMode::Suspended { Tone::Warning } else { Tone::Neutral };
        let mode = (bucket.mode != BucketMode::ReadWrite).then(|| (tone, mode_label(bucket.mode)));
        let moving = bucket.operation_id.map(|_| "Moving keys");
        let keys = if bucket.adoption.is_some() { Some("Adopting") } else { moving };
        [mode, keys.map(|label| (Tone::Neutral, label))]
    });
    let entry = |(tone, label): (Tone, &'static str)| badge(tone, label);
    dynamic(move || labels.get().into_iter().flatten().map(entry).collect::<Vec<AnyView>>())
}

/// In larger units only where those say it exactly.
fn ttl(seconds: u64) -> String {
    let unit = if seconds < 86_400 { 60 } else { 3600 };
    if seconds.is_multiple_of(unit) { format::duration(seconds) } else { format!("{seconds} s") }
}

pub fn limits(bucket: Memo<Bucket>) -> AnyView {
    let limit = move |pick: fn(&Limits) -> Option<u32>, show: fn(u64) -> String| {
        text(move || pick(&bucket.read().limits).map_or("None".to_owned(), |it| show(it.into())))
    };
    let body = facts(vec![
        ("Mode", text(move || mode_label(bucket.read().mode).to_owned())),
        ("Ops a second", limit(|it| it.ops_per_second, format::count)),
        ("Connections", limit(|it| it.connections, format::count)),
        ("Largest value", limit(|it| it.value_bytes, format::bytes)),
        ("Default TTL", limit(|it| it.default_ttl_seconds, ttl)),
        ("Longest TTL", limit(|it| it.max_ttl_seconds, ttl)),
    ]);
    let operator = AppContext::current().may(Manage);
    let set = Button::new("Set limits").opens(ManageBuckets, move || edit(bucket.get(), operator));
    card("Limits", vec![set], body)
}

/// Counts by cause, over the range of the charts.
pub fn refusals(live: Live<ChartData>) -> AnyView {
    let count = |&cause: &Metric| {
        let total = move || live.with(|data| data.history.total(cause));
        (cause.label(), text(move || or_unknown(total(), format::count)))
    };
    let range = small(live.text(|data| match data.route.time("until") {
        Some(_) => "In the charts' time".to_owned(),
        None => format!("In the last {}", data.route.range()),
    }));
    card("Refusals", vec![range], facts(Metric::REFUSALS.iter().map(count).collect()))
}

/// Suspension and the limits on traffic hold a tenant in, so they are for an `operator` alone.
fn edit(bucket: Bucket, operator: bool) -> Dialog {
    let Bucket { name, limits: had, mode, .. } = bucket;
    let field = |name: &str, label: &str, limit: Option<u32>, hint: &str| {
        Field::number(name, label, limit.map(u64::from)).placeholder("None").hint(hint)
    };
    let mut dialog = Dialog::new(format!("The limits of {name}"));
    if operator || mode != BucketMode::Suspended {
        let modes = BucketMode::ALL.iter().filter(|it| operator || **it != BucketMode::Suspended);
        let modes = modes.map(|mode| Choice::new(mode.as_str(), mode_label(*mode))).collect();
        let hint = "Read-only refuses every write, and suspended every request. The keys stay.";
        dialog = dialog.field(Field::choice("mode", "Mode", modes).value(mode.as_str()).hint(hint));
    }
    dialog = match operator {
        true => dialog
            .half(field("limits.ops_per_second", "Ops a second", had.ops_per_second, "At each gateway."))
            .half(field("limits.connections", "Connections", had.connections, "At each gateway."))
            .field(field("limits.value_bytes", "Largest value in bytes", had.value_bytes, "A larger one is refused.")),
        false => dialog.text("An operator sets the limits on ops, connections and value size, and suspends or resumes a bucket."),
    };
    let (default, longest) = (had.default_ttl_seconds, had.max_ttl_seconds);
    let hints = ["For items stored without one.", "A longer one, or none, is cut to this."];
    dialog
        .field(field("limits.default_ttl_seconds", "Default TTL in seconds", default, hints[0]))
        .field(field("limits.max_ttl_seconds", "Longest TTL in seconds", longest, hints[1]))
        .action("Save", async move |values| {
            // None for a field that was left alone, or that the form does not have.
            let changed = |field: &str, most: u32| {
                let limit = values.optional_number(field)?.map(|it| in_range(field, it, 1..=most));
                Ok::<_, Problem>(values.if_changed(field, limit.transpose()?))
            };
            let limits = LimitChanges {
                ops_per_second: changed("limits.ops_per_second", MAX_LIMIT)?,
                connections: changed("limits.connections", MAX_LIMIT)?,
                value_bytes: changed("limits.value_bytes", MAX_LIMIT)?,
                default_ttl_seconds: changed("limits.default_ttl_seconds", MAX_TTL_SECONDS)?,
                max_ttl_seconds: changed("limits.max_ttl_seconds", MAX_TTL_SECONDS)?,
            };
            let chosen = values.optional("mode").map(|it| parse_field("mode", &it)).transpose()?;
            // Only what was changed here is sent, so that an old form undoes no one else's change.
            let (limit_changes, mode) = (Some(limits), chosen.filter(|it| *it != mode));
            let change = BucketChange { limit_changes, mode, ..BucketChange::default() };
            let saved = actions::change_bucket(name.clone(), change).await?;
            Ok(Followup::applied(format!("Saved the limits of {name}."), &saved.applied))
        })
}
