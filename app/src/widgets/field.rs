//! A form's fields. Each is named as in the API, so that a problem finds the field it blames.
//!
//! What is typed lives in the inputs alone, and is read when the form is sent.

use std::str::FromStr;

use web_sys::FormData;

use super::layout::{Tone, callout};
use crate::{browser, prelude::*};

/// The longest valid value is a list to import. Inputs have no `maxlength`: a browser silently cuts
/// what is pasted to that, and the rest of a list may still be valid.
const MAX_FIELD_BYTES: usize = MAX_IMPORT_BYTES;

/// One of several options.
#[derive(Clone, PartialEq)]
pub struct Choice {
    pub value: String,
    pub label: String,
}

impl Choice {
    pub fn new(value: impl Into<String>, label: impl Into<String>) -> Self {
        Self { value: value.into(), label: label.into() }
    }

    /// From values with their labels.
    pub fn list(pairs: &[(&str, &str)]) -> Vec<Self> {
        pairs.iter().map(|(value, label)| Self::new(*value, *label)).collect()
    }

    /// `rest`, after one whose value is empty.
    pub fn after_blank(label: &str, mut rest: Vec<Self>) -> Vec<Self> {
        rest.insert(0, Self::new("", label));
        rest
    }

    /// Each of `names` as its own label.
    pub fn names(names: &[String]) -> Vec<Self> {
        names.iter().map(|name| Self::new(name, name)).collect()
    }
}

#[derive(Clone, Default)]
enum InputKind {
    /// An `<input>` of this type and input mode.
    Line(&'static str, &'static str),
    #[default]
    Lines,
    Choice(Vec<Choice>),
    Flag,
}

/// One labelled input, with its hint and its error.
#[derive(Clone, Default)]
pub struct Field {
    pub name: String,
    label: String,
    kind: InputKind,
    value: String,
    hint: Option<String>,
    placeholder: Option<String>,
    autofill: &'static str,
    half: bool,
    first: bool,
    disabled: bool,
}

impl Field {
    fn new(name: &str, label: &str, kind: InputKind) -> Self {
        let (name, label) = (name.to_owned(), label.to_owned());
        Self { name, label, kind, autofill: "off", ..Self::default() }
    }

    pub fn text(name: &str, label: &str) -> Self {
        Self::new(name, label, InputKind::Line("text", "text"))
    }

    /// The name of a cluster, tenant or bucket.
    pub fn name() -> Self {
        Self::text("name", "Name").hint("Letters, digits, hyphens, underscores and dots.")
    }

    pub fn number(name: &str, label: &str, value: Option<u64>) -> Self {
        let value = value.map(|value| value.to_string()).unwrap_or_default();
        Self::new(name, label, InputKind::Line("text", "numeric")).value(value)
    }

    pub fn password(name: &str, label: &str) -> Self {
        Self::new(name, label, InputKind::Line("password", "text"))
    }

    /// A date and a time of day.
    pub fn time(name: &str, label: &str) -> Self {
        Self::new(name, label, InputKind::Line("datetime-local", "text"))
    }

    /// [`FormValues::file`] reads it.
    pub fn file(name: &str, label: &str) -> Self {
        Self::new(name, label, InputKind::Line("file", "text"))
    }

    pub fn lines(name: &str, label: &str) -> Self {
        Self::new(name, label, InputKind::Lines)
    }

    pub fn choice(name: &str, label: &str, choices: Vec<Choice>) -> Self {
        Self::new(name, label, InputKind::Choice(choices))
    }

    pub fn flag(name: &str, label: &str, checked: bool) -> Self {
        Self::new(name, label, InputKind::Flag).value(if checked { "on" } else { "" })
    }

    pub fn value(self, value: impl Into<String>) -> Self {
        Self { value: value.into(), ..self }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn placeholder(self, placeholder: impl Into<String>) -> Self {
        Self { placeholder: Some(placeholder.into()), ..self }
    }

    /// For a flag that cannot be set. Its hint says why.
    pub fn disabled(self, disabled: bool) -> Self {
        Self { disabled, ..self }
    }

    /// What the browser may fill in, as a word of HTML's `autocomplete`.
    pub fn autofill(self, autofill: &'static str) -> Self {
        Self { autofill, ..self }
    }

    /// Shares its row with another field.
    pub fn half(self) -> Self {
        Self { half: true, ..self }
    }

    /// Whether it has the focus when the page opens.
    #[cfg(feature = "ssr")]
    pub fn first(self, first: bool) -> Self {
        Self { first, ..self }
    }

    pub fn view(self, problem: Signal<Option<Problem>>) -> AnyView {
        let Self { name, label, kind, value, hint, placeholder, autofill, half, first, disabled } =
            self;
        let blamed = Some(name.clone());
        let error = memo(move || {
            let own = problem.get().filter(|problem| problem.field == blamed);
            own.map(|problem| problem.message)
        });
        let (id, notes) = (format!("field-{name}"), format!("notes-{name}"));
        let class = match kind {
            InputKind::Flag => "field flag",
            _ if half => "field half",
            _ => "field",
        };
        let input = match kind {
            InputKind::Line(kind, mode) => any_view! {
                <input
                    type=kind
                    inputmode=mode
                    value=value
                    placeholder=placeholder
                    autocomplete=autofill
                    autocapitalize="none"
                    spellcheck="false"
                    autofocus=first
                />
            },
            InputKind::Lines => any_view! {
                <textarea rows="3" placeholder=placeholder spellcheck="false" prop:value=value></textarea>
            },
            InputKind::Choice(choices) => {
                let options = choices.into_iter().map(|choice| {
                    let selected = choice.value == value;
                    view! { <option value=choice.value selected=selected>{choice.label}</option> }
                });
                any_view! { <select>{options.collect_view()}</select> }
            }
            InputKind::Flag => {
                any_view! { <input type="checkbox" checked=!value.is_empty() disabled=disabled /> }
            }
        };
        let input = input
            .attr("id", id.clone())
            .attr("name", name)
            .attr("aria-describedby", notes.clone())
            .attr("aria-invalid", move || error.read().is_some().then_some("true"));
        let error = move || {
            let message = error.get()?;
            Some(view! { <p class="field-error" role="alert">{Tone::Error.icon()} {message}</p> })
        };
        any_view! {
            <div class=class>
                <label for=id>{label}</label>
                {input}
                <div id=notes class="notes">{dynamic(error)} {hint.map(|hint| view! { <p>{hint}</p> })}</div>
            </div>
        }
    }
}

/// Shows a problem that blames none of the fields named `fields`.
pub fn problem_banner(problem: Signal<Option<Problem>>, fields: Vec<String>) -> AnyView {
    dynamic(move || {
        let is_placed = |it: &Problem| it.field.as_ref().is_some_and(|it| fields.contains(it));
        let message = problem.get().filter(|it| !is_placed(it))?.message.into_any();
        Some(view! { <div role="alert">{callout(Tone::Error, message, None)}</div> })
    })
}

/// What a form held when it was sent.
pub struct FormValues {
    pub(super) sent: FormData,
    /// What it held when it opened.
    pub(super) opened: Option<FormData>,
}

impl FormValues {
    /// Whether the field differs from what the form opened with. An edit sends only such fields,
    /// so that an old form does not undo what someone else has changed since.
    pub fn changed(&self, name: &str) -> bool {
        self.opened.as_ref().is_none_or(|opened| opened.get(name) != self.sent.get(name))
    }

    /// `value`, if the field that it was read from has [changed](Self::changed).
    pub fn if_changed<T>(&self, name: &str, value: T) -> Option<T> {
        self.changed(name).then_some(value)
    }

    /// Blames a field that is too long, before the server's body limit refuses the whole form.
    pub(super) fn check_lengths(&self, names: &[String]) -> Result<(), Problem> {
        let long = names.iter().find(|name| self.text(name).len() > MAX_FIELD_BYTES);
        let Some(name) = long else { return Ok(()) };
        let most = format::bytes(MAX_FIELD_BYTES as u64);
        Err(Problem::invalid(name.as_str(), format!("This is too long. Enter at most {most}.")))
    }

    /// Exactly what was typed.
    pub fn text(&self, name: &str) -> String {
        self.sent.get(name).as_string().unwrap_or_default()
    }

    pub fn parse<T: FromStr<Err = String>>(&self, name: &str) -> Result<T, Problem> {
        parse_field(name, &self.text(name))
    }

    /// None if the field was left blank.
    pub fn optional(&self, name: &str) -> Option<String> {
        Some(self.text(name).trim().to_owned()).filter(|text| !text.is_empty())
    }

    /// Untrimmed, as spaces can be part of a password. None if nothing was typed.
    pub fn password(&self, name: &str) -> Option<Secret> {
        Some(self.text(name)).filter(|text| !text.is_empty()).map(Secret::from)
    }

    pub(super) fn confirm(&self, name: Option<&str>) -> Result<(), Problem> {
        match name.is_none_or(|name| self.text("name").trim() == name) {
            true => Ok(()),
            false => Err(Problem::invalid("name", "That is not its name.")),
        }
    }

    /// The chosen file's bytes in base64. None if none was chosen.
    pub async fn file(&self, name: &str, most_bytes: usize) -> Result<Option<String>, Problem> {
        let file = browser::ChosenFile::from(self.sent.get(name));
        if file.name().is_empty() {
            return Ok(None);
        }
        if file.size() > most_bytes as f64 {
            let most = format::bytes(most_bytes as u64);
            return Err(Problem::invalid(name, format!("Choose a file of at most {most}.")));
        }
        let unread = || Problem::invalid(name, "This file could not be read. Choose it again.");
        file.base64().await.map(Some).ok_or_else(unread)
    }

    pub fn flag(&self, name: &str) -> bool {
        self.sent.has(name)
    }

    /// For a field whose blank has a meaning of its own, such as "no limit". Never pass its None to
    /// an API that takes that as "leave it as it is".
    pub fn optional_number(&self, name: &str) -> Result<Option<i64>, Problem> {
        self.optional(name).map(|_| self.number(name)).transpose()
    }

    pub fn number(&self, name: &str) -> Result<i64, Problem> {
        self.text(name).trim().parse().map_err(|_| Problem::invalid(name, "Enter a whole number."))
    }

    /// A figure that may have a fraction, and a per cent sign.
    pub fn decimal(&self, name: &str) -> Option<f64> {
        parse_decimal(&self.text(name))
    }

    /// The entries of a list typed with spaces, commas or line breaks between them.
    pub fn list(&self, name: &str) -> Vec<String> {
        self.text(name).replace(',', " ").split_whitespace().map(str::to_owned).collect()
    }
}

/// JSON's parser is in the bundle already, and the standard library's is large. But it takes none
/// of `.5`, `5.`, `+5` and `05`.
fn parse_decimal(typed: &str) -> Option<f64> {
    let typed = typed.trim().trim_end_matches('%').trim_end();
    let typed = typed.strip_prefix('+').unwrap_or(typed);
    let (whole, fraction) = typed.split_once('.').unwrap_or((typed, ""));
    let is_plain = [whole, fraction].iter().all(|part| part.bytes().all(|it| it.is_ascii_digit()));
    if !is_plain || (whole.is_empty() && fraction.is_empty()) {
        return serde_json::from_str(typed).ok();
    }
    let whole = Some(whole.trim_start_matches('0')).filter(|it| !it.is_empty()).unwrap_or("0");
    serde_json::from_str(&format!("{whole}.{fraction}0")).ok()
}

#[cfg(test)]
mod tests {
    use super::parse_decimal;

    #[test]
    fn a_decimal_is_read_as_a_person_types_it() {
        let typed = [".5", "0.5", "00.50", " .5 %", "5.", "+5", "05", "0", "100", "1.5e3"];
        let read = [0.5, 0.5, 0.5, 0.5, 5., 5., 5., 0., 100., 1500.];
        assert_eq!(typed.map(parse_decimal), read.map(Some));
        for typed in ["", ".", "%", "+", "0-1", "1,5", "1.2.3", "1 000", "0 5", "NaN", "1e999"] {
            assert_eq!(parse_decimal(typed), None, "{typed}");
        }
    }
}
