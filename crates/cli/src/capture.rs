//! `memdeck node capture`: the traffic that goes straight to a node, and its evictions.

use std::{thread::sleep, time::Instant};

use memdeck_model::{
    format::{self, or_unknown},
    keys::{Capture, CapturedKey},
};
use serde_json::json;

use crate::{
    failure::{Exit, Result},
    operations::{ASK_EVERY, advance, with_bar},
    print,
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
        let row = |found: &CapturedKey| {
            let [ops, misses] = [found.ops_per_second, found.misses_per_second].map(format::rate);
            let hit_ratio = or_unknown(found.hit_ratio, format::percent);
            [found.key.clone(), ops, misses, hit_ratio, format::bytes(found.value_bytes)]
        };
        let headings = ["KEY", "OPS", "MISSES", "HIT RATIO", "VALUE"];
        print::table(headings, capture.hottest.iter().map(row))?;
    }
    let [ops, evictions, lost] = [capture.ops, capture.evictions, capture.lost].map(format::count);
    if capture.lost > 0 {
        print::note(&format!("The node dropped {lost} lines, so the rates are too low."));
    }
    session.done(&answer, &format!("Ops: {ops}. Evictions: {evictions}."))?;
    capture.problem.map_or(Ok(()), |cause| Err(Exit::OperationFailed.because(cause)))
}
