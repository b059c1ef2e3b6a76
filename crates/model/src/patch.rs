//! Fields of a `PATCH` that can be left alone, set, or cleared with `null`.

use serde::{Deserialize, Deserializer};

/// Reads a field that is present as `Some`, so that `null` differs from absence.
pub fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(input).map(Some)
}
