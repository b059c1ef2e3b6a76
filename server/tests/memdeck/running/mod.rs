//! The binary as a process: how it starts, what it starts, and how it ends.

mod demo;
mod installer;
pub mod relay;
mod reset;
mod serve;
mod standalone;
mod upgrades;

use std::fs;

use crate::prelude::*;

/// The children of `run`, and theirs.
fn descendants(run: &Run) -> Vec<u32> {
    family(run.process.id()).split_off(1)
}

/// The process `root`, and then its descendants.
pub fn family(root: u32) -> Vec<u32> {
    let processes: Vec<(u32, u32)> = (fs::read_dir("/proc").unwrap().flatten())
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .filter_map(|pid| Some((pid, status(pid, "PPid")?.parse().ok()?)))
        .collect();
    let mut family = vec![root];
    let mut next = 0;
    while let Some(&parent) = family.get(next) {
        family.extend(processes.iter().filter(|(_, of)| *of == parent).map(|(pid, _)| pid));
        next += 1;
    }
    family
}

/// The first word of a line in the process's status.
fn status(pid: u32, name: &str) -> Option<String> {
    let text = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(&format!("{name}:")))?;
    value.split_whitespace().next().map(str::to_owned)
}

/// A process that has ended stays a zombie where nothing collects orphans.
fn is_alive(pid: u32) -> bool {
    status(pid, "State").is_some_and(|state| state != "Z")
}
