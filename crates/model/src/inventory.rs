//! Importing a list of nodes.

use serde::{Deserialize, Serialize};

use crate::{
    forecast::Forecast,
    names::{NodeId, OperationId, Secret},
    nodes::NodeFacts,
};

/// The largest list. In base64 it still fits a request.
pub const MAX_IMPORT_BYTES: usize = 128 << 10;

/// A list of nodes, as `text` or as a file: addresses, CSV, twemproxy's YAML or mcrouter's JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
pub struct NodeImport {
    pub text: Option<String>,
    /// A file's bytes as they are, up to 128 KB.
    pub file_base64: Option<String>,
    /// For a file that is not Unicode, such as `windows-1250`. By default it is guessed.
    pub encoding: Option<String>,
    /// One pool of a proxy's configuration. By default all.
    pub pool: Option<String>,
    /// This and the next three hold for every node, as in adding one.
    pub tls: Option<bool>,
    pub tls_ca: Option<String>,
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// The throttle. By default there is none.
    pub keys_per_second: Option<i64>,
}

crate::word_enum! {
    /// What a list of nodes was read as.
    ImportFormat {
        List = "list",
        Csv = "csv",
        Twemproxy = "twemproxy",
        Mcrouter = "mcrouter",
    }
}

crate::word_enum! {
    /// What an import does with a row.
    RowVerdict {
        /// It has passed its probe, and is added. Without `facts`, a refused row has kept it from
        /// being probed.
        Ready = "ready",
        /// It is in the cluster already, or earlier in the list.
        Skipped = "skipped",
        /// It stops the whole import.
        Refused = "refused",
    }
}

/// One node of a list.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ImportRow {
    /// Its line in the list, from 1.
    pub line: u32,
    /// In its canonical spelling. Empty if it is not an address.
    pub address: String,
    pub name: Option<String>,
    pub zone: Option<String>,
    pub weight: Option<i64>,
    pub verdict: RowVerdict,
    /// Why it is skipped, refused or not probed.
    pub reason: Option<String>,
    /// What the probe found, if it is ready.
    pub facts: Option<NodeFacts>,
}

/// What an import would do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ImportPreview {
    pub format: ImportFormat,
    /// The pools of a proxy's configuration.
    pub pools: Vec<String>,
    pub rows: Vec<ImportRow>,
    /// What was guessed or passed over, in sentences.
    pub notes: Vec<String>,
    /// What adding the nodes would lose. Null if it adds none.
    #[serde(default)]
    pub forecast: Option<Forecast>,
}

impl ImportPreview {
    pub fn count(&self, verdict: RowVerdict) -> usize {
        self.rows.iter().filter(|row| row.verdict == verdict).count()
    }
}

/// An import that has been accepted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Imported {
    /// The one rebalance that adds them all. Null if every row was skipped.
    pub operation_id: Option<OperationId>,
    /// The ids of the new nodes, in the list's order.
    pub added: Vec<NodeId>,
}
