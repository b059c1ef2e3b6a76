//! What commands read besides their flags: files, secrets, and a person's consent.

use std::{
    env,
    fs::File,
    io::{self, BufRead, IsTerminal, Read, Write},
    path::Path,
    str::FromStr,
};

use clap::Args;
use memdeck_model::names::Secret;

use crate::failure::{Exit, Result, plain};

/// The file at `path`, or standard input for `-`.
pub(crate) fn file(path: &Path, most: usize) -> Result<Vec<u8>> {
    let mut bytes: Vec<u8> = Vec::new();
    let mut read = |source: &mut dyn Read| source.take(most as u64 + 1).read_to_end(&mut bytes);
    let length = match path == Path::new("-") {
        true => read(&mut io::stdin()),
        false => File::open(path).and_then(|mut file| read(&mut file)),
    };
    let refuse = |cause: String| Err(Exit::BadInput.because(cause).about(path.display()));
    match length {
        Ok(length) if length > most => refuse(format!("It has more than {} KB.", most >> 10)),
        Ok(_) => Ok(bytes),
        Err(error) => refuse(error.to_string()),
    }
}

/// A file in any form of Unicode, as editors and shells on Windows write it.
pub(crate) fn text_file(path: &Path, most: usize) -> Result<String> {
    match memdeck_inventory::decode(&file(path, most)?, Some("utf-8")) {
        Ok(decoded) => Ok(decoded.text),
        Err(problem) => Err(Exit::BadInput.because(problem).about(path.display())),
    }
}

pub(crate) fn certificates(path: Option<&Path>) -> Result<Option<String>> {
    path.map(|path| text_file(path, 128 << 10)).transpose()
}

/// The variable `name`, unless it is unset or empty. Secrets have no flags: others can read those.
pub fn secret(name: &str) -> Result<Option<Secret>> {
    match env::var(name) {
        Ok(value) => Ok((!value.is_empty()).then(|| value.into())),
        Err(env::VarError::NotPresent) => Ok(None),
        Err(env::VarError::NotUnicode(_)) => {
            Err(Exit::BadInput.because(format!("{name} is not UTF-8 text")))
        }
    }
}

/// A flag's value, or `none` to clear it.
#[derive(Clone)]
pub struct OrNone<T>(pub Option<T>);

impl<T: FromStr> FromStr for OrNone<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        Ok(Self((!text.eq_ignore_ascii_case("none")).then(|| text.parse()).transpose()?))
    }
}

/// As a field of a `PATCH`.
pub(crate) fn patch<T>(flag: Option<OrNone<T>>) -> Option<Option<T>> {
    flag.map(|given| given.0)
}

#[derive(Args)]
pub struct ConfirmFlag {
    /// Do not ask first. Without a terminal, nothing is asked anyway
    #[arg(long, short)]
    yes: bool,
}

impl ConfirmFlag {
    /// Asks a person at a terminal before something that cannot be undone.
    pub(crate) fn ask(&self, question: impl FnOnce() -> Result<String>) -> Result {
        if self.yes || !io::stdin().is_terminal() || !io::stderr().is_terminal() {
            return Ok(());
        }
        let _ = write!(io::stderr(), "{} [y/N] ", plain(&question()?));
        let mut answer = String::new();
        let _ = io::stdin().lock().take(100).read_line(&mut answer);
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(Exit::Failed.because("Nothing was changed.")),
        }
    }
}
