//! The one error that people see, beside a form's field or as an RFC 9457 answer.

use std::{fmt, ops::RangeInclusive, str::FromStr};

use serde::{Deserialize, Serialize};

crate::word_enum! {
    /// The class of a [`Problem`], which decides its HTTP status.
    ProblemKind {
        Invalid = "invalid",
        Unauthenticated = "unauthenticated",
        Forbidden = "forbidden",
        NotFound = "not-found",
        Conflict = "conflict",
        Throttled = "throttled",
        Unavailable = "unavailable",
        Internal = "internal",
    }
}

impl ProblemKind {
    pub fn http_status(self) -> u16 {
        match self {
            Self::Invalid => 422,
            Self::Unauthenticated => 401,
            Self::Forbidden => 403,
            Self::NotFound => 404,
            Self::Conflict => 409,
            Self::Throttled => 429,
            Self::Unavailable => 503,
            Self::Internal => 500,
        }
    }
}

/// Why a request was refused, in a sentence that names the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub kind: ProblemKind,
    /// The input field at fault, by its JSON name.
    pub field: Option<String>,
    pub message: String,
}

impl Problem {
    pub fn new(kind: ProblemKind, message: impl Into<String>) -> Self {
        Self { kind, field: None, message: message.into() }
    }

    pub fn invalid(field: &str, message: impl Into<String>) -> Self {
        Self::new(ProblemKind::Invalid, message).at(field)
    }

    pub fn conflict(field: &str, message: impl Into<String>) -> Self {
        Self::new(ProblemKind::Conflict, message).at(field)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(ProblemKind::NotFound, message)
    }

    /// Blames `field`.
    pub fn at(mut self, field: &str) -> Self {
        self.field = Some(field.to_owned());
        self
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.message)
    }
}

impl std::error::Error for Problem {}

/// Parses the input field `field`, blaming it on failure.
pub fn parse_field<T: FromStr<Err = String>>(field: &str, text: &str) -> Result<T, Problem> {
    text.parse().map_err(|message: String| Problem::invalid(field, message))
}

/// Checks that the number in the input field `field` lies in `range`.
pub fn in_range<T>(field: &str, value: i64, range: RangeInclusive<T>) -> Result<T, Problem>
where
    T: TryFrom<i64> + PartialOrd + fmt::Display,
{
    T::try_from(value).ok().filter(|value| range.contains(value)).ok_or_else(|| {
        let (least, most) = (range.start(), range.end());
        Problem::invalid(field, format!("Enter a whole number from {least} to {most}."))
    })
}
