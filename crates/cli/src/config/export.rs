//! `memdeck export`.

use serde_json::{Value, json};

use super::{
    node_spec::NodeSpec,
    state::{CLUSTERS, Fields, KINDS, LiveConfig, drop_unused_switches},
    truncation::{FIRST_LINE, LAST_LINE, unreadable},
};
use crate::{
    failure::{Exit, Result},
    print,
    session::{ApiSession, NoArguments},
};

pub(crate) fn export(session: &ApiSession, _: NoArguments) -> Result {
    let (document, text) = render(&LiveConfig::read(session)?)?;
    if session.json { print::json(&document.into()) } else { print::bytes(text.as_bytes()) }
}

/// For `--json`, and as the file.
pub(super) fn render(state: &LiveConfig) -> Result<(Fields, String)> {
    let mut document = Fields::new();
    let mut text = format!(
        "{FIRST_LINE}\n# `memdeck apply FILE` reads it, and knows by its first and last line that it is whole.\n"
    );
    // A control server's own host is configuration only with nodes on it. And without hosts there
    // is no such section, as a memdeck that knows none would refuse it.
    let hosts: Fields = (state.hosts.iter().flatten())
        .filter(|host| !host.embedded || host.nodes.iter().any(|node| node.managed))
        .map(|host| (host.name.clone(), json!({})))
        .collect();
    if !hosts.is_empty() {
        text += &written("hosts", &hosts)?;
        document.insert("hosts".to_owned(), hosts.into());
    }
    for kind in KINDS {
        let name = kind.section;
        let Some(section) = state.section(&kind) else {
            text += &format!("\n{}\n", unreadable(&kind));
            continue;
        };
        let mut things = Fields::new();
        for (key, item) in section {
            let mut fields = without_blanks(kind.settings(item));
            drop_unused_switches(&mut fields);
            if name == CLUSTERS.section {
                let own = state.nodes_of(key).filter(|node| !state.is_followed(node));
                let nodes = own
                    .map(|node| Ok(Value::Object(without_blanks(NodeSpec::of(node)?.written()))));
                fields.insert("nodes".to_owned(), nodes.collect::<Result<Value>>()?);
            }
            things.insert(key.clone(), fields.into());
        }
        text += &written(name, &things)?;
        document.insert(name.to_owned(), things.into());
    }
    text += &format!("\n{LAST_LINE}\n");
    Ok((document, text))
}

/// The bare heading keeps the section in the file when its last entry is taken out.
fn written(section: &str, things: &Fields) -> Result<String> {
    if things.is_empty() {
        return Ok(format!("\n[{section}]\n"));
    }
    let tables = toml::to_string(&json!({section: things}));
    Ok(format!("\n[{section}]\n\n{}", tables.map_err(|error| Exit::Failed.because(error))?))
}

/// TOML has no null, and what is empty is the default.
fn without_blanks(fields: Fields) -> Fields {
    let filled = |(name, value): (String, Value)| match value {
        Value::Null => None,
        Value::Array(items) if items.is_empty() => None,
        Value::Object(inner) => {
            Some(without_blanks(inner)).filter(|inner| !inner.is_empty()).map(|i| (name, i.into()))
        }
        other => Some((name, other)),
    };
    fields.into_iter().filter_map(filled).collect()
}
