//! `memdeck node import`. The control server reads the file, so it means the same here as on its page.

use std::path::PathBuf;

use base64::{Engine, prelude::BASE64_STANDARD};
use clap::Args;
use memdeck_model::{
    format::{self, or_unknown, plural},
    inventory::{ImportPreview, ImportRow, MAX_IMPORT_BYTES, NodeImport, RowVerdict},
    nodes::NewNode,
};

use crate::{
    failure::{CliError, Exit, Result},
    in_cluster::InCluster,
    input,
    node_flags::{MoveFlags, NodeAccessFlags},
    print::{self, optional},
    session::{ApiSession, typed},
};

#[derive(Args)]
pub struct Import {
    /// The file, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    cluster: InCluster,
    /// One pool of a proxy's configuration. By default all
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// The code page of a file that is not Unicode, such as windows-1250. By default it is guessed
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    #[command(flatten)]
    access: NodeAccessFlags,
    #[command(flatten)]
    moving: MoveFlags,
}

pub(crate) fn run(session: &ApiSession, arguments: Import) -> Result {
    let Import { file, cluster, pool, encoding, access, moving } = arguments;
    let NewNode { tls, tls_ca, username, password, .. } = access.node()?;
    let import = NodeImport {
        text: None,
        file_base64: Some(BASE64_STANDARD.encode(input::file(&file, MAX_IMPORT_BYTES)?)),
        encoding,
        pool,
        tls,
        tls_ca,
        username,
        password,
        keys_per_second: moving.keys_per_second,
    };
    let in_file = |failure: CliError| failure.without("text: ");
    let answer = session.post(&cluster.path("import-previews"), &import).map_err(in_file)?;
    let preview: ImportPreview = typed(&answer)?;
    let (ready, refused) = (preview.count(RowVerdict::Ready), preview.count(RowVerdict::Refused));
    if !session.json {
        let headings = ["LINE", "ADDRESS", "NAME", "ZONE", "WEIGHT", "VERDICT", "PROBE"];
        print::table(preview.rows.iter().cloned(), (headings, cells))?;
    } else if moving.dry_run || refused > 0 {
        print::json(&answer)?;
    }
    preview.notes.iter().for_each(|note| print::note(note));
    preview.forecast.iter().for_each(|forecast| print::note(&forecast.text()));
    if let Some(first) = preview.rows.iter().find(|row| row.verdict == RowVerdict::Refused) {
        return Err(Exit::BadInput.because(format!(
            "Nothing was added, because of {}. Line {}: {}",
            plural(refused, "refused row"),
            first.line,
            optional(first.reason.as_ref())
        )));
    }
    if moving.dry_run {
        print::note(&format!("It would add {}.", plural(ready, "node")));
        return Ok(());
    }
    let answer = session.post(&cluster.path("imports"), &import).map_err(in_file)?;
    let added = answer["added"].as_array().map_or(0, Vec::len);
    moving.waiting.finish(session, &answer, &format!("Added {}.", plural(added, "node")))
}

fn cells(row: ImportRow) -> [String; 7] {
    let unprobed = row.verdict == RowVerdict::Ready && row.facts.is_none();
    let found = row.facts.map(|facts| {
        let memory = or_unknown(facts.limit_bytes, format::bytes);
        format!("memcached {}, {memory}", optional(facts.version))
    });
    [
        row.line.to_string(),
        optional(Some(row.address).filter(|address| !address.is_empty())),
        optional(row.name),
        optional(row.zone),
        optional(row.weight),
        if unprobed { "not probed".to_owned() } else { row.verdict.to_string() },
        optional(row.reason.or(found)),
    ]
}
