//! A value spelled out as text, JSON or hex.

use memdeck_model::keys::{Encoding, ItemValue, key_text, to_hex};
use serde::de::IgnoredAny;

const BYTES_ON_A_LINE: usize = 16;
/// Deeper JSON is indented no further, so that its text stays near the value's own size.
const DEEPEST_INDENT: usize = 12;

/// `form` is `json`, `hex`, or anything else for text.
pub fn format_value(value: &ItemValue, form: &str) -> Result<String, &'static str> {
    match (form, value.encoding) {
        ("hex", _) => Ok(hex(&value.bytes())),
        ("json", _) => (String::from_utf8(value.bytes()).ok())
            .filter(|text| serde_json::from_str::<IgnoredAny>(text).is_ok())
            .map(|text| indent(&text))
            .ok_or("This value is not JSON."),
        (_, Encoding::Text) => Ok(value.value.clone()),
        (_, Encoding::Hex) => Ok(key_text(&value.bytes())),
    }
}

fn hex(bytes: &[u8]) -> String {
    let line = |line: &[u8]| line.chunks(2).map(to_hex).collect::<Vec<String>>().join(" ");
    bytes.chunks(BYTES_ON_A_LINE).map(line).collect::<Vec<String>>().join("\n")
}

/// Changes only white space. Parsing and printing would reorder keys and round long numbers.
fn indent(json: &str) -> String {
    let (mut out, mut depth) = (String::new(), 0_usize);
    let (mut quoted, mut escaped, mut opened) = (false, false, false);
    let new_line = |out: &mut String, depth: usize| {
        out.push('\n');
        out.push_str(&"  ".repeat(depth.min(DEEPEST_INDENT)));
    };
    for c in json.chars() {
        if quoted {
            (quoted, escaped) = (escaped || c != '"', !escaped && c == '\\');
            out.push(c);
            continue;
        }
        if c.is_ascii_whitespace() {
            continue;
        }
        let closes = matches!(c, '}' | ']');
        depth = depth.saturating_sub(closes.into());
        if closes != opened {
            new_line(&mut out, depth);
        }
        out.push(c);
        (quoted, opened) = (c == '"', matches!(c, '{' | '['));
        depth += usize::from(opened);
        match c {
            ',' => new_line(&mut out, depth),
            ':' => out.push(' '),
            _ => {}
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_keeps_its_order_its_numbers_and_its_strings() {
        let json = r#"{"z":[12345678901234567890123, {}], "a":"x\", {\\"}"#;
        let lines = [
            "{",
            r#"  "z": ["#,
            "    12345678901234567890123,",
            "    {}",
            "  ],",
            r#"  "a": "x\", {\\""#,
            "}",
        ];
        assert_eq!(indent(json), lines.join("\n"));
    }
}
