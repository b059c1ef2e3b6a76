//! `memdeck consoles` and `memdeck diagnostics`: Memdeck itself.

use memdeck_model::consoles::ControlServer;

use crate::{
    failure::Result,
    print::{self, time},
    session::{ApiSession, NoArguments},
};

pub(crate) fn list(session: &ApiSession, _: NoArguments) -> Result {
    let headings = ["HOST", "ADDRESS", "VERSION", "STATE", "LAST SEEN"];
    session.list(
        "/consoles",
        (headings, |server: ControlServer| {
            let state = match server {
                ControlServer { present: false, .. } => "away",
                ControlServer { leads: true, .. } => "leads",
                _ => "stands by",
            };
            let ControlServer { host, address, version, last_seen_at, .. } = server;
            [host, address, version, state.to_owned(), time(last_seen_at)]
        }),
    )
}

pub(crate) fn diagnostics(session: &ApiSession, _: NoArguments) -> Result {
    print::json(&session.get("/diagnostics")?)
}
