//! Bounds what an agent says, so that it is safe to keep, to store, to add up and to show.

use std::collections::HashSet;

use memdeck_model::{
    address::{NodeAddress, check_ip},
    agent_link::{
        FoundProcess, HostFacts, HostLoad, HostReport, MAX_OUTPUT_BYTES, MAX_PROCESSES,
        ProcessStatus,
    },
};

const MAX_VERSION_CHARS: usize = 64;
const MAX_PROBLEM_CHARS: usize = 1000;
/// A petabyte, or that much a second. No host has more.
const MAX_AMOUNT: u64 = 1 << 50;
const MAX_CPUS: u32 = 1 << 16;

fn line(text: &str, max_chars: usize) -> String {
    let spaced = text.chars().map(|c| if c.is_whitespace() { ' ' } else { c });
    spaced.filter(|c| !c.is_control()).take(max_chars).collect::<String>().trim().to_owned()
}

fn optional_line(text: Option<String>, max_chars: usize) -> Option<String> {
    text.map(|text| line(&text, max_chars)).filter(|text| !text.is_empty())
}

/// Its end, which has the cause of a crash.
fn output(text: &str) -> String {
    let clean: String =
        text.chars().filter(|c| !c.is_control() || matches!(c, '\n' | '\t')).collect();
    let from: usize = clean.len().saturating_sub(MAX_OUTPUT_BYTES);
    (from..).find_map(|from| clean.get(from..)).unwrap_or_default().to_owned()
}

fn amount(value: Option<u64>) -> Option<u64> {
    value.filter(|value| *value <= MAX_AMOUNT)
}

fn rate(value: Option<f64>) -> Option<f64> {
    value.filter(|value| (0.0..=MAX_AMOUNT as f64).contains(value))
}

pub(super) fn facts(facts: HostFacts) -> HostFacts {
    HostFacts {
        agent_version: line(&facts.agent_version, MAX_VERSION_CHARS),
        node_address: facts
            .node_address
            .map(|ip| ip.to_canonical())
            .filter(|ip| check_ip(*ip).is_ok()),
        memory_bytes: amount(facts.memory_bytes).filter(|bytes| *bytes > 0),
        swap_bytes: amount(facts.swap_bytes),
        cpus: facts.cpus.filter(|cpus| (1..=MAX_CPUS).contains(cpus)),
        link_bytes_per_second: amount(facts.link_bytes_per_second).filter(|speed| *speed > 0),
        memcached_version: optional_line(facts.memcached_version, MAX_VERSION_CHARS),
        problem: optional_line(facts.problem, MAX_PROBLEM_CHARS),
    }
}

fn load(load: HostLoad) -> HostLoad {
    HostLoad {
        memory_available_bytes: amount(load.memory_available_bytes),
        swap_used_bytes: amount(load.swap_used_bytes),
        swapped_bytes_per_second: rate(load.swapped_bytes_per_second),
        cpu: load.cpu.filter(|busy| (0.0..=1.0).contains(busy)),
        bytes_in_per_second: rate(load.bytes_in_per_second),
        bytes_out_per_second: rate(load.bytes_out_per_second),
        retransmits_per_second: rate(load.retransmits_per_second),
    }
}

/// None if no order can have had its settings. A restart builds on them.
fn process(status: ProcessStatus) -> Option<ProcessStatus> {
    Some(ProcessStatus {
        settings: status.settings.validated().ok()?,
        port: status.port.filter(|port| *port != 0),
        resident_bytes: amount(status.resident_bytes),
        problem: optional_line(status.problem, MAX_PROBLEM_CHARS),
        problem_field: status
            .problem_field
            .filter(|field| matches!(&**field, "port" | "memory_mb")),
        output: output(&status.output),
        ..status
    })
}

fn found(found: FoundProcess) -> FoundProcess {
    FoundProcess {
        pid: found.pid,
        address: found.address.and_then(|text| text.parse::<NodeAddress>().ok()).map(String::from),
        memory_limit_bytes: amount(found.memory_limit_bytes),
        resident_bytes: amount(found.resident_bytes),
    }
}

pub(super) fn report(report: HostReport) -> HostReport {
    let mut ids = HashSet::new();
    let processes = report.processes.into_iter().filter(|status| ids.insert(status.id));
    let mut report = HostReport {
        facts: facts(report.facts),
        load: load(report.load),
        processes: processes.filter_map(process).take(MAX_PROCESSES).collect(),
        found: report.found.into_iter().take(MAX_PROCESSES).map(found).collect(),
        ..report
    };
    // Collecting may have kept the allocation of a longer list.
    report.processes.shrink_to_fit();
    report.found.shrink_to_fit();
    report
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_cannot_be_true_becomes_unknown_and_text_is_bounded() {
        let status = |id: i64, threads: u32| {
            json!({
                "id": id, "run": 0, "state": "failed", "settings": {"threads": threads}, "crashes": 0,
                "port": 0, "problem": "a\u{0}\nb", "problem_field": "confirm",
                "output": format!("{}\u{1b}end\n!", "é".repeat(3000)),
            })
        };
        let mut processes = vec![status(0, 0), status(1, 4)];
        processes.extend((1..1000).map(|id| status(id, 4)));
        let mut said: HostReport = serde_json::from_value(json!({
            "facts": {
                "agent_version": "x".repeat(999), "node_address": "0.0.0.0", "memory_bytes": u64::MAX,
                "cpus": 0, "memcached_version": "\u{0}",
            },
            "load": {"cpu": 1.5, "bytes_in_per_second": -1, "retransmits_per_second": 1e300},
            "processes": processes,
            "found": vec![json!({"pid": 1, "address": "a\r\nb", "resident_bytes": u64::MAX}); 1000],
        }))
        .unwrap();
        said.load.bytes_out_per_second = Some(f64::NAN);

        let kept = report(said);
        assert_eq!(kept.facts, HostFacts { agent_version: "x".repeat(64), ..HostFacts::default() });
        assert_eq!(kept.load, HostLoad::default());
        let unknown =
            FoundProcess { pid: 1, address: None, memory_limit_bytes: None, resident_bytes: None };
        assert_eq!(kept.found, vec![unknown; MAX_PROCESSES]);
        assert!(kept.processes.iter().map(|it| it.id.0).eq(1..=MAX_PROCESSES as i64));
        let first = &kept.processes[0];
        assert_eq!(
            (first.port, first.problem.as_deref(), &first.problem_field),
            (None, Some("a b"), &None)
        );
        assert_eq!(first.output, format!("{}end\n!", "é".repeat(997)));
        assert_eq!(report(kept.clone()), kept);
    }
}
