//! Why a sign-on failed, in words that repeat nothing secret.

use memdeck_model::problem::{Problem, ProblemKind};

/// An error code of OAuth, such as `access_denied`. Any other text is not repeated.
pub fn error_code(text: &str) -> &str {
    let plain = text.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    if plain && (1..=40).contains(&text.len()) { text } else { "an error" }
}

/// The provider has failed, or is not set up as Memdeck was told.
pub fn failure(what: impl std::fmt::Display) -> Problem {
    Problem::new(ProblemKind::Unavailable, format!("The sign-on provider {what}."))
}

/// What the provider sent does not prove who this is.
pub fn unproven(why: impl std::fmt::Display) -> Problem {
    Problem::new(ProblemKind::Forbidden, format!("The provider's ID token was refused: {why}."))
}
