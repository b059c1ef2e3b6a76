//! Secrets, which come from the environment.

use std::env;

use anyhow::{Result, bail};
use memdeck_model::names::Secret;

/// The variable `name`, unless it is unset or empty.
pub fn secret_variable(name: &str) -> Result<Option<Secret>> {
    match env::var(name) {
        Ok(value) => Ok((!value.is_empty()).then(|| value.into())),
        Err(env::VarError::NotPresent) => Ok(None),
        Err(env::VarError::NotUnicode(_)) => bail!("{name} is not UTF-8 text"),
    }
}

pub(super) fn database_url(given: Option<&Secret>) -> Result<Option<Secret>> {
    match given.filter(|url| !url.expose().is_empty()) {
        Some(url) => Ok(Some(url.clone())),
        None => secret_variable("DATABASE_URL"),
    }
}
