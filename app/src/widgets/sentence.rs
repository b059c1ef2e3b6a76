//! An explanation's sentence, with its key patterns as code and its times by the reader's clock.

use super::context::AppContext;
use crate::prelude::*;

/// `words` speak of about the Unix time `at`. What stands between backticks is a key pattern.
pub fn sentence(words: String, at: i64) -> AnyView {
    let app = AppContext::current();
    dynamic(move || {
        let piece = |(is_pattern, text): (bool, String)| match is_pattern {
            true => any_view! { <code class="pattern">{text}</code> },
            false => text.into_any(),
        };
        pieces(&words, app.zone_offset(at)).into_iter().map(piece).collect::<Vec<AnyView>>()
    })
}

/// Each piece, and whether it is a pattern.
fn pieces(mut words: &str, zone_offset: i64) -> Vec<(bool, String)> {
    let mut pieces: Vec<(bool, String)> = Vec::new();
    while let Some((before, after)) = words.split_once('`') {
        let Some((pattern, rest)) = after.split_once('`') else { break };
        pieces.push((false, with_local_times(before, zone_offset)));
        pieces.push((true, pattern.to_owned()));
        words = rest;
    }
    pieces.push((false, with_local_times(words, zone_offset)));
    pieces
}

/// Follows each `14:02 UTC` with that time on a clock that is `zone_offset` seconds ahead.
fn with_local_times(text: &str, zone_offset: i64) -> String {
    let seconds = |part: &str| {
        let (hours, minutes) = part.strip_suffix(" UTC")?.rsplit(' ').next()?.split_once(':')?;
        let [hours, minutes] = [hours, minutes].map(|it| it.parse::<u8>().ok().map(i64::from));
        Some(hours? * 3600 + minutes? * 60)
    };
    let mut out = String::new();
    for part in text.split_inclusive(" UTC") {
        out += part;
        if let Some(at) = seconds(part).filter(|_| zone_offset != 0) {
            out += &format!(" ({} local time)", format::clock(at + zone_offset, Detail::Minute));
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_stand_apart_and_times_get_the_local_one() {
        let shown = |words, offset| {
            let marked =
                |(code, text): (bool, String)| if code { format!("[{text}]") } else { text };
            pieces(words, offset).into_iter().map(marked).collect::<String>()
        };
        let words = "Down at 00:02 UTC. `a 1:2 UTC` keys. At 23:50 UTC: it`s in UTC.";
        assert_eq!(
            shown(words, 0),
            "Down at 00:02 UTC. [a 1:2 UTC] keys. At 23:50 UTC: it`s in UTC."
        );
        assert_eq!(
            shown(words, -12_600),
            "Down at 00:02 UTC (20:32 local time). [a 1:2 UTC] keys. At 23:50 UTC (20:20 local time): it`s in UTC."
        );
    }
}
