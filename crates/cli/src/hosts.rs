//! `memdeck host`.

use clap::{Args, Subcommand};
use memdeck_model::{
    format::{self, megabytes, or_unknown},
    host_history::{HostPoint, HostSeries},
    hosts::{Host, HostToken},
};
use serde_json::json;

use crate::{
    failure::{Exit, Result},
    input::ConfirmFlag,
    print::{self, columns, optional, time},
    session::{ApiSession, typed},
};

pub(crate) const HOW_TO_JOIN: &str = "Get a join token with `memdeck host token`, and start \
                                      `memdeck agent` with it on that machine.";

#[derive(Subcommand)]
pub enum HostVerb {
    /// List hosts
    List,
    /// Show a host, its nodes, and the other memcached processes on it
    Show {
        /// Its name or id
        host: String,
    },
    /// Print a token with which one agent can join
    Token,
    /// End the credential of a host's agent. Its nodes run on
    Revoke(ConfirmedHost),
    /// Delete a host that has no managed nodes
    Remove(ConfirmedHost),
}

#[derive(Args)]
pub struct ConfirmedHost {
    /// Its name or id
    host: String,
    #[command(flatten)]
    consent: ConfirmFlag,
}

/// The host that has `text` as its name, in any letter case, or else as its id.
pub(crate) fn find(session: &ApiSession, text: &str) -> Result<Host> {
    let hosts: Vec<Host> = session.all("/hosts")?;
    let named = hosts.iter().find(|host| host.name.to_lowercase() == text.to_lowercase());
    let found = named.or_else(|| hosts.iter().find(|host| host.id.to_string() == text));
    let missing = || Exit::NotFound.because(format!("No host has the name or id {text}."));
    found.cloned().ok_or_else(missing)
}

pub(crate) fn path(host: &Host) -> String {
    format!("/hosts/{}", host.id)
}

pub(crate) fn print_load(series: HostSeries) -> Result {
    let flow = |bytes: Option<f64>| or_unknown(bytes, |bytes| format!("{}/s", format::size(bytes)));
    let columns = columns! { |point: HostPoint|
        "TIME" => time(point.at),
        "MEMORY USED" => or_unknown(point.memory_used_bytes(), format::bytes),
        "SWAP USED" => or_unknown(point.load.swap_used_bytes, format::bytes),
        "SWAPPING" => flow(point.load.swapped_bytes_per_second),
        "CPU" => or_unknown(point.load.cpu, format::percent),
        "IN" => flow(point.load.bytes_in_per_second),
        "OUT" => flow(point.load.bytes_out_per_second),
        "RETRANSMITS" => or_unknown(point.load.retransmits_per_second, format::rate),
    };
    print::table(series.points, columns)
}

pub(crate) fn run(session: &ApiSession, verb: HostVerb) -> Result {
    match verb {
        HostVerb::List => session.list(
            "/hosts",
            columns! { |host: Host|
                "ID" => host.id,
                "NAME" => host.name,
                "STATE" => host.state,
                "NODES" => host.nodes.len(),
                "FOUND" => host.found.len(),
                "MEMORY" => or_unknown(host.facts.memory_bytes, format::bytes),
                "PROMISED" => format::bytes(host.promised_bytes),
                "SPARE" => or_unknown(host.spare_mb, megabytes),
                "CPU" => or_unknown(host.load.and_then(|load| load.cpu), format::percent),
                "MEMCACHED" => optional(host.facts.memcached_version),
                "PROBLEM" => optional(host.facts.problem),
            },
        ),
        HostVerb::Show { host } => session.show(&path(&find(session, &host)?)),
        HostVerb::Token => {
            let answer = session.post("/host-tokens", json!({}))?;
            let HostToken { token, expires_at } = typed(&answer)?;
            let sentence = format!(
                "It works once, until {}. On the host, put it in MEMDECK_TOKEN and run: \
                 memdeck agent --console {}",
                time(expires_at),
                session.url
            );
            session.reveal(&answer, &sentence, token.expose())
        }
        HostVerb::Revoke(ConfirmedHost { host, consent }) => {
            let host: Host = find(session, &host)?;
            let name: &str = &host.name;
            consent.ask(|| Ok(format!("Revoke {name}? Its agent will need a new join token.")))?;
            let done = format!("Revoked the credential of the host {name}.");
            session.trigger(&format!("{}/revoke", path(&host)), &done)
        }
        HostVerb::Remove(ConfirmedHost { host, consent }) => {
            let host: Host = find(session, &host)?;
            consent.ask(|| Ok(format!("Delete the host {}, and its history?", host.name)))?;
            session.remove(&path(&host), &format!("Deleted the host {}.", host.name))
        }
    }
}
