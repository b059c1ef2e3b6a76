//! A bucket's tab of misses: its hit ratio, their causes, its families and their patterns.

use memdeck_model::misses::{CauseShare, MAX_FAMILY_PATTERNS, MissCauses};

use super::{actions, data::MissesData, families};
use crate::features::prelude::*;

const CAUSES: [(&str, &str); 2] = [("Cause", "dense"), ("Share", "share")];

pub fn view(live: Live<MissesData>, history: Live<ChartData>, bucket: String) -> AnyView {
    let chart = card("Hit ratio", Vec::new(), charts::hit_ratio(history));
    any_view! {
        {charts::range_picker(history)}
        {group("columns", vec![chart, causes(live)])}
        {family_card(live, bucket)}
    }
}

fn causes(live: Live<MissesData>) -> AnyView {
    let app = AppContext::current();
    let row = |&CauseShare { cause, share }: &CauseShare| {
        TextRow::new(cause).cell(cause.label()).cell(Cell::Gauge(format::percent(share), share))
    };
    let table = TextTable::new(live, "causes of misses", &CAUSES, move |data| {
        data.causes.iter().flat_map(|causes| &causes.items).map(row).collect()
    });
    let basis = live.text(move |data| {
        let Some(MissCauses { gets, misses, from, to, .. }) = &data.causes else {
            return String::new();
        };
        let period: String = app.period(from.timestamp(), to.timestamp());
        let (misses, gets) = (format::count(*misses), format::counted(*gets, "get"));
        format!(
            "{period}: {misses} of {gets} missed. Shares are estimated from a sample of the keys."
        )
    });
    let body = vec![table.or_say("No miss is on record for this time."), footnote(basis)];
    card("Causes of misses", Vec::new(), body.into_any())
}

fn family_card(live: Live<MissesData>, bucket: String) -> AnyView {
    let table = TextTable::new(live, "families", &families::COLUMNS, |data| {
        data.families.iter().flat_map(|all| &all.items).map(families::row).collect()
    });
    let basis = live.text(|data| {
        let memory: String = match data.families.as_ref().and_then(|all| all.swept_at) {
            Some(at) => {
                let ago: String = format::ago(at.timestamp(), data.now);
                format!("Memory, and what of it was not read since it was stored, are of the last sweep, {ago}.")
            }
            None => "No sweep has measured their memory yet.".to_owned(),
        };
        format!("All figures are estimated from samples. Traffic is of the time shown. {memory}")
    });
    let edit = Button::new("Edit patterns")
        .opens(ManageBuckets, move || live.peek(|data| edit(bucket.clone(), &data.patterns)));
    let nothing =
        "Keys of one shape, such as user:*:profile, show here once a gateway has served them.";
    card("Families", vec![edit], vec![table.or_say(nothing), footnote(basis)].into_any())
}

fn edit(bucket: String, patterns: &[String]) -> Dialog {
    let hint = format!(
        "One on each line, up to {MAX_FAMILY_PATTERNS}. * stands for any text, and the first that matches wins."
    );
    let field = Field::lines("patterns", "Patterns").value(patterns.join("\n"));
    Dialog::new(format!("The families of {bucket}"))
        .text("Keys that match no pattern are grouped by their shape. A pattern that merges families applies to the past too, and one that splits a family from now on.")
        .field(field.placeholder("v2:product:*").hint(hint))
        .action("Save", async move |values| {
            let patterns = values.text("patterns").lines().map(str::to_owned).collect();
            actions::set_family_patterns(bucket.clone(), patterns).await?;
            Ok(Followup::done(format!("Saved the patterns of {bucket}.")))
        })
}
