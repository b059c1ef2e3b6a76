//! Draws the open dialog, and runs its preview and its action.

use leptos::{ev, html::Form, prelude::*, task::spawn_local};
use memdeck_model::problem::Problem;
use web_sys::{FormData, HtmlDialogElement};

use super::{Block, Dialog, Look, MAX_ROWS, Outcome, RowAt};
use crate::{
    browser,
    console::{Console, Notice},
    ui::{Button, Field, Icon, Tone, Values, callout, code_block, facts, problem_banner},
};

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
    /// None while the action must wait for a preview.
    previewed: RwSignal<Option<Vec<Block>>>,
    /// Counts the edits that a preview depends on, so that one that they overtook is dropped.
    edits: StoredValue<u32>,
}

impl Progress {
    async fn send(self, dialog: Dialog, values: Values, console: Console) {
        let edits = self.edits.get_value();
        let fits = values.check_lengths(&field_names(&dialog.blocks));
        let result = match (fits, dialog.preview, dialog.action) {
            (Err(problem), ..) => Err(problem),
            (_, Some(preview), _) if self.previewed.read_untracked().is_none() => {
                (preview.run)(values).await.map(|found| {
                    if self.edits.try_get_value() == Some(edits) {
                        self.previewed.set(Some(found));
                        request_animation_frame(|| browser::reveal("dialog .preview"));
                    }
                })
            }
            (.., Some((_, run))) => match run(values).await {
                Ok(outcome) => return self.finish(outcome, console),
                Err(problem) => Err(problem),
            },
            (.., None) => return console.close_dialog(),
        };
        self.busy.try_set(false);
        let Err(problem) = result else { return };
        if self.busy.is_disposed() {
            // The dialog was closed while it waited, but the refusal must still be seen.
            return console.announce(Notice { tone: Tone::Error, text: problem.message });
        }
        match &problem.field {
            Some(field) if browser::focus(&format!("[id='field-{field}']")) => {}
            _ => request_animation_frame(|| browser::reveal("dialog [role=alert]")),
        }
        self.problem.set(Some(problem));
    }

    fn finish(self, outcome: Outcome, console: Console) {
        if outcome.next.is_none() && !self.busy.is_disposed() {
            console.close_dialog();
        }
        outcome.follow(console);
    }
}

fn content(dialog: Dialog, console: Console) -> AnyView {
    let preview = dialog.preview.as_ref().map(|it| (it.label, it.look, it.depends_on));
    let (preview_label, look, depends_on) = preview.unwrap_or(("", Look::IfChanged, |_| false));
    let progress = Progress {
        busy: RwSignal::new(false),
        problem: RwSignal::new(None),
        previewed: RwSignal::new((look == Look::IfChanged).then(Vec::new)),
        edits: StoredValue::new(0),
    };
    let Progress { busy, problem, previewed, edits } = progress;

    let form = NodeRef::<Form>::new();
    let sent = StoredValue::new(dialog.clone());
    let read = move || form.get_untracked().and_then(|form| FormData::new_with_form(&form).ok());
    let opened = StoredValue::new_local(None::<FormData>);
    let send = move || {
        let Some(entries) = read().filter(|_| !busy.get_untracked()) else { return };
        let values = Values { sent: entries, opened: opened.get_value() };
        busy.set(true);
        problem.set(None);
        spawn_local(progress.send(sent.get_value(), values, console));
    };
    Effect::new(move || {
        opened.set_value(read());
        if let Some(element) = browser::find::<HtmlDialogElement>("dialog") {
            _ = element.show_modal();
        }
        browser::focus("dialog :is(input, select, textarea, .code button, footer button)");
        if look == Look::AtOnce {
            send();
        }
    });
    let submit = move |event: ev::SubmitEvent| {
        event.prevent_default();
        send();
    };
    let edit = move |event: ev::Event| {
        let name = event_target::<web_sys::Element>(&event).get_attribute("name");
        if name.is_some_and(|name| depends_on(&name)) {
            edits.update_value(|edits| *edits += 1);
            previewed.set(None);
            if look == Look::AtOnce {
                send();
            }
        }
    };

    let own = field_names(&dialog.blocks);
    let banner = move || {
        let found = field_names(previewed.read().as_deref().unwrap_or_default());
        problem_banner(problem.into(), [own.clone(), found].concat())
    };
    let found = move || {
        let found = previewed.get().filter(|found| !found.is_empty())?;
        Some(view! { <div class="preview fields">{blocks(found, problem.into())}</div> })
    };
    let action_label = dialog.action.as_ref().map_or("Done", |(label, _)| label);
    let ready = move || previewed.read().is_some();
    let close = move || console.close_dialog();
    view! {
        <form node_ref=form class:wide=dialog.wide novalidate on:submit=submit on:input=edit>
            <header>
                <h2 id="dialog-title">{dialog.title}</h2>
                {Button::icon(Icon::Close, "Close").does(close)}
            </header>
            <div class="fields">
                {banner} {blocks(dialog.blocks, problem.into())} <div role="status">{found}</div>
            </div>
            <footer>
                {dialog.action.is_some().then(|| Button::new(dialog.dismissal).does(close))}
                <button
                    class=move || if dialog.destructive && ready() { "button danger" } else { "button primary" }
                    aria-busy=move || busy.get().then_some("true")
                >
                    {move || if ready() { action_label } else { preview_label }}
                </button>
            </footer>
        </form>
    }
    .into_any()
}

fn field_names(blocks: &[Block]) -> Vec<String> {
    blocks.iter().flat_map(Block::fields).map(|field| field.name).collect()
}

fn blocks(blocks: Vec<Block>, problem: Signal<Option<Problem>>) -> Vec<AnyView> {
    blocks.into_iter().map(|each| block(each, problem)).collect()
}

fn block(block: Block, problem: Signal<Option<Problem>>) -> AnyView {
    match block {
        Block::Text(text) => view! { <p>{text}</p> }.into_any(),
        Block::Callout(tone, text) => callout(tone, text.into_any(), None),
        Block::View(view) => view.run(),
        Block::Figures(figures) => facts(figures.into_iter().map(|(label, figure)| (label, figure.into_any())).collect()),
        Block::Code(label, code) => {
            view! { <div class="field"><span class="caption">{label}</span>{code_block(label, code.into())}</div> }
                .into_any()
        }
        Block::Field(field) => field.view(problem),
        Block::Row(heading, fields) => row(heading, fields, problem),
        Block::Rows(button, row_at) => rows(button, row_at, problem),
        Block::Fold(heading, open, fields) => view! {
            <details open=open>
                <summary>{heading}</summary>
                <div class="fields">{fields.into_iter().map(|field| field.view(problem)).collect_view()}</div>
            </details>
        }
        .into_any(),
    }
}

fn row(heading: String, fields: Vec<Field>, problem: Signal<Option<Problem>>) -> AnyView {
    let label = heading.clone();
    view! {
        <div class="row" role="group" aria-label=label>
            <h3>{heading}</h3>
            {fields.into_iter().map(|field| field.view(problem)).collect_view()}
        </div>
    }
    .into_any()
}

fn rows(button: &'static str, row_at: RowAt, problem: Signal<Option<Problem>>) -> AnyView {
    let count = RwSignal::new(0);
    let grow = move || {
        count.update(|count| *count += 1);
        request_animation_frame(|| _ = browser::focus("dialog .rows > .row:last-of-type input"));
    };
    let one = move |index: usize| {
        let (heading, fields) = row_at(index);
        row(heading, fields, problem)
    };
    view! {
        <div class="rows">
            <For each=move || 0..count.get() key=|index| *index children=one />
            <p hidden=move || count.get() == MAX_ROWS>{Button::new(button).does(grow)}</p>
        </div>
    }
    .into_any()
}
