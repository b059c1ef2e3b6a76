//! Dialogs: forms, confirmations and secrets shown once, each described as a plain value.

use std::sync::Arc;

use futures::{FutureExt, future::LocalBoxFuture};
use leptos::{ev, html::Form, prelude::*, task::spawn_local};
use memdeck_model::{gateways::Applied, names::Secret, problem::Problem};
use web_sys::{FormData, HtmlDialogElement};

use super::{Button, Field, Icon, Tone, Values, callout, code_block, facts, problem_banner};
use crate::{
    browser,
    console::{Console, Notice},
    place::Place,
};

/// Labelled figures.
pub type Figures = Vec<(&'static str, String)>;

type Task<T> = Arc<dyn Fn(Values) -> LocalBoxFuture<'static, Result<T, Problem>> + Send + Sync>;

fn task<T>(run: impl AsyncFn(Values) -> Result<T, Problem> + Send + Sync + 'static) -> Task<T> {
    let run = Arc::new(run);
    Arc::new(move |values| {
        let run = run.clone();
        async move { run(values).await }.boxed_local()
    })
}

/// What follows when a dialog's action succeeds.
#[derive(Default)]
pub struct Outcome {
    notice: Option<Notice>,
    place: Option<Place>,
    next: Option<Dialog>,
}

impl Outcome {
    pub fn done(text: impl Into<String>) -> Self {
        Self { notice: Some(Notice { tone: Tone::Good, text: text.into() }), ..Self::default() }
    }

    /// A change of routing, with a warning if some gateway has not heard of it.
    pub fn applied(text: String, applied: &Applied) -> Self {
        if applied.gateways_out_of_contact.is_empty() {
            return Self::done(text);
        }
        let gateways = applied.gateways_out_of_contact.join(", ");
        let text = format!("{text} It is not yet in force on gateways out of contact: {gateways}.");
        Self { notice: Some(Notice { tone: Tone::Warning, text }), ..Self::default() }
    }

    pub fn go_to(self, place: impl Into<Place>) -> Self {
        Self { place: Some(place.into()), ..self }
    }

    pub fn then(self, dialog: Dialog) -> Self {
        Self { next: Some(dialog), ..self }
    }
}

#[derive(Clone)]
enum Block {
    Text(String),
    Warning(String),
    Figures(Figures),
    Code(&'static str, String),
    Field(Field),
    Fold(&'static str, bool, Vec<Field>),
}

/// A look at what would happen, which must succeed before the dialog's action is offered.
#[derive(Clone)]
struct Preview {
    label: &'static str,
    /// The fields whose change makes the look out of date.
    depends_on: &'static [&'static str],
    run: Task<(String, Figures)>,
}

/// A dialog's content, top to bottom, and its action.
#[derive(Clone)]
pub struct Dialog {
    title: String,
    blocks: Vec<Block>,
    preview: Option<Preview>,
    action: Option<(&'static str, Task<Outcome>)>,
    destructive: bool,
}

impl Dialog {
    pub fn new(title: impl Into<String>) -> Self {
        Self {
            title: title.into(),
            blocks: Vec::new(),
            preview: None,
            action: None,
            destructive: false,
        }
    }

    fn with(mut self, block: Block) -> Self {
        self.blocks.push(block);
        self
    }

    pub fn text(self, text: impl Into<String>) -> Self {
        self.with(Block::Text(text.into()))
    }

    pub fn warning(self, text: impl Into<String>) -> Self {
        self.with(Block::Warning(text.into()))
    }

    pub fn figures(self, figures: Figures) -> Self {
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

    /// Fields that most people leave alone, behind a heading.
    pub fn fold(self, heading: &'static str, open: bool, fields: Vec<Field>) -> Self {
        self.with(Block::Fold(heading, open, fields))
    }

    /// `run` gives a sentence and the figures to show above the action.
    pub fn preview(
        self,
        label: &'static str,
        depends_on: &'static [&'static str],
        run: impl AsyncFn(Values) -> Result<(String, Figures), Problem> + Send + Sync + 'static,
    ) -> Self {
        Self { preview: Some(Preview { label, depends_on, run: task(run) }), ..self }
    }

    pub fn action(
        self,
        label: &'static str,
        run: impl AsyncFn(Values) -> Result<Outcome, Problem> + Send + Sync + 'static,
    ) -> Self {
        Self { action: Some((label, task(run))), ..self }
    }

    /// Makes the action's button red, and starts the focus away from it.
    pub fn destructive(self) -> Self {
        Self { destructive: true, ..self }
    }

    fn field_names(&self) -> Vec<&'static str> {
        let fields = self.blocks.iter().flat_map(|block| match block {
            Block::Field(field) => std::slice::from_ref(field),
            Block::Fold(.., fields) => fields,
            _ => &[],
        });
        fields.map(|field| field.name).collect()
    }
}

/// The one `<dialog>` element, which shows whatever the console has open.
pub fn dialog_host(console: Console) -> AnyView {
    let closed = move |event: ev::Event| {
        // The event comes late, and by then another dialog may have opened.
        if !event_target::<HtmlDialogElement>(&event).open() {
            console.dialog.set(None);
        }
    };
    view! {
        <dialog aria-labelledby="dialog-title" on:close=closed>
            <For
                each=move || console.dialog.get()
                key=|(serial, _)| *serial
                children=move |(_, dialog)| content(dialog, console)
            />
        </dialog>
    }
    .into_any()
}

/// Where an open dialog stands.
#[derive(Clone, Copy)]
struct Progress {
    busy: RwSignal<bool>,
    problem: RwSignal<Option<Problem>>,
    previewed: RwSignal<Option<(String, Figures)>>,
}

impl Progress {
    async fn send(self, dialog: Dialog, values: Values, console: Console) {
        let result = match (dialog.preview, dialog.action) {
            (Some(preview), _) if self.previewed.read_untracked().is_none() => {
                (preview.run)(values).await.map(|found| _ = self.previewed.try_set(Some(found)))
            }
            (_, Some((_, run))) => match run(values).await {
                Ok(outcome) => return self.finish(outcome, console),
                Err(problem) => Err(problem),
            },
            (_, None) => return console.close_dialog(),
        };
        self.busy.try_set(false);
        let Err(problem) = result else { return };
        if self.busy.is_disposed() {
            // The dialog was closed while it waited, but the refusal must still be seen.
            return console.announce(Notice { tone: Tone::Error, text: problem.message });
        }
        if let Some(field) = &problem.field {
            browser::focus(&format!("#field-{field}"));
        }
        self.problem.set(Some(problem));
    }

    fn finish(self, outcome: Outcome, console: Console) {
        match outcome.next {
            Some(next) => console.open(next),
            None if self.busy.is_disposed() => {}
            None => console.close_dialog(),
        }
        if let Some(notice) = outcome.notice {
            console.announce(notice);
        }
        if let Some(place) = outcome.place {
            console.go(&place);
        }
    }
}

fn content(dialog: Dialog, console: Console) -> AnyView {
    let progress = Progress {
        busy: RwSignal::new(false),
        problem: RwSignal::new(None),
        previewed: RwSignal::new(None),
    };
    let Progress { busy, problem, previewed } = progress;
    Effect::new(|| {
        if let Some(element) = browser::find::<HtmlDialogElement>("dialog") {
            _ = element.show_modal();
        }
        browser::focus("dialog :is(input, select, .code button, footer button)");
    });

    Effect::new(move || {
        if previewed.read().is_some() {
            request_animation_frame(|| browser::reveal("dialog .preview"));
        }
    });

    let form = NodeRef::<Form>::new();
    let sent = dialog.clone();
    let submit = move |event: ev::SubmitEvent| {
        event.prevent_default();
        let values = form.get_untracked().and_then(|form| FormData::new_with_form(&form).ok());
        let Some(values) = values.filter(|_| !busy.get_untracked()) else { return };
        busy.set(true);
        problem.set(None);
        spawn_local(progress.send(sent.clone(), Values(values), console));
    };
    let depends_on = dialog.preview.as_ref().map_or(&[][..], |preview| preview.depends_on);
    let edit = move |event: ev::Event| {
        let name = event_target::<web_sys::Element>(&event).get_attribute("name");
        if name.is_some_and(|name| depends_on.contains(&name.as_str())) {
            previewed.set(None);
        }
    };
    let found = move || {
        let (sentence, figures) = previewed.get()?;
        Some(view! {
            <div class="preview">{callout(Tone::Good, sentence.into_any(), None)} {figure_list(figures)}</div>
        })
    };

    let banner = problem_banner(problem.into(), dialog.field_names());
    let preview_label = dialog.preview.map(|preview| preview.label);
    let action_label = dialog.action.as_ref().map_or("Done", |(label, _)| label);
    let label =
        move || preview_label.filter(|_| previewed.read().is_none()).unwrap_or(action_label);
    let close = move || console.close_dialog();
    let blocks = dialog.blocks.into_iter().map(|each| block(each, problem.into()));
    view! {
        <form node_ref=form novalidate on:submit=submit on:input=edit>
            <header>
                <h2 id="dialog-title">{dialog.title}</h2>
                {Button::icon(Icon::Close, "Close").does(close)}
            </header>
            <div class="fields">{banner} {blocks.collect_view()} <div role="status">{found}</div></div>
            <footer>
                {dialog.action.is_some().then(|| Button::new("Cancel").does(close))}
                <button
                    class=if dialog.destructive { "button danger" } else { "button primary" }
                    aria-busy=move || busy.get().then_some("true")
                >
                    {label}
                </button>
            </footer>
        </form>
    }
    .into_any()
}

fn figure_list(figures: Figures) -> AnyView {
    facts(figures.into_iter().map(|(label, figure)| (label, figure.into_any())).collect())
}

fn block(block: Block, problem: Signal<Option<Problem>>) -> AnyView {
    match block {
        Block::Text(text) => view! { <p>{text}</p> }.into_any(),
        Block::Warning(text) => callout(Tone::Warning, text.into_any(), None),
        Block::Figures(figures) => figure_list(figures),
        Block::Code(label, code) => {
            view! { <div class="field"><span class="caption">{label}</span>{code_block(label, code.into())}</div> }
                .into_any()
        }
        Block::Field(field) => field.view(problem),
        Block::Fold(heading, open, fields) => view! {
            <details open=open>
                <summary>{heading}</summary>
                <div class="fields">{fields.into_iter().map(|field| field.view(problem)).collect_view()}</div>
            </details>
        }
        .into_any(),
    }
}
