//! Secrets, which come from the environment.

use anyhow::{Result, anyhow};
use memdeck_model::names::Secret;

/// The variable `name`, unless it is unset or empty.
pub fn secret_variable(name: &str) -> Result<Option<Secret>> {
    // Only its text, as a script's exit codes are not a server's.
    memdeck_cli::input::secret(name).map_err(|failure| anyhow!("{failure}"))
}

pub(super) fn database_url(given: Option<&Secret>) -> Result<Option<Secret>> {
    match given.filter(|url| !url.expose().is_empty()) {
        Some(url) => Ok(Some(url.clone())),
        None => secret_variable("DATABASE_URL"),
    }
}
