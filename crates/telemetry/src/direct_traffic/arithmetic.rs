//! Takes what gateways have reported off what an old server has counted. No I/O.
//!
//! A server is read at moments, and gateways count by the second, each on its own clock. So traffic
//! is taken for direct only if the server has counted more than gateways sent in all the seconds
//! that come near the window, or somewhat more in every second of it. What skew adds to one second
//! it takes from the next, so it causes neither. Times are Unix milliseconds on the control
//! server's clock.

use std::collections::{HashMap, VecDeque};

use memdeck_model::{
    adoption::DirectTraffic,
    link::{ClientCommands, ReportedSecond},
    names::NodeId,
};
use memdeck_protocol::dialect::Dialect;

/// The shortest window. Readings are a second apart, so most are ten seconds.
const WINDOW: i64 = 9_500;
/// How far a gateway's count of a command may be from the server's.
const MARGIN: i64 = 800;
/// What a server must count beyond the gateways' share in every second, as a part of that.
const STEADY_EXCESS: f64 = 0.02;
/// A window that ended longer ago says nothing of the present.
const MAX_AGE: i64 = 6_000;
/// For how long a gateway that is killed may have served since its last report.
const UNREPORTED: i64 = 2_000;
/// How many readings of a server, and seconds of a gateway, are kept.
pub const KEPT_SECONDS: usize = 30;

/// Commands as a server counts them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ReadsAndWrites {
    pub reads: u64,
    pub writes: u64,
}

/// A server's totals, which it gave at some moment between two times.
#[derive(Clone, Copy, Debug)]
pub struct ServerTotals {
    pub asked_at: i64,
    pub answered_at: i64,
    pub counted: ReadsAndWrites,
    /// The control server's own commands.
    pub own: ReadsAndWrites,
}

/// The last readings of one run of an old server.
#[derive(Debug)]
pub struct ServerHistory {
    /// Every id under which Memdeck sends it commands, in order.
    pub ids: Vec<NodeId>,
    /// What it is sent as an old server.
    pub dialect: Dialect,
    /// Oldest first.
    pub readings: VecDeque<ServerTotals>,
}

/// What a gateway sent one node in one second.
#[derive(Debug)]
struct SentToNode {
    node: NodeId,
    /// None if that is not known.
    commands: Option<ClientCommands>,
}

#[derive(Debug)]
struct SentInSecond {
    sequence: u64,
    start: i64,
    nodes: Vec<SentToNode>,
}

/// The last seconds of one run of a gateway, with none missing between them.
#[derive(Debug, Default)]
pub struct GatewayHistory(VecDeque<SentInSecond>);

/// By a gateway's id and run.
pub type GatewayHistories = HashMap<(String, u32), GatewayHistory>;

impl GatewayHistory {
    /// Adds a second that began at `start`, unless it has it already.
    pub fn add(&mut self, second: &ReportedSecond, start: i64) {
        match self.0.back().map(|last| second.sequence.saturating_sub(last.sequence)) {
            Some(0) => return,
            Some(2..) => self.0.clear(),
            _ if self.0.len() >= KEPT_SECONDS => drop(self.0.pop_front()),
            _ => {}
        }
        let clients = second.nodes.iter().map(|it| {
            // A command that timed out may be carried out at any time. One that failed, of a sync
            // too, may have been counted as either kind.
            let commands = it.commands.filter(|_| it.timeouts == 0).map(|sent| ClientCommands {
                reads: sent.reads.saturating_add(it.errors),
                writes: sent.writes.saturating_add(it.errors),
                ..sent
            });
            SentToNode { node: it.node, commands }
        });
        let syncs = second.copying.iter().map(|it| {
            let (reads, writes) =
                (it.hits.saturating_add(it.misses), it.sets.saturating_add(it.deletes));
            let commands = ClientCommands { reads, writes, ..ClientCommands::default() };
            SentToNode { node: it.node, commands: Some(commands) }
        });
        let nodes: Vec<SentToNode> = clients.chain(syncs).collect();
        self.0.push_back(SentInSecond { sequence: second.sequence, start, nodes });
    }

    /// The end of its last second.
    pub fn end(&self) -> i64 {
        self.0.back().map_or(i64::MIN, |last| last.start + 1000)
    }

    /// Each second with its end. That of a gateway which was held up lasts until the next begins.
    fn seconds(&self) -> impl Iterator<Item = (&SentInSecond, i64)> {
        let ends = self.0.iter().skip(1).map(|next| next.start).chain([self.end()]);
        self.0.iter().zip(ends).map(|(second, end)| (second, end.max(second.start + 1000)))
    }

    /// Whether it tells all that the gateway's run sent between two times.
    fn covers(&self, from: i64, to: i64) -> bool {
        let begins = self.0.front().is_some_and(|first| first.sequence == 1 || first.start <= from);
        (begins && self.end() >= to) || self.end() + UNREPORTED < from
    }
}

/// A server's direct traffic, and when the window that it is of began.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DirectMeasurement {
    pub traffic: DirectTraffic,
    pub since: i64,
}

/// Over the newest window that all `gateways` have reported, which must include those that are
/// `serving`. None if there is no such window, or if a gateway does not know what it sent in it.
pub fn measure(
    server: &ServerHistory,
    gateways: &GatewayHistories,
    serving: &[String],
    now: i64,
) -> Option<DirectMeasurement> {
    let has_reported = |until: i64| {
        serving.iter().all(|id| gateways.iter().any(|(run, it)| run.0 == *id && it.end() >= until))
    };
    let newest = || server.readings.iter().rev();
    let recent = newest().take_while(|last| now - last.answered_at <= MAX_AGE);
    let (first, last) =
        recent.filter(|it| has_reported(it.answered_at + MARGIN)).find_map(|last| {
            let first = newest().find(|first| last.asked_at - first.asked_at >= WINDOW)?;
            let (from, to) = (first.asked_at - MARGIN, last.answered_at + MARGIN);
            gateways.values().all(|gateway| gateway.covers(from, to)).then_some((first, last))
        })?;

    let whole: ServerExcess = excess(server, gateways, first, last)?;
    let inside = |it: &&ServerTotals| (first.asked_at..=last.asked_at).contains(&it.asked_at);
    let readings: Vec<&ServerTotals> = server.readings.iter().filter(inside).collect();
    let parts = readings.windows(2).map(|pair| excess(server, gateways, pair[0], pair[1]));
    let parts: Vec<ServerExcess> = parts.collect::<Option<_>>()?;
    let seconds: f64 = (last.asked_at - first.asked_at) as f64 / 1000.0;
    let direct = |kind: usize| -> f64 {
        let exceeds = |it: &ServerExcess| it.others[kind] > it.likely[kind] * (1.0 + STEADY_EXCESS);
        let shows: bool = whole.others[kind] > whole.most[kind] || parts.iter().all(exceeds);
        if shows { (whole.others[kind] - whole.likely[kind]) / seconds } else { 0.0 }
    };
    let traffic = DirectTraffic {
        reads_per_second: direct(0),
        writes_per_second: direct(1),
        gateway_ops_per_second: (whole.likely[0] + whole.likely[1]) / seconds,
    };
    Some(DirectMeasurement { traffic, since: first.asked_at })
}

/// Reads and writes between two readings of a server.
#[derive(Default)]
struct ServerExcess {
    /// What it has counted, without the control server's own.
    others: [f64; 2],
    /// The most that gateways can have sent it, and the likeliest.
    most: [f64; 2],
    likely: [f64; 2],
}

fn excess(
    server: &ServerHistory,
    gateways: &GatewayHistories,
    first: &ServerTotals,
    last: &ServerTotals,
) -> Option<ServerExcess> {
    let others = |of: fn(ReadsAndWrites) -> u64| -> Option<f64> {
        let counted: u64 = of(last.counted).checked_sub(of(first.counted))?;
        Some(counted.saturating_sub(of(last.own).checked_sub(of(first.own))?) as f64)
    };
    let others: [f64; 2] = [others(|it| it.reads)?, others(|it| it.writes)?];
    let mut found = ServerExcess { others, ..ServerExcess::default() };
    for (second, end) in gateways.values().flat_map(GatewayHistory::seconds) {
        if end <= first.asked_at - MARGIN || second.start >= last.answered_at + MARGIN {
            continue;
        }
        let inside: i64 = end.min(last.asked_at) - second.start.max(first.asked_at);
        let share: f64 = inside.max(0) as f64 / (end - second.start) as f64;
        for sent in second.nodes.iter().filter(|sent| server.ids.contains(&sent.node)) {
            let dialect = sent.node.is_old_server().then_some(server.dialect);
            for (kind, count) in as_counted(sent.commands?, dialect).into_iter().enumerate() {
                found.most[kind] += count;
                found.likely[kind] += count * share;
            }
        }
    }
    Some(found)
}

/// The reads and the writes, with the commands that the adapter for an old server adds.
fn as_counted(sent: ClientCommands, dialect: Option<Dialect>) -> [f64; 2] {
    let classic = dialect.and_then(|dialect| dialect.classic);
    let gets: u64 = if classic.is_some_and(|it| !it.has_gats) { sent.touching_reads } else { 0 };
    let adds: u64 = if classic.is_some() { sent.creating_counts } else { 0 };
    [sent.reads as f64 + gets as f64, sent.writes as f64 + adds as f64]
}
