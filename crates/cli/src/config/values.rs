//! Checks of single values in the file, as the control server makes them.

use std::ops::RangeInclusive;

use memdeck_model::{
    names::{Label, Name},
    problem::{Problem, in_range, parse_field},
};

pub(super) type Checked<T = ()> = Result<T, Problem>;

pub(super) fn parse_name(field: &str, text: &str) -> Checked<String> {
    parse_field(field, text).map(|name: Name| name.to_string())
}

pub(super) fn parse_label(field: &str, text: &str) -> Checked<String> {
    parse_field(field, text).map(|label: Label| label.as_str().to_owned())
}

pub(super) fn within(field: &str, value: Option<i64>, range: RangeInclusive<u64>) -> Checked {
    value.map(|value| in_range(field, value, range)).transpose().map(drop)
}
