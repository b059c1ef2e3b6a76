//! `memdeck consoles` and `memdeck diagnostics`: Memdeck itself.

use memdeck_model::consoles::ControlServer;

use crate::{
    NoArguments,
    failure::Result,
    print::{self, time},
    session::Session,
};

pub(crate) fn list(session: &Session, _: NoArguments) -> Result {
    let headings = ["HOST", "ADDRESS", "VERSION", "STATE", "LAST SEEN"];
    session.list("/consoles", headings, |console: ControlServer| {
        let state = match console {
            ControlServer { present: false, .. } => "away",
            ControlServer { leads: true, .. } => "leads",
            _ => "stands by",
        };
        let ControlServer { host, address, version, last_seen_at, .. } = console;
        [host, address, version, state.to_owned(), time(last_seen_at)]
    })
}

pub(crate) fn diagnostics(session: &Session, _: NoArguments) -> Result {
    print::json(&session.get("/diagnostics")?)
}
