//! Dialogs: forms, confirmations and secrets shown once, each described as a plain value.

use std::sync::Arc;

use futures::{FutureExt, future::LocalBoxFuture};

use super::field::{Field, FormValues};
use super::layout::Tone;
use crate::prelude::*;

/// The most rows that [`Dialog::rows`] grows to.
pub const MAX_ROWS: usize = 20;

/// Gives the heading and the fields of the row at an index.
pub type RowAt = fn(usize) -> (String, Vec<Field>);

type DialogTask<T> =
    Arc<dyn Fn(FormValues) -> LocalBoxFuture<'static, Result<T, Problem>> + Send + Sync>;

fn task<T>(run: impl AsyncFn(FormValues) -> Result<T, Problem> + Reactive) -> DialogTask<T> {
    let run = Arc::new(run);
    Arc::new(move |values| {
        let run = run.clone();
        async move { run(values).await }.boxed_local()
    })
}

/// The result of an action, in a sentence.
#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    pub tone: Tone,
    pub text: String,
}

/// What follows when a dialog's action succeeds.
#[derive(Default)]
pub struct Followup {
    pub(super) notice: Option<Notice>,
    pub(super) route: Option<Route>,
    pub(super) next: Option<Dialog>,
}

impl Followup {
    pub fn done(text: impl Into<String>) -> Self {
        Self { notice: Some(Notice { tone: Tone::Good, text: text.into() }), ..Self::default() }
    }

    /// A result that stays until it is dismissed.
    pub fn warning(text: String) -> Self {
        Self { notice: Some(Notice { tone: Tone::Warning, text }), ..Self::default() }
    }

    /// A change of routing, with a warning if some gateway has not heard of it.
    pub fn applied(text: String, applied: &Applied) -> Self {
        if applied.gateways_out_of_contact.is_empty() {
            return Self::done(text);
        }
        let gateways = applied.gateways_out_of_contact.join(", ");
        Self::warning(format!(
            "{text} It is not yet in force on gateways out of contact: {gateways}."
        ))
    }

    pub fn go_to(self, route: Route) -> Self {
        Self { route: Some(route), ..self }
    }

    pub fn then(self, dialog: Dialog) -> Self {
        Self { next: Some(dialog), ..self }
    }
}

/// What the server function behind [`Dialog::confirm`] answers.
pub trait Confirmed {
    fn followup(self, done: String) -> Result<Followup, Problem>;
}

impl Confirmed for Result<(), Problem> {
    fn followup(self, done: String) -> Result<Followup, Problem> {
        self.map(|()| Followup::done(done))
    }
}

impl Confirmed for Result<Applied, Problem> {
    fn followup(self, done: String) -> Result<Followup, Problem> {
        Ok(Followup::applied(done, &self?))
    }
}

/// A piece of a dialog's content.
#[derive(Clone)]
pub enum Block {
    Text(String),
    Callout(Tone, String),
    /// Why the action cannot follow the preview that has this.
    Obstacle(String),
    View(ViewFn),
    Figures(Vec<(&'static str, String)>),
    Code(&'static str, String),
    Field(Field),
    Fold(&'static str, bool, Vec<Field>),
    Checklist(&'static str, Vec<Field>),
    Row(String, Vec<Field>),
    Rows(&'static str, RowAt),
}

impl Block {
    pub(super) fn fields(&self) -> Vec<Field> {
        match self {
            Self::Field(field) => vec![field.clone()],
            Self::Fold(.., fields) | Self::Checklist(_, fields) | Self::Row(_, fields) => {
                fields.clone()
            }
            Self::Rows(_, row) => (0..MAX_ROWS).flat_map(|index| row(index).1).collect(),
            _ => Vec::new(),
        }
    }
}

/// When a dialog's preview is first wanted.
#[derive(Clone, Copy, PartialEq)]
pub enum PreviewWhen {
    /// Once the form is filled in.
    OnRequest,
    /// As the dialog opens, and after each change.
    AtOnce,
    /// Only if a field that it depends on is changed.
    IfChanged,
}

/// Shows what would happen. It must succeed before the dialog's action is offered.
#[derive(Clone)]
pub struct DialogPreview {
    pub(super) label: &'static str,
    pub(super) when: PreviewWhen,
    /// Whether a change in the field of this name makes it out of date.
    pub(super) depends_on: fn(&str) -> bool,
    pub(super) run: DialogTask<Vec<Block>>,
}

/// A dialog's content, top to bottom, and its action.
#[derive(Clone, Default)]
pub struct Dialog {
    pub(super) title: String,
    pub(super) blocks: Vec<Block>,
    pub(super) preview: Option<DialogPreview>,
    pub(super) action: Option<(&'static str, DialogTask<Followup>)>,
    pub(super) confirmation: Option<String>,
    pub(super) destructive: bool,
    pub(super) wide: bool,
    pub(super) dismissal: &'static str,
}

impl Dialog {
    pub fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), dismissal: "Cancel", ..Self::default() }
    }

    fn with(mut self, block: Block) -> Self {
        self.blocks.push(block);
        self
    }

    pub fn text(self, text: impl Into<String>) -> Self {
        self.with(Block::Text(text.into()))
    }

    pub fn warning(self, text: impl Into<String>) -> Self {
        self.with(Block::Callout(Tone::Warning, text.into()))
    }

    pub fn view(self, view: impl Into<ViewFn>) -> Self {
        self.with(Block::View(view.into()))
    }

    pub fn figures(self, figures: Vec<(&'static str, String)>) -> Self {
        self.with(Block::Figures(figures))
    }

    pub fn code(self, label: &'static str, code: impl Into<String>) -> Self {
        self.with(Block::Code(label, code.into()))
    }

    /// A secret that is shown this once.
    pub fn secret(self, label: &'static str, secret: &Secret) -> Self {
        self.text("Copy it now. Memdeck keeps only a hash, so it cannot be shown again.")
            .code(label, secret.expose())
    }

    pub fn field(self, field: Field) -> Self {
        self.with(Block::Field(field))
    }

    /// A field that shares its row with another.
    pub fn half(self, field: Field) -> Self {
        self.field(field.half())
    }

    /// Asks for the name of what is to be deleted. The action runs only if that was typed.
    pub fn confirm_name(self, name: &str) -> Self {
        let field = Field::text("name", "Name").hint(format!("Type {name} to confirm."));
        Self { confirmation: Some(name.to_owned()), destructive: true, ..self.field(field) }
    }

    /// Fields that most people leave alone, behind a heading.
    pub fn fold(self, heading: &'static str, open: bool, fields: Vec<Field>) -> Self {
        self.with(Block::Fold(heading, open, fields))
    }

    /// Flags under a heading. A long list scrolls.
    pub fn checklist(self, heading: &'static str, flags: Vec<Field>) -> Self {
        self.with(Block::Checklist(heading, flags))
    }

    /// Fields side by side, all about the one thing that `heading` names.
    pub fn row(self, heading: String, fields: Vec<Field>) -> Self {
        self.with(Block::Row(heading, fields))
    }

    /// A button that adds a row each time it is pressed.
    pub fn rows(self, button: &'static str, row: RowAt) -> Self {
        self.with(Block::Rows(button, row))
    }

    pub fn wide(self) -> Self {
        Self { wide: true, ..self }
    }

    /// `run` gives what to show above the action.
    pub fn preview(
        self,
        label: &'static str,
        when: PreviewWhen,
        depends_on: fn(&str) -> bool,
        run: impl AsyncFn(FormValues) -> Result<Vec<Block>, Problem> + Reactive,
    ) -> Self {
        Self { preview: Some(DialogPreview { label, when, depends_on, run: task(run) }), ..self }
    }

    pub fn action(
        self,
        label: &'static str,
        run: impl AsyncFn(FormValues) -> Result<Followup, Problem> + Reactive,
    ) -> Self {
        Self { action: Some((label, task(run))), ..self }
    }

    /// A destructive action that needs nothing from the form. `done` is its notice.
    pub fn confirm<F: Future<Output: Confirmed> + 'static>(
        self,
        label: &'static str,
        done: String,
        call: impl Fn() -> F + Reactive,
    ) -> Self {
        self.destructive().action(label, async move |_| call().await.followup(done.clone()))
    }

    /// Makes the action's button red.
    pub fn destructive(self) -> Self {
        Self { destructive: true, ..self }
    }

    /// What the button that closes it says, where "Cancel" could be taken for its action.
    pub fn dismissal(self, dismissal: &'static str) -> Self {
        Self { dismissal, ..self }
    }
}
