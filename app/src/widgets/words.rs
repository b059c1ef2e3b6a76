//! Figures in words, beyond those of the model's `format`.

use crate::prelude::*;

pub fn bytes_per_second(rate: f64) -> String {
    format!("{}/s", format::size(rate))
}

/// "1 MB of 4 MB", and that share, for a gauge.
pub fn bytes_of(part: Option<u64>, whole: Option<u64>) -> (String, Option<f64>) {
    let share = part.zip(whole).map(|(part, whole)| part as f64 / whole as f64);
    let [part, whole] = [part, whole].map(|bytes| or_unknown(bytes, format::bytes));
    (format!("{part} of {whole}"), share)
}

/// Those that there are, with dots between them.
pub fn details(parts: &[Option<String>]) -> String {
    parts.iter().flatten().cloned().collect::<Vec<String>>().join(" · ")
}
