//! How an application connects to a bucket.

use serde::{Deserialize, Serialize};

/// Where the snippets read the bucket's secret.
pub const SECRET_VARIABLE: &str = "MEMCACHED_PASSWORD";

/// A bucket's addresses at the built-in gateway, and the code that connects to them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema), schema(as = Connection))]
pub struct ConnectionInfo {
    /// `host:port` of its own port if it has one, and else of the shared port.
    pub address: String,
    /// Where clients log in with the bucket's name and secret.
    pub shared_address: String,
    /// For each client, that for the bucket's own port first.
    pub snippets: Vec<Snippet>,
}

/// A whole program, or a framework's settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Snippet {
    /// A language or a framework, such as `python` or `django`.
    pub client: String,
    /// False if it is for the bucket's own port.
    pub shared_port: bool,
    pub code: String,
    /// What else it takes, in sentences.
    pub note: String,
    /// Why a port of the bucket's own would suit this client better, if the bucket has none.
    pub advice: Option<String>,
    /// The releases that Memdeck's tests run it with. Empty if no test runs it.
    pub tested_with: Vec<String>,
    /// Other releases that it has been run with once.
    pub tried_with: Vec<String>,
}

impl Snippet {
    /// Its releases, in a sentence.
    pub fn releases(&self) -> String {
        let (tested, tried) = (self.tested_with.join(", "), self.tried_with.join(", "));
        match (tested.is_empty(), tried.is_empty()) {
            (false, false) => format!("Tested with {tested}. Also tried with {tried}."),
            (false, true) => format!("Tested with {tested}."),
            (true, false) => format!("Tried with {tried}."),
            (true, true) => "Not tried with any release.".to_owned(),
        }
    }
}
