//! The log as CSV.

use memdeck_model::{
    events::{AuditEvent, EventFilter},
    problem::Problem,
};

use crate::{Actor, Control, Result, store::internal};

const MAX_ROWS: usize = 50_000;
const COLUMNS: [&str; 10] = [
    "time", "actor", "source", "kind", "severity", "cluster", "subject", "message", "before",
    "after",
];

/// A spreadsheet runs a cell that begins like a formula, even in quotes, and one set for semicolons
/// begins a new cell after each of those. An apostrophe makes such a cell text.
pub(crate) fn defuse(cell: &str) -> String {
    let mut safe = String::with_capacity(cell.len());
    let mut at_start = true;
    for c in cell.chars() {
        if at_start && "=+-@＝＋－＠".contains(c) {
            safe.push('\'');
        }
        at_start = c == ';' || c.is_control() || (at_start && (c.is_whitespace() || c == '"'));
        safe.push(if c.is_control() { ' ' } else { c });
    }
    safe
}

fn row(event: AuditEvent) -> [String; COLUMNS.len()] {
    let values = |after: bool| {
        let pairs = event.changes.iter().filter_map(|change| {
            let value = if after { &change.after } else { &change.before };
            Some(format!("{}: {}", change.field, value.as_ref()?))
        });
        pairs.collect::<Vec<String>>().join(", ")
    };
    let (before, after) = (values(false), values(true));
    [
        event.at.to_rfc3339_opts(chrono::SecondsFormat::Millis, true),
        event.actor.unwrap_or_default(),
        event.source.unwrap_or_default(),
        event.kind,
        event.severity.to_string(),
        event.cluster.unwrap_or_default(),
        event.subject,
        event.message,
        before,
        after,
    ]
    .map(|cell| defuse(&cell))
}

impl Control {
    /// All the events that `actor` may see and `filter` admits, newest first.
    pub async fn export_events(&self, actor: &Actor, filter: &EventFilter) -> Result<String> {
        let events = self.select_events(actor, filter, i64::MAX, MAX_ROWS + 1).await?;
        if events.len() > MAX_ROWS {
            let message = format!("More than {MAX_ROWS} events match. Export a shorter time.");
            return Err(Problem::invalid("since", message));
        }
        // The mark tells Excel that the file is UTF-8.
        let mut writer = csv::Writer::from_writer("\u{feff}".as_bytes().to_vec());
        writer.write_record(COLUMNS).map_err(internal)?;
        for event in events {
            writer.write_record(row(event)).map_err(internal)?;
        }
        String::from_utf8(writer.into_inner().map_err(internal)?).map_err(internal)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_cell_begins_like_a_formula() {
        for (cell, safe) in [
            ("=1+1", "'=1+1"),
            ("  -2", "  '-2"),
            ("\t@SUM(A1)", " '@SUM(A1)"),
            ("a;=1", "a;'=1"),
            ("a\r\n+1", "a  '+1"),
            ("＝1", "'＝1"),
            ("2026-01-01 a=b", "2026-01-01 a=b"),
        ] {
            assert_eq!(super::defuse(cell), safe);
        }
    }
}
