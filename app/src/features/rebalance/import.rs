//! Importing a list of nodes, with each row's probe shown first.

use super::preview::{self, losses};
use super::{actions, changes::security};
use crate::features::prelude::*;

const COLUMNS: [(&str, &str); 3] = [("Line", ""), ("Node", ""), ("Probe", "prose")];

async fn read(values: &FormValues) -> Result<NodeImport, Problem> {
    let file_base64 = values.file("file", MAX_IMPORT_BYTES).await?;
    // Untrimmed, so that the lines keep their numbers.
    let text = values.optional("text").map(|_| values.text("text"));
    if text.is_some() == file_base64.is_some() {
        return Err(Problem::invalid("text", "Either paste a list or choose a file."));
    }
    Ok(NodeImport {
        text,
        file_base64,
        encoding: values.optional("encoding"),
        pool: values.optional("pool"),
        tls: values.flag("tls").then_some(true),
        tls_ca: values.optional("tls_ca"),
        username: values.optional("username"),
        password: values.password("password"),
        keys_per_second: values.optional_number("keys_per_second")?,
    })
}

fn row((index, row): (usize, &ImportRow)) -> TextRow {
    let reason = row.reason.clone().unwrap_or_default();
    let probe = match (row.verdict, &row.facts) {
        (RowVerdict::Ready, None) => Cell::state(Tone::Neutral, "Not probed", reason),
        (RowVerdict::Ready, Some(facts)) => {
            let version = facts.version.as_deref().unwrap_or_default();
            let memory = or_unknown(facts.limit_bytes, format::bytes);
            Cell::state(Tone::Good, "Ready", format!("memcached {version} · {memory}"))
        }
        (RowVerdict::Skipped, _) => Cell::state(Tone::Neutral, "Skipped", reason),
        (RowVerdict::Refused, _) => Cell::state(Tone::Error, "Refused", reason),
    };
    let weight = row.weight.map(|weight| format!("weight {weight}"));
    let address = if row.address.is_empty() { format::UNKNOWN } else { &row.address };
    let node = Cell::named(address, None, details(&[row.name.clone(), row.zone.clone(), weight]));
    TextRow::new(index).cell(row.line.to_string()).cell(node).cell(probe)
}

fn blocks(preview: ImportPreview) -> Vec<Block> {
    let [ready, refused] = [RowVerdict::Ready, RowVerdict::Refused].map(|it| preview.count(it));
    // In a long list, what stops the import must not hide.
    let is_refused = |row: &ImportRow| row.verdict == RowVerdict::Refused;
    let rows = sorted(&preview.rows, |a, b| is_refused(b).cmp(&is_refused(a)));
    let rows: Vec<TextRow> = rows.iter().enumerate().map(row).collect();
    let table = move || {
        let table = TextTable::fixed("rows of the list", &COLUMNS, rows.clone());
        scroll_box("shares import", "Rows", table.or_else(().into_any()))
    };
    let mut blocks = vec![Block::View(table.into())];
    if preview.pools.len() > 1 {
        blocks.push(Block::Text(format!("Its pools are {}.", preview.pools.join(", "))));
    }
    blocks.extend(preview.notes.into_iter().map(Block::Text));
    blocks.extend(preview.forecast.iter().flat_map(losses));
    let (nodes, rows) = (format::plural(ready, "node"), format::plural(refused, "refused row"));
    blocks.push(match (ready, refused) {
        (0, 0) => Block::Callout(Tone::Neutral, "There is no new node in this list.".to_owned()),
        (_, 0) => Block::Callout(Tone::Neutral, format!("One operation will add {nodes}.")),
        _ => Block::Callout(
            Tone::Error,
            format!("Nothing is added while the list has {rows}. Correct it, and probe again."),
        ),
    });
    blocks.extend(
        (ready > 0 && refused == 0).then(|| Block::Field(operation_status::throttle_field(None))),
    );
    blocks
}

pub fn import(cluster: String) -> Dialog {
    let pool = Field::text("pool", "Pool").placeholder("All").hint("Of a proxy's configuration.");
    let encoding = Field::text("encoding", "Encoding").placeholder("Guessed");
    let reading = vec![pool.half(), encoding.hint("Such as windows-1250.").half()];
    let forms = "Addresses, a CSV with an address column, twemproxy's YAML or mcrouter's JSON.";
    let depends_on = |field: &str| field != "keys_per_second";
    let probed = cluster.clone();
    Dialog::new(format!("Import nodes into {cluster}"))
        .wide()
        .field(Field::lines("text", "List").placeholder("cache1:11211, cache2:11211").hint(forms))
        .field(Field::file("file", "Or a file"))
        .fold("Pool and encoding", false, reading)
        .fold("TLS and login", false, security())
        .preview("Probe", PreviewWhen::OnRequest, depends_on, async move |values| {
            Ok(blocks(actions::preview_import(probed.clone(), read(&values).await?).await?))
        })
        .action("Import nodes", async move |values| {
            Ok(match actions::import_nodes(cluster.clone(), read(&values).await?).await? {
                Some(operation) => preview::followup(&operation, None),
                None => Followup::done("There was no new node to add."),
            })
        })
}
