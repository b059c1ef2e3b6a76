//! `memdeck node capture` and `node sampling`: the traffic that goes straight to a node, and its evictions.

use std::{thread::sleep, time::Instant};

use memdeck_model::{
    direct_sampling::{DirectSample, DirectSampling, DirectSamplingChange},
    format::{self, or_unknown},
    keys::{Capture, CapturedKey},
};
use serde_json::{Value, json};

use crate::{
    failure::{Exit, Result},
    misses,
    operations::{ASK_EVERY, advance, with_bar},
    periods::note_period,
    print::{self, columns},
    session::{ApiSession, typed},
};

/// How long a capture may outlast its seconds before we stop waiting.
const GRACE_SECONDS: u64 = 30;

/// Captures at the node with the path `node`, and prints what was seen.
pub(crate) fn run(session: &ApiSession, node: &str, seconds: u32) -> Result {
    let path = format!("{node}/capture");
    let (mut answer, began) = (session.post(&path, json!({"seconds": seconds}))?, Instant::now());
    let capture = with_bar(|bar| {
        loop {
            let (capture, spent): (Capture, _) = (typed(&answer)?, began.elapsed());
            if !capture.running {
                return Ok(capture);
            }
            if spent.as_secs() > u64::from(seconds) + GRACE_SECONDS {
                return Err(Exit::TimedOut.because(format!("the capture goes on, as {path}")));
            }
            let words = format!("{} ops", format::count(capture.ops));
            advance(bar, spent.as_secs_f64() / f64::from(seconds), &words);
            sleep(ASK_EVERY);
            answer = session.get(&path)?;
        }
    })?;
    if !session.json {
        print_keys(&capture.hottest)?;
    }
    let [ops, evictions, lost] = [capture.ops, capture.evictions, capture.lost].map(format::count);
    if capture.lost > 0 {
        print::note(&format!("The node dropped {lost} lines, so the rates are too low."));
    }
    session.done(&answer, &format!("Ops: {ops}. Evictions: {evictions}."))?;
    capture.problem.map_or(Ok(()), |cause| Err(Exit::OperationFailed.because(cause)))
}

fn print_keys(keys: &[CapturedKey]) -> Result {
    let columns = columns! { |found: &CapturedKey|
        "KEY" => found.key,
        "OPS" => format::rate(found.ops_per_second),
        "MISSES" => format::rate(found.misses_per_second),
        "HIT RATIO" => or_unknown(found.hit_ratio, format::percent),
        "VALUE" => format::bytes(found.value_bytes),
    };
    print::table(keys, columns)
}

/// Prints the sampling of the node with the path `node`, after turning it on or off if asked to.
pub(crate) fn sampling(session: &ApiSession, node: &str, enabled: Option<bool>) -> Result {
    let path: String = format!("{node}/direct-sampling");
    let answer: Value = match enabled {
        Some(enabled) => session.patch(&path, DirectSamplingChange { enabled })?,
        None => session.get(&path)?,
    };
    session.present(&answer, |DirectSampling { state, problem, sample, .. }| {
        print::line(format!("State: {state}. {}", problem.unwrap_or_default()).trim_end())?;
        let Some(DirectSample { from, to, hot_keys, families, cost, .. }) = sample else {
            return Ok(());
        };
        note_period(from, to);
        [cost.summary.as_str(), ""].into_iter().try_for_each(print::line)?;
        print_keys(&hot_keys)?;
        print::line("")?;
        misses::print_families(families)
    })
}
