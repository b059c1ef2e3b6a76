//! One key: looking it up, reading its value, editing it and deleting it.
//!
//! None of this is in the page's updates, which would ask the node each second.

use futures::FutureExt;
use leptos::task::spawn_local;

use super::{actions, data::KeysData, job::needs, value};
use crate::features::prelude::*;

/// A key, and what is known of it.
#[derive(Clone, Copy)]
struct KeyLookup {
    space: StoredValue<KeySpace>,
    key: StoredValue<String>,
    /// None until the answer has come.
    item: RwSignal<Option<Result<Option<Item>, Problem>>>,
    value: RwSignal<Option<ItemValue>>,
    /// Counts the look-ups. Each forgets all that was known.
    round: RwSignal<u32>,
}

impl KeyLookup {
    fn address(self) -> (KeySpace, String) {
        (self.space.get_value(), self.key.get_value())
    }
}

fn again(round: RwSignal<u32>) {
    round.try_update(|round| *round += 1);
}

pub fn item(live: Live<KeysData>, space: StoredValue<KeySpace>) -> AnyView {
    let app = AppContext::current();
    let key = memo(move || app.param("key"));
    let round = RwSignal::new(0);
    let look_up = move |typed: String| {
        if typed == key.get_untracked() {
            again(round);
        }
        app.shift(&app.route.get_untracked().with("key", &typed));
        async { Ok(Followup::default()) }.boxed_local()
    };
    let content = move |_: &str| match key.get_untracked() {
        key if key.is_empty() => {
            let advice = r"Enter a key, or pick one from a search. Write a byte that is not printable as \x0a.";
            empty_note(advice)
        }
        key => {
            let (key, item, value) =
                (StoredValue::new(key), RwSignal::new(None), RwSignal::new(None));
            answer(live, KeyLookup { space, key, item, value, round })
        }
    };
    let asked = memo(move || format!("{} {}", round.get(), key.get()));
    let body = vec![line_form("Key", "Look up", key, look_up), keyed(asked, Box::new(content))];
    card("Look up a key", Vec::new(), body.into_any())
}

fn answer(live: Live<KeysData>, lookup: KeyLookup) -> AnyView {
    browser_effect(move || {
        let (space, key) = lookup.address();
        let item = lookup.item;
        spawn_local(async move { _ = item.try_set(Some(actions::look_up_key(space, key).await)) });
    });
    let may = lookup.space.with_value(needs);
    let state = memo(move || match &*lookup.item.read() {
        None => String::new(),
        Some(Ok(Some(_))) => "found".to_owned(),
        Some(_) => "missing".to_owned(),
    });
    let content = move |_: &str| match lookup.item.get_untracked() {
        None => empty_note("Looking…"),
        Some(Ok(Some(item))) => found(live, lookup, &item),
        Some(answer) => {
            let said = match answer {
                Err(problem) => callout(Tone::Error, problem.message.into_any(), None),
                Ok(_) => {
                    let store = Button::new("Store a value").opens(may, move || edit(lookup));
                    let message = "There is no item with this key.".into_any();
                    callout(Tone::Neutral, message, Some(store))
                }
            };
            any_view! { <div class="body" role="status">{said}</div> }
        }
    };
    keyed(state, Box::new(content))
}

fn found(live: Live<KeysData>, lookup: KeyLookup, item: &Item) -> AnyView {
    let app = AppContext::current();
    let may = lookup.space.with_value(needs);
    // It counts down from the look-up, by the server's clock.
    let expires_at = item.ttl_seconds.map(|ttl| live.now().saturating_add_unsigned(ttl));
    let ttl = live.part(move |data| match expires_at.map(|at| u64::try_from(at - data.now)) {
        None => "Never expires".to_owned(),
        Some(Ok(left)) => format::duration(left),
        Some(Err(_)) => "Expired".to_owned(),
    });
    let mut known = vec![
        ("Size", format::bytes(item.value_bytes).into_any()),
        ("TTL", ttl.into_any()),
        ("Flags", item.flags.to_string().into_any()),
    ];
    if live.peek(|data| data.own_tenant.is_none()) {
        known.insert(0, ("Node", item.node_name.clone().into_any()));
    }
    let facts = facts(known);
    let read = Button::new("Show value").runs(may, move || {
        let (space, key) = lookup.address();
        async move {
            lookup.value.try_set(Some(actions::read_value(space, key).await?));
            Ok(Followup::default())
        }
    });
    let unread = memo(move || lookup.value.read().is_none());
    let form = memo(move || app.param("as"));
    let formatted = memo(move || match &*lookup.value.read() {
        Some(value) => value::format_value(value, &form.read()),
        None => Ok(String::new()),
    });
    let forms = Choice::list(&[("", "Text"), ("json", "JSON"), ("hex", "Hex")]);
    let editable = item.value_bytes <= MAX_EDITED_BYTES as u64;
    let bytes = item.value_bytes;
    let remark = match app.may(may) {
        true => "Each reading of a value is recorded in the event log.",
        false => "Your role cannot read values.",
    };
    any_view! {
        {facts}
        <div class="body" hidden=!app.may(may)>
            <div class="tools">
                <div class="contents" hidden=move || !unread.get()>{read}</div>
                <div class="contents" hidden=unread>
                    {segments("Form of the value", "as", forms, form.into())}
                    {editable.then(|| Button::new("Edit value").opens(may, move || edit(lookup)))}
                </div>
                {Button::new("Delete key").opens(may, move || delete(lookup, bytes))}
            </div>
            <div class="value" hidden=move || unread.get() || formatted.read().is_err()>
                {code_block("Value", derived(move || formatted.get().unwrap_or_default()))}
            </div>
            <p class="muted" hidden=move || formatted.read().is_ok()>{dynamic(move || formatted.get().err())}</p>
        </div>
        {footnote(remark)}
    }
}

/// Edits the value that was read, or stores the key's first.
fn edit(lookup: KeyLookup) -> Dialog {
    let (had, (space, key), round) = (lookup.value.get(), lookup.address(), lookup.round);
    let item = had.as_ref().map(|had| &had.item);
    let version = item.map(|item| item.version);
    let encodings = vec![Choice::new("text", "Text"), Choice::new("hex", "Hex")];
    let encoding = had.as_ref().map_or(Encoding::Text, |had| had.encoding);
    let ttl = Field::number("ttl_seconds", "TTL in seconds", None).half();
    let ttl = match item {
        Some(_) => ttl.placeholder("Unchanged").hint("With 0 it never expires."),
        None => ttl.placeholder("Never expires"),
    };
    Dialog::new(format!("The value of {key}"))
        .wide()
        .field(Field::lines("value", "Value").value(had.as_ref().map_or("", |had| &had.value)))
        .field(Field::choice("encoding", "Written as", encodings).value(encoding.as_str()))
        .field(ttl)
        .half(
            Field::number("flags", "Flags", Some(item.map_or(0, |item| item.flags.into())))
                .hint("Clients keep a value's type here."),
        )
        .action("Store", async move |values| {
            let ttl_seconds = values.optional_number("ttl_seconds")?;
            let change = ItemChange {
                key: key.clone(),
                // Some browsers give each line break of a form a carriage return.
                value: values.text("value").replace("\r\n", "\n"),
                encoding: Some(values.parse("encoding")?),
                flags: values.optional_number("flags")?,
                ttl_seconds,
                version,
                keep_ttl: Some(version.is_some() && ttl_seconds.is_none()),
                if_absent: Some(version.is_none()),
            };
            actions::write_item(space.clone(), change).await?;
            again(round);
            Ok(Followup::done(format!("Stored {key}.")))
        })
}

fn delete(lookup: KeyLookup, bytes: u64) -> Dialog {
    let ((space, key), round) = (lookup.address(), lookup.round);
    Dialog::new(format!("Delete {key}?"))
        .text("Reads of it miss until the application stores it again.")
        .figures(vec![("Size", format::bytes(bytes))])
        .destructive()
        .action("Delete key", async move |_| {
            actions::delete_item(space.clone(), key.clone()).await?;
            again(round);
            Ok(Followup::done(format!("Deleted {key}.")))
        })
}
