//! `memdeck export`.

use serde_json::{Value, json};

use super::{
    file::NodeSpec,
    state::{CLUSTERS, Fields, KINDS, State},
};
use crate::{
    NoArguments,
    failure::{Exit, Result},
    print,
    session::Session,
};

const HEAD: &str = "# Memdeck's configuration, without secrets. `memdeck apply FILE` reads it.\n";

pub(crate) fn export(session: &Session, _: NoArguments) -> Result {
    let state = State::read(session)?;
    let (mut document, mut text) = (Fields::new(), HEAD.to_owned());
    for kind in KINDS {
        let name = kind.section;
        let Some(section) = state.section(&kind) else {
            text += &format!("\n# This token may not read the {name}.\n");
            continue;
        };
        let mut things = Fields::new();
        for (key, item) in section {
            let mut fields = without_blanks(kind.settings(item));
            if name == CLUSTERS.section {
                let own = state.nodes_of(key).filter(|node| !state.is_followed(node));
                let nodes = own
                    .map(|node| Ok(Value::Object(without_blanks(NodeSpec::of(node)?.written()))));
                fields.insert("nodes".to_owned(), nodes.collect::<Result<Value>>()?);
            }
            things.insert(key.clone(), fields.into());
        }
        // The bare heading keeps the section in the file when its last entry is taken out.
        text += &format!("\n[{name}]\n");
        if !things.is_empty() {
            let tables = toml::to_string(&json!({name: things}));
            text += &format!("\n{}", tables.map_err(|error| Exit::Failed.because(error))?);
        }
        document.insert(name.to_owned(), things.into());
    }
    if session.json { print::json(&document.into()) } else { print::bytes(text.as_bytes()) }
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
