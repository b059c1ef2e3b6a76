//! Draws the open dialog, and runs its preview and its action.

use leptos::{ev, html::Form, task::spawn_local};
use web_sys::{FormData, HtmlDialogElement};

use super::dialog::{Block, Dialog, Followup, MAX_ROWS, Notice, PreviewWhen, RowAt};
use super::field::{Field, FormValues, problem_banner};
use super::layout::{Tone, callout, facts, group};
use super::{code::code_block, context::AppContext, controls::Button, icon::Icon};
use crate::{browser, prelude::*};

/// The one `<dialog>` element, which shows whatever the console has open.
pub fn dialog_host(app: AppContext) -> AnyView {
    let closed = move |event: ev::Event| {
        // The event comes late, and by then another dialog may have opened.
        if !event_target::<HtmlDialogElement>(&event).open() {
            app.dialog.set(None);
        }
    };
    let serial =
        memo(move || app.dialog.read().iter().map(|(serial, _)| serial.to_string()).collect());
    let open = move |_: &str| match app.dialog.get() {
        Some((_, dialog)) if browser::IN_BROWSER => Some(content(dialog, app)).into_any(),
        _ => None::<AnyView>.into_any(),
    };
    let content = keyed(serial, Box::new(open));
    any_view! { <dialog aria-labelledby="dialog-title" on:close=closed>{content}</dialog> }
}

/// Where an open dialog stands.
#[derive(Clone, Copy)]
struct DialogState {
    busy: RwSignal<bool>,
    problem: RwSignal<Option<Problem>>,
    /// None while the action must wait for a preview.
    previewed: RwSignal<Option<Vec<Block>>>,
    /// Counts the edits that a preview depends on, so that one that they overtook is dropped.
    edits: StoredValue<u32>,
}

impl DialogState {
    /// Whether the button stands for the action, and not for the preview.
    fn is_ready(self) -> bool {
        let is_obstacle = |block: &Block| matches!(block, Block::Obstacle(_));
        self.previewed.read().as_ref().is_some_and(|found| !found.iter().any(is_obstacle))
    }

    async fn send(self, dialog: Dialog, values: FormValues, app: AppContext) {
        let edits = self.edits.get_value();
        let fits = values.check_lengths(&field_names(&dialog.blocks));
        let fits = fits.and_then(|()| values.confirm(dialog.confirmation.as_deref()));
        let result = match (fits, dialog.preview, dialog.action) {
            (Err(problem), ..) => Err(problem),
            (_, Some(preview), _) if !untrack(|| self.is_ready()) => {
                (preview.run)(values).await.map(|found| {
                    if self.edits.try_get_value() == Some(edits) {
                        self.previewed.set(Some(found));
                        request_animation_frame(|| browser::reveal("dialog .preview"));
                    }
                })
            }
            (.., Some((_, run))) => match run(values).await {
                Ok(followup) => return self.finish(followup, app),
                Err(problem) => Err(problem),
            },
            (.., None) => return app.close_dialog(),
        };
        self.busy.try_set(false);
        let Err(problem) = result else { return };
        if self.busy.is_disposed() {
            // The dialog was closed while it waited, but the refusal must still be seen.
            return app.announce(Notice { tone: Tone::Error, text: problem.message });
        }
        match &problem.field {
            Some(field) if browser::focus(&format!("[id='field-{field}']")) => {}
            _ => request_animation_frame(|| browser::reveal("dialog [role=alert]")),
        }
        self.problem.set(Some(problem));
    }

    fn finish(self, followup: Followup, app: AppContext) {
        if followup.next.is_none() && !self.busy.is_disposed() {
            app.close_dialog();
        }
        app.follow(followup);
    }
}

fn content(dialog: Dialog, app: AppContext) -> AnyView {
    let preview = dialog.preview.as_ref().map(|it| (it.label, it.when, it.depends_on));
    let (preview_label, when, depends_on) =
        preview.unwrap_or(("", PreviewWhen::IfChanged, |_| false));
    let state = DialogState {
        busy: RwSignal::new(false),
        problem: RwSignal::new(None),
        previewed: RwSignal::new((when == PreviewWhen::IfChanged).then(Vec::new)),
        edits: StoredValue::new(0),
    };
    let DialogState { busy, problem, previewed, edits } = state;

    let form = NodeRef::<Form>::new();
    let sent = StoredValue::new(dialog.clone());
    let read = move || form.get_untracked().and_then(|form| FormData::new_with_form(&form).ok());
    let opened = StoredValue::new_local(None::<FormData>);
    let send = move || {
        let Some(entries) = read().filter(|_| !busy.get_untracked()) else { return };
        let values = FormValues { sent: entries, opened: opened.get_value() };
        busy.set(true);
        problem.set(None);
        spawn_local(state.send(sent.get_value(), values, app));
    };
    Effect::new(move || {
        opened.set_value(read());
        if let Some(element) = browser::find::<HtmlDialogElement>("dialog") {
            _ = element.show_modal();
        }
        browser::focus("dialog :is(input, select, textarea, .code button, footer button)");
        if when == PreviewWhen::AtOnce {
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
            if when == PreviewWhen::AtOnce {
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
        Some(group("preview fields", blocks(found, problem.into())))
    };
    let action_label = dialog.action.as_ref().map_or("Done", |(label, _)| label);
    let ready = move || state.is_ready();
    let close = move || app.close_dialog();
    any_view! {
        <form node_ref=form class:wide=dialog.wide novalidate on:submit=submit on:input=edit>
            <header>
                <h2 id="dialog-title">{dialog.title}</h2>
                {Button::icon(Icon::CLOSE, "Close").does(close)}
            </header>
            <div class="fields">
                {dynamic(banner)} {blocks(dialog.blocks, problem.into())} <div role="status">{dynamic(found)}</div>
            </div>
            <footer>
                {dialog.action.is_some().then(|| Button::new(dialog.dismissal).does(close))}
                <button
                    class=move || if dialog.destructive && ready() { "button danger" } else { "button primary" }
                    aria-busy=move || busy.get().then_some("true")
                >
                    {dynamic(move || if ready() { action_label } else { preview_label })}
                </button>
            </footer>
        </form>
    }
}

fn field_names(blocks: &[Block]) -> Vec<String> {
    blocks.iter().flat_map(Block::fields).map(|field| field.name).collect()
}

fn blocks(blocks: Vec<Block>, problem: Signal<Option<Problem>>) -> Vec<AnyView> {
    blocks.into_iter().map(|each| block(each, problem)).collect()
}

fn inputs(fields: Vec<Field>, problem: Signal<Option<Problem>>) -> Vec<AnyView> {
    fields.into_iter().map(|field| field.view(problem)).collect()
}

fn block(block: Block, problem: Signal<Option<Problem>>) -> AnyView {
    match block {
        Block::Text(text) => any_view! { <p>{text}</p> },
        Block::Callout(tone, text) => callout(tone, text.into_any(), None),
        Block::Obstacle(text) => callout(Tone::Error, text.into_any(), None),
        Block::View(view) => view.run(),
        Block::Figures(all) => facts(all.into_iter().map(|it| (it.0, it.1.into_any())).collect()),
        Block::Code(label, code) => any_view! {
            <div class="field"><span class="caption">{label}</span>{code_block(label, code.into())}</div>
        },
        Block::Field(field) => field.view(problem),
        Block::Row(heading, fields) => row(heading, fields, problem),
        Block::Rows(button, row_at) => rows(button, row_at, problem),
        Block::Checklist(heading, flags) => any_view! {
            <fieldset class="checklist">
                <legend>{heading}</legend>
                <div>{inputs(flags, problem)}</div>
            </fieldset>
        },
        Block::Fold(heading, open, fields) => any_view! {
            <details open=open>
                <summary>{heading}</summary>
                {group("fields", inputs(fields, problem))}
            </details>
        },
    }
}

fn row(heading: String, fields: Vec<Field>, problem: Signal<Option<Problem>>) -> AnyView {
    let label = heading.clone();
    any_view! {
        <div class="row" role="group" aria-label=label>
            <h3>{heading}</h3>
            {inputs(fields, problem)}
        </div>
    }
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
    any_view! {
        <div class="rows">
            {each(memo(move || (0..count.get()).collect()), usize::to_string, one)}
            <p hidden=move || count.get() == MAX_ROWS>{Button::new(button).does(grow)}</p>
        </div>
    }
}
