//! Silences: their list, the notice on the page of what they cover, and lifting one.

use super::{actions, labels::subject_href};
use crate::{browser, features::prelude::*};

const COLUMNS: [(&str, &str); 3] =
    [("Silenced", "prose"), ("Ends in", "steady"), ("By", "wide wraps")];

fn left(silence: &Silence, now: i64) -> String {
    format::duration((silence.until.timestamp() - now).max(0).unsigned_abs())
}

fn row(silence: &Silence, now: i64) -> TextRow {
    let Silence { id, rule, subject_kind, subject, subject_name, silenced_by, .. } = silence;
    let title = format!("“{rule}” for the {subject_kind} {subject_name}");
    TextRow::new(id)
        .cell(Cell::named(&title, subject_href(*subject_kind, subject), ""))
        .cell(left(silence, now))
        .cell(or_unknown(silenced_by.clone(), String::from))
}

fn lift(button: Button, id: i64) -> AnyView {
    button.runs(Manage, move || async move {
        browser::focus_surroundings();
        actions::lift_silence(id).await?;
        Ok(Followup::done("Lifted the silence."))
    })
}

pub fn list(live: Live<Vec<Silence>>) -> AnyView {
    let table = TextTable::list(live, "silences", &COLUMNS, row)
        .actions(Manage, |id| vec![lift(Button::quiet("Lift"), id)]);
    card("Silences", Vec::new(), table.or_say("Nothing is silenced."))
}

/// A notice for each silence on what the page is about.
pub fn notices(live: Live<Vec<Silence>>) -> AnyView {
    let ids = live.part(|data| data.iter().map(|it| it.id).collect::<Vec<i64>>());
    let notice = move |id: i64| {
        let sentence = move |data: &Loaded<Vec<Silence>>| {
            let silence = data.iter().find(|it| it.id == id)?;
            let Silence { rule, subject_kind, subject_name, .. } = silence;
            Some(format!(
                "“{rule}” is silenced for the {subject_kind} {subject_name}. Nobody is told of it for another {}.",
                left(silence, data.now)
            ))
        };
        let message = text(move || live.with(sentence).unwrap_or_default());
        callout(Tone::Neutral, message, Some(lift(Button::new("Lift the silence"), id)))
    };
    dynamic(move || ids.get().into_iter().map(notice).collect::<Vec<_>>())
}
