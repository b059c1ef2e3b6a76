//! Silences: their list, the notice on the page of what they cover, and lifting one.

use leptos::prelude::*;
use memdeck_model::{alerts::Silence, people::Permission::Manage};

use super::subject_href;
use crate::{
    actions, browser, format,
    live::{Data, Live},
    ui::{Button, Cell, Outcome, Row, Sheet, Tone, callout, card, text},
};

const COLUMNS: [(&str, &str); 3] =
    [("Silenced", "prose"), ("Ends in", "steady"), ("By", "wide wraps")];

fn left(silence: &Silence, now: i64) -> String {
    format::duration((silence.until.timestamp() - now).max(0).unsigned_abs())
}

fn row(silence: &Silence, now: i64) -> Row {
    let Silence { id, rule, subject_kind, subject, subject_name, silenced_by, .. } = silence;
    let title = format!("“{rule}” for the {subject_kind} {subject_name}");
    let cells = vec![
        Cell::named(&title, subject_href(*subject_kind, subject), ""),
        left(silence, now).into(),
        format::or_unknown(silenced_by.clone(), String::from).into(),
    ];
    Row::new(id, cells)
}

fn lift(button: Button, id: i64) -> AnyView {
    button.runs(Manage, move || async move {
        browser::focus_surroundings();
        actions::lift_silence(id).await??;
        Ok(Outcome::done("Lifted the silence."))
    })
}

pub fn list(live: Live) -> AnyView {
    let rows = |data: &Data| data.silences.iter().map(|it| row(it, data.now)).collect();
    let sheet = Sheet::new(live, "silences", &COLUMNS, rows)
        .actions(Manage, |id| vec![lift(Button::quiet("Lift"), id)]);
    card("Silences", Vec::new(), sheet.or_say("Nothing is silenced."))
}

/// A notice for each silence on what the page is about.
pub fn notices(live: Live) -> AnyView {
    let ids = live.part(|data| data.silences.iter().map(|it| it.id).collect::<Vec<i64>>());
    let notice = move |id: i64| {
        let sentence = move |data: &Data| {
            let silence = data.silences.iter().find(|it| it.id == id)?;
            let Silence { rule, subject_kind, subject_name, .. } = silence;
            Some(format!(
                "“{rule}” is silenced for the {subject_kind} {subject_name}. Nobody is told of it for another {}.",
                left(silence, data.now)
            ))
        };
        let message = text(move || live.with(sentence).unwrap_or_default());
        callout(Tone::Neutral, message, Some(lift(Button::new("Lift the silence"), id)))
    };
    (move || ids.get().into_iter().map(notice).collect::<Vec<_>>()).into_any()
}
