//! Decides whether the host can run an order, and where.

use std::{
    io::ErrorKind,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use memdeck_local::try_bind;
use memdeck_model::{
    MB,
    agent_link::ProcessOrder,
    memcached_settings::MemcachedSettings,
    names::ProcessId,
    problem::{Problem, ProblemKind},
};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::{
    address::{LEAST_PORT, candidate_ports},
    command_line,
    folder::{SavedNode, SavedRun},
    found::SeenMemcached,
    host::{LocalHost, Reservation, SCAN_AGE},
    load,
    memory_files::least_memory_mb,
    program::InstalledMemcached,
};

/// A tenth stays free for the system, and for what memcached takes beyond its limit.
const RESERVED_PART: u64 = 10;

pub fn refusal(message: impl Into<String>) -> Problem {
    Problem::new(ProblemKind::Unavailable, message)
}

/// All that can be checked while the node's last run still serves.
pub fn check(host: &LocalHost, order: &ProcessOrder, saved: &SavedNode) -> Result<(), Problem> {
    let settings: MemcachedSettings = order.settings.validated().map_err(|problem| {
        let field: String = problem.field.unwrap_or_default();
        Problem::invalid(&field, format!("The agent refuses this {field}. {}", problem.message))
    })?;
    if order.port.is_some_and(|port| port < LEAST_PORT) {
        return Err(Problem::invalid("port", format!("Enter a port from {LEAST_PORT} to 65535.")));
    }
    if settings.memory_mb > saved.admitted_mb {
        check_memory(host, order.id, settings.memory_mb)?;
    }
    allow_open_files(settings.max_connections.into())
}

/// For a node that has no process.
pub fn reserve(
    host: &LocalHost,
    order: &ProcessOrder,
    saved: &SavedNode,
    installed: &InstalledMemcached,
) -> Result<Reservation, Problem> {
    check(host, order, saved)?;
    let ip: IpAddr = match saved.address {
        Some(address) => address.ip(),
        None => host.node_address.borrow().clone().map_err(refusal)?,
    };
    let address: SocketAddr = match order.port.or(saved.address.map(|address| address.port())) {
        Some(port) => check_port(host, order.id, (ip, port).into())?,
        None => (candidate_ports().map(|port| check_port(host, order.id, (ip, port).into())))
            .find(|tried| !matches!(tried, Err(problem) if problem.field.is_some()))
            .unwrap_or_else(|| Err(Problem::conflict("port", "No port is free. Name one.")))?,
    };
    let memory_file = prepare_memory_file(host, order, saved, installed);
    if let Err(cause) = &memory_file {
        tracing::info!(%address, "this node gets no memory file, so it cannot restart warm: {cause}");
    }
    let memory_mb: u64 = order.settings.memory_mb;
    let reservation = Reservation { address, memory_mb, has_memory_file: memory_file.is_ok() };
    host.reservations.borrow_mut().insert(order.id, reservation);
    Ok(reservation)
}

/// The reservations of this agent's other nodes.
fn other_nodes(host: &LocalHost, id: ProcessId) -> Vec<(ProcessId, Reservation)> {
    let all = host.reservations.borrow();
    all.iter().filter(|(other, _)| **other != id).map(|(id, it)| (*id, *it)).collect()
}

/// The memcached processes that are not this agent's.
fn foreign_nodes(host: &LocalHost, age: Duration) -> Vec<SeenMemcached> {
    let is_own = |marker: &String| command_line::agent_key(marker) == Some(&host.key);
    let mut seen: Vec<SeenMemcached> = host.scanner.borrow_mut().scan(age).to_vec();
    seen.retain(|it| !it.options.marker.as_ref().is_some_and(is_own));
    seen
}

fn check_memory(host: &LocalHost, id: ProcessId, memory_mb: u64) -> Result<(), Problem> {
    let all_mb: u64 = load::memory_bytes().ok_or_else(|| {
        refusal("The agent cannot read its host's memory. Let it read /proc/meminfo.")
    })? / MB;
    let own = other_nodes(host, id).into_iter().map(|(_, it)| it.memory_mb);
    let others = foreign_nodes(host, Duration::from_millis(100)).into_iter();
    let others = others.filter_map(|it| Some(it.options.memory_limit_bytes? / MB));
    let promised_mb: u64 = own.chain(others).fold(0, u64::saturating_add);
    let spare_mb: u64 = (all_mb - all_mb / RESERVED_PART).saturating_sub(promised_mb);
    if memory_mb <= spare_mb {
        return Ok(());
    }
    let message = format!(
        "The host has room for {spare_mb} MB, not {memory_mb} MB. Of its {all_mb} MB a tenth stays \
         free, and its other memcached processes may take {promised_mb} MB. Choose less, or another host."
    );
    Err(Problem::conflict("memory_mb", message))
}

/// memcached sets its limit to its connections, which it can only lower.
fn allow_open_files(wanted: u64) -> Result<(), Problem> {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return Ok(()) };
    if wanted <= hard || setrlimit(Resource::RLIMIT_NOFILE, soft, wanted).is_ok() {
        return Ok(());
    }
    let message = format!(
        "The host allows a process {hard} open files, too few for {wanted} connections. Choose \
         fewer, or raise the agent's limit (LimitNOFILE in its systemd unit)."
    );
    Err(Problem::conflict("max_connections", message))
}

fn check_port(host: &LocalHost, id: ProcessId, address: SocketAddr) -> Result<SocketAddr, Problem> {
    let is_reserved: bool = other_nodes(host, id).iter().any(|(_, it)| it.address == address);
    let (ip, port) = (address.ip(), address.port());
    match try_bind(address) {
        Ok(()) if !is_reserved => Ok(address),
        Err(error) if error.kind() != ErrorKind::AddrInUse => Err(refusal(format!(
            "Nothing can listen on {ip}: {error}. Give the agent one of its host's addresses with \
             --node-address."
        ))),
        _ => Err(Problem::conflict(
            "port",
            format!(
                "Port {port} is in use on {ip}. Choose another, or stop the program that has it."
            ),
        )),
    }
}

/// The error says why the node must do without.
fn prepare_memory_file(
    host: &LocalHost,
    order: &ProcessOrder,
    saved: &SavedNode,
    installed: &InstalledMemcached,
) -> Result<(), String> {
    if !installed.has_memory_file() {
        return Err(format!("memcached {} is older than 1.5.18", installed.version));
    }
    let least_mb: u64 = least_memory_mb(&order.settings);
    if order.settings.memory_mb < least_mb {
        return Err(format!("that takes at least {least_mb} MB"));
    }
    let files = &host.memory_files;
    let own = other_nodes(host, order.id).into_iter().filter(|(_, it)| it.has_memory_file);
    let own = own.map(|(id, it)| (id, it.memory_mb)).chain([(order.id, order.settings.memory_mb)]);
    let others = foreign_nodes(host, SCAN_AGE).into_iter().filter_map(
        |SeenMemcached { options, .. }| {
            let file = options.memory_file.filter(|file| file.starts_with(&files.disk));
            file.zip(options.memory_limit_bytes)
        },
    );
    let unusable = |error| format!("cannot use {}: {error}", files.disk.display());
    let all = own.map(|(id, memory_mb)| (files.file(id), memory_mb * MB)).chain(others);
    // A file that holds keys is not given up for what others have since put on the disk.
    let is_kept =
        |run: &SavedRun| run.has_memory_file && run.settings.memory_mb == order.settings.memory_mb;
    let has_file: bool = saved.run.as_ref().is_some_and(is_kept) && files.file(order.id).exists();
    if !has_file && !files.has_room(all).map_err(unusable)? {
        return Err(format!(
            "{} is too small. Enlarge it, or set --memory-dir",
            files.disk.display()
        ));
    }
    files.prepare(order.id, host.program.user).map_err(unusable)
}
