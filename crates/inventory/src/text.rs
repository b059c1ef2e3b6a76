//! From a file's bytes to text.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use memdeck_model::problem::Problem;

use crate::rows::fault;

/// The text of a file.
#[derive(Debug)]
pub struct DecodedText {
    pub text: String,
    /// The code page, if nothing in the file tells it and it had to be guessed.
    pub guessed: Option<&'static str>,
}

/// Decodes Unicode in any of its usual forms, and else the code page `encoding`, or a guess.
pub fn decode(bytes: &[u8], encoding: Option<&str>) -> Result<DecodedText, Problem> {
    let named = encoding.map(|label| {
        Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
            Problem::invalid("encoding", "That encoding is unknown. Write one as windows-1252.")
        })
    });
    let named: Option<&Encoding> = named.transpose()?;
    let refuse = |message: &str| Err(Problem::invalid("text", message));
    match bytes {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return refuse("That is a workbook or an archive, not text. Save it as CSV.");
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return refuse("The file is in UTF-32. Save it as UTF-8.");
        }
        _ => {}
    }
    let (known, mark) = match Encoding::for_bom(bytes) {
        Some((encoding, mark)) => (Some(encoding), mark),
        None => (unmarked_unicode(bytes).or(named), 0),
    };
    let encoding = known.unwrap_or_else(|| {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(bytes, true);
        detector.guess(None, Utf8Detection::Deny)
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if let Some(at) = text.find(|c| c == '\0' || (damaged && c == char::REPLACEMENT_CHARACTER)) {
        let line = text[..at].matches('\n').count() as u32 + 1;
        let message = format!("This is not {} text. Save it as UTF-8.", encoding.name());
        return Err(fault(line, message));
    }
    Ok(DecodedText { text: text.into_owned(), guessed: known.is_none().then(|| encoding.name()) })
}

/// Addresses are ASCII, so in UTF-16 every other byte of them is zero.
fn unmarked_unicode(bytes: &[u8]) -> Option<&'static Encoding> {
    let zeros = |first: usize| bytes.iter().skip(first).step_by(2).filter(|b| **b == 0).count();
    match (zeros(0), zeros(1)) {
        (even, odd) if even.max(odd) * 8 > bytes.len() => {
            Some(if odd > even { UTF_16LE } else { UTF_16BE })
        }
        _ => str::from_utf8(bytes).is_ok().then_some(UTF_8),
    }
}

/// One kind of line end, one kind of space, nothing that cannot be seen, and no Markdown fence.
pub(crate) fn tidy(text: &str) -> String {
    let plain = |c: char| match c {
        '\r' | '\u{85}' | '\u{2028}' | '\u{2029}' => Some('\n'),
        '\u{a0}' | '\u{2007}' | '\u{2009}' | '\u{202f}' | '\u{3000}' => Some(' '),
        // The last is DOS's end of file.
        '\u{feff}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2060}' | '\0' | '\u{1a}' => None,
        _ => Some(c),
    };
    let text: String =
        text.replace("\r\r\n", "\n").replace("\r\n", "\n").chars().filter_map(plain).collect();
    let lines = text.split('\n').map(|line| if line.starts_with("```") { "" } else { line });
    lines.collect::<Vec<&str>>().join("\n")
}
