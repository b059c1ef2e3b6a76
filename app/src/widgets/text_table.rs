//! Tables whose rows are plain text, in the order given.
//!
//! They all share one [`Table`] type, which keeps the bundle small.

use super::layout::{Tone, badge, empty_note, gauge};
use super::sentence::sentence;
use super::table::{Column, Table};
use crate::live::{Live, Loaded};
use crate::prelude::*;

/// What a cell shows. A `note` is a small line below it, unless it is empty.
#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    Text(String),
    /// Text, and its note.
    Lines(String, String),
    Named {
        name: String,
        href: Option<String>,
        note: String,
    },
    State {
        tone: Tone,
        label: &'static str,
        note: String,
    },
    /// A figure, over a bar for its share.
    Gauge(String, f64),
    /// A cell over an explanation's sentence about the Unix time `at`, and a link to the rest of it.
    Explained {
        cell: Box<Cell>,
        words: String,
        at: i64,
        href: Option<String>,
    },
}

impl From<String> for Cell {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl Cell {
    pub fn named(name: &str, href: Option<String>, note: impl Into<String>) -> Self {
        Self::Named { name: name.to_owned(), href, note: note.into() }
    }

    pub fn state(tone: Tone, label: &'static str, note: impl Into<String>) -> Self {
        Self::State { tone, label, note: note.into() }
    }

    fn view(self) -> AnyView {
        let small = |note: String| view! { <small hidden=note.is_empty()>{note.clone()}</small> };
        let above = |top: AnyView, note: String| any_view! { <div>{top} {small(note)}</div> };
        match self {
            Self::Text(text) => text.into_any(),
            Self::Lines(text, note) => above(text.into_any(), note),
            Self::Named { name, href, note } => {
                any_view! { <a class="subject" href=href>{name}</a> {small(note)} }
            }
            Self::State { tone, label, note } => above(badge(tone, label), note),
            Self::Gauge(figure, share) => gauge(move || (figure.clone(), Some(share))),
            Self::Explained { cell, words, at, href } => {
                let link = href.map(|href| any_view! { <a href=href>"See the explanation"</a> });
                any_view! { {cell.view()} <p class="why">{sentence(words + " ", at)} {link}</p> }
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct TextRow {
    /// Tells it from all others, for as long as it exists.
    id: String,
    cells: Vec<Cell>,
}

impl TextRow {
    pub fn new(id: impl ToString) -> Self {
        Self { id: id.to_string(), cells: Vec::new() }
    }

    pub fn cell(mut self, cell: impl Into<Cell>) -> Self {
        self.cells.push(cell.into());
        self
    }
}

/// Titles, each with its class.
type TextColumns = [(&'static str, &'static str)];

pub struct TextTable(Table<TextRow>);

impl TextTable {
    pub fn new<T: ?Sized>(
        live: Live<T>,
        noun: &'static str,
        columns: &TextColumns,
        rows: impl Fn(&Loaded<T>) -> Vec<TextRow> + Reactive,
    ) -> Self {
        Self::of(noun, columns, live.part(rows))
    }

    /// A row for each item of `list`. `row` is also given the server's clock.
    pub fn list<T>(
        list: Live<Vec<T>>,
        noun: &'static str,
        columns: &TextColumns,
        row: fn(&T, i64) -> TextRow,
    ) -> Self {
        Self::new(list, noun, columns, move |all| all.iter().map(|it| row(it, all.now)).collect())
    }

    /// Rows that never change.
    pub fn fixed(noun: &'static str, columns: &TextColumns, rows: Vec<TextRow>) -> Self {
        Self::of(noun, columns, memo(move || rows.clone()))
    }

    fn of(noun: &'static str, columns: &TextColumns, rows: Memo<Vec<TextRow>>) -> Self {
        let column = |(index, &(title, class)): (usize, &(&'static str, &'static str))| {
            let cell = move |row: Memo<TextRow>| {
                let cell = memo(move || row.read().cells.get(index).cloned());
                dynamic(move || cell.get().map(Cell::view))
            };
            Column::new(title, cell).class(class)
        };
        let columns = columns.iter().enumerate().map(column).collect();
        Self(Table { noun, rows, id: |row| row.id.clone(), columns })
    }

    /// Buttons at the end of each row, whose id must then be a number.
    pub fn actions(
        mut self,
        needs: Permission,
        buttons: impl Fn(i64) -> Vec<AnyView> + Reactive,
    ) -> Self {
        let buttons = move |row: &TextRow| row.id.parse().map(&buttons).unwrap_or_default();
        self.0.columns.push(Column::actions(needs, move |row| buttons(&row.get_untracked())));
        self
    }

    /// With pages, and a filter on the rows' ids. `empty` stands in for it while it has no rows.
    pub fn browsable(self, empty: AnyView) -> AnyView {
        self.0.browsable(|row| row.id.clone(), empty)
    }

    pub fn plain(self) -> AnyView {
        self.0.plain()
    }

    /// `nothing` stands in for the table while it has no rows.
    pub fn or_else(self, nothing: AnyView) -> AnyView {
        let rows = self.0.rows;
        let none = memo(move || rows.read().is_empty());
        any_view! { <div hidden=none>{self.0.plain()}</div> <div hidden=move || !none.get()>{nothing}</div> }
    }

    pub fn or_say(self, nothing: &'static str) -> AnyView {
        self.or_else(empty_note(nothing))
    }
}
