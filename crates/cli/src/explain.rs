//! `memdeck explain`: why a hit ratio fell.

use clap::Args;
use memdeck_model::{
    format,
    misses::{Explanation, NewMisses},
};

use crate::{
    failure::Result,
    periods::{PeriodFlags, note_period},
    print::{self, columns},
    session::ApiSession,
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
    session.present(&session.get(&period.add_to(&path))?, describe)
}

fn describe(explanation: Explanation) -> Result {
    let Explanation { summary, advice, evidence, events, from, to, .. } = explanation;
    note_period(from, to);
    [summary].iter().chain(&advice).try_for_each(|sentence| print::line(sentence))?;
    if !evidence.is_empty() {
        let columns = columns! { |it: NewMisses|
            "NEW MISSES" => format::percent(it.share),
            "CAUSE" => it.cause,
            "FAMILY" => it.family,
            "BUCKET" => it.bucket,
        };
        print::line("")?;
        print::table(evidence, columns)?;
    }
    if !events.is_empty() {
        print::line("")?;
        print::table(events, (["TIME", "EVENT"], |it| [print::time(it.at), it.message]))?;
    }
    Ok(())
}
