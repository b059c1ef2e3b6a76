//! Why a command failed, and the exit code that tells a script.

use std::{fmt, process::ExitCode};

pub type Result<T = (), E = CliError> = std::result::Result<T, E>;

/// The numbers are kept for ever.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Exit {
    Failed = 1,
    /// Also what clap gives for a bad command line.
    BadInput = 2,
    NotAllowed = 3,
    NotFound = 4,
    Conflict = 5,
    /// The control server, or its Postgres, does not answer.
    Unavailable = 6,
    OperationFailed = 7,
    /// `status` has found some, `node can-stop` a risk, or `adoption preview` no hashing. Or a
    /// restart has met some, or the drain for a maintenance has lost keys.
    Trouble = 8,
    TimedOut = 9,
    /// `apply --check` has found a difference.
    Drift = 10,
}

impl Exit {
    pub fn of_status(status: u16) -> Self {
        match status {
            400 | 405 | 413 | 422 => Self::BadInput,
            401 | 403 => Self::NotAllowed,
            404 => Self::NotFound,
            409 => Self::Conflict,
            408 | 429 | 502..=504 => Self::Unavailable,
            _ => Self::Failed,
        }
    }

    pub fn because(self, message: impl fmt::Display) -> CliError {
        CliError { exit: self, message: message.to_string() }
    }
}

/// A sentence for a person, and an exit code for a script.
#[derive(Debug)]
pub struct CliError {
    pub(crate) exit: Exit,
    message: String,
}

impl CliError {
    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(self.exit as u8)
    }

    /// Drops the head of a field's path, where the command has only one of what it counts.
    pub(crate) fn without(self, head: &str) -> Self {
        self.exit.because(self.message.trim_start_matches(head))
    }

    /// Says what it is about.
    pub(crate) fn about(self, subject: impl fmt::Display) -> Self {
        self.exit.because(format!("{subject}: {}", self.message))
    }
}

impl fmt::Display for CliError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<String> = self.message.lines().map(plain).collect();
        out.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for CliError {}

/// `text` with nothing in it that a terminal would obey.
pub(crate) fn plain(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect()
}
