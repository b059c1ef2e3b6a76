//! What commands write. Results go to standard output, and notes to standard error.

use std::io::{self, ErrorKind, IsTerminal, Write};

use chrono::{DateTime, SecondsFormat, Utc};
use memdeck_model::format::{UNKNOWN, or_unknown};
use serde_json::Value;
use tabwriter::TabWriter;

use crate::failure::{Exit, Result, plain};

/// A table's headings, and the function that gives an item's cells, written column by column.
macro_rules! columns {
    (|$item:ident: $kind:ty| $($heading:literal => $cell:expr,)+) => {
        ([$($heading),+], |$item: $kind| [$($cell.to_string()),+])
    };
}
pub(crate) use columns;

pub(crate) fn is_terminal() -> bool {
    io::stdout().is_terminal()
}

pub(crate) fn bytes(bytes: &[u8]) -> Result {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        // `head` has seen enough.
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Exit::Failed.because(format!("cannot write the output: {error}")))
        }
        _ => Ok(()),
    }
}

/// Text from the control server, as it is for a program. A terminal gets nothing that it would obey.
pub(crate) fn relay(text: &[u8]) -> Result {
    match is_terminal() {
        true => String::from_utf8_lossy(text).lines().try_for_each(line),
        false => bytes(text),
    }
}

pub(crate) fn line(text: &str) -> Result {
    bytes(format!("{}\n", plain(text)).as_bytes())
}

pub(crate) fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{}", plain(text));
}

pub(crate) fn json(document: &Value) -> Result {
    bytes(format!("{document:#}\n").as_bytes())
}

/// The second argument is as [`columns`] gives it.
pub(crate) fn table<T, const N: usize>(
    items: impl IntoIterator<Item = T>,
    (headings, row): ([&str; N], impl Fn(T) -> [String; N]),
) -> Result {
    let rows = [headings.map(str::to_owned)].into_iter().chain(items.into_iter().map(row));
    aligned(rows.map(|row| row.map(|cell| plain(&cell)).join("\t")).collect())
}

/// One line for each value, with its path, such as `limits.connections`.
pub(crate) fn fields(document: &Value) -> Result {
    fn walk(path: &str, part: &Value, lines: &mut Vec<String>) {
        let mut within = |key: &str, part: &Value| {
            walk(format!("{path}.{key}").trim_start_matches('.'), part, lines);
        };
        match part {
            Value::Object(fields) => fields.iter().for_each(|(key, part)| within(key, part)),
            Value::Array(items) if items.iter().any(Value::is_object) => {
                items.iter().enumerate().for_each(|(index, part)| within(&index.to_string(), part));
            }
            _ => lines.push(format!("{}\t{}", plain(path), plain(&value(part)))),
        }
    }
    let mut lines: Vec<String> = Vec::new();
    walk("", document, &mut lines);
    aligned(lines)
}

fn aligned(lines: Vec<String>) -> Result {
    let mut aligned: Vec<u8> = Vec::new();
    let mut writer = TabWriter::new(&mut aligned).padding(2);
    (writer.write_all(lines.join("\n").as_bytes()).and_then(|()| writer.flush()))
        .map_err(|error| Exit::Failed.because(error))?;
    let text = String::from_utf8_lossy(&aligned);
    bytes(text.lines().flat_map(|line| [line.trim_end(), "\n"]).collect::<String>().as_bytes())
}

/// A value of JSON in a person's spelling.
pub(crate) fn value(part: &Value) -> String {
    let words: Vec<String> = match part {
        Value::Null => Vec::new(),
        Value::String(text) => vec![text.clone()],
        Value::Array(items) => items.iter().map(value).collect(),
        Value::Object(fields) => (fields.iter().filter(|(_, part)| !part.is_null()))
            .map(|(key, part)| format!("{key}={}", value(part)))
            .collect(),
        other => vec![other.to_string()],
    };
    if words.is_empty() { UNKNOWN.to_owned() } else { words.join(" ") }
}

pub(crate) fn optional(value: Option<impl ToString>) -> String {
    or_unknown(value, |value| value.to_string())
}

pub(crate) fn time(at: DateTime<Utc>) -> String {
    at.to_rfc3339_opts(SecondsFormat::Secs, true)
}
