//! `memdeck explain`: why a hit ratio fell.

use clap::Args;
use memdeck_model::{
    format,
    misses::{Explanation, NewMisses},
};
use serde_json::Value;

use crate::{
    failure::Result,
    periods::{PeriodFlags, note_period},
    print::{self, columns},
    session::{ApiSession, typed},
    stats,
};

#[derive(Args)]
pub struct ExplainArguments {
    /// Whose hit ratio
    #[arg(value_parser = ["cluster", "node", "bucket", "tenant", "application"])]
    kind: String,
    /// Its name. For a node, also its id or address
    name: String,
    #[command(flatten)]
    period: PeriodFlags,
}

pub(crate) fn run(session: &ApiSession, arguments: ExplainArguments) -> Result {
    let ExplainArguments { kind, name, period } = arguments;
    let path: String = format!("{}/explanation", stats::subject(session, &kind, &name)?);
    let answer: Value = session.get(&period.add_to(&path))?;
    if session.json {
        return print::json(&answer);
    }
    let Explanation { summary, advice, evidence, events, from, to, .. } = typed(&answer)?;
    note_period(from, to);
    [summary].iter().chain(&advice).try_for_each(|sentence| print::line(sentence))?;
    if !evidence.is_empty() {
        let (headings, row) = columns! { |it: NewMisses|
            "NEW MISSES" => format::percent(it.share),
            "CAUSE" => it.cause,
            "FAMILY" => it.family,
            "BUCKET" => it.bucket,
        };
        print::line("")?;
        print::table(headings, evidence.into_iter().map(row))?;
    }
    if !events.is_empty() {
        print::line("")?;
        print::table(
            ["TIME", "EVENT"],
            events.into_iter().map(|it| [print::time(it.at), it.message]),
        )?;
    }
    Ok(())
}
