//! Loads a host's figures, in the steps of the page's history, so that one cursor reads them all.

use chrono::TimeDelta;
use memdeck_model::host_history::{HostPoint, HostSeries};

use super::load::{window, window_before};
use super::{data::ChartData, history::ChartHistory, metric::Metric, plot::ChartedNode};
use crate::{live::Loader, prelude::*};

/// The most memcached processes that get a line each.
const MOST_LINES: usize = 20;

type HostFigure = fn(&HostPoint) -> Option<f64>;

const FIGURES: [(Metric, HostFigure); 8] = [
    (Metric::HostMemory, |it| Some(it.memory_used_bytes()? as f64)),
    (Metric::HostMemoryTotal, |it| Some(it.memory_bytes? as f64)),
    (Metric::SwapUsed, |it| Some(it.load.swap_used_bytes? as f64)),
    (Metric::Swapping, |it| it.load.swapped_bytes_per_second),
    (Metric::Cpu, |it| it.load.cpu),
    (Metric::NetworkIn, |it| it.load.bytes_in_per_second),
    (Metric::NetworkOut, |it| it.load.bytes_out_per_second),
    (Metric::Retransmits, |it| it.load.retransmits_per_second),
];

/// Whose resident size is charted.
#[derive(Clone, Copy)]
enum ResidentOf<'a> {
    /// The node on this port.
    Node(Option<u16>),
    /// All of the host's memcached processes together, and these lines by their ports.
    Host(&'a [(NodeId, u16)]),
}

fn port_of(address: &str) -> Option<u16> {
    address.rsplit_once(':')?.1.parse().ok()
}

/// The newest point whose step overlaps the time from `start` up to `end`.
fn point_during(series: &HostSeries, start: i64, end: i64) -> Option<&HostPoint> {
    let step = i64::from(series.step_seconds.max(1));
    let begun: usize = series.points.partition_point(|point| point.at.timestamp() < end);
    let point: &HostPoint = series.points[..begun].last()?;
    (start < (point.at.timestamp().div_euclid(step) + 1) * step).then_some(point)
}

fn add_series(history: &mut ChartHistory, series: &HostSeries, resident: ResidentOf<'_>) {
    let mut add = |metric, node, figure: &dyn Fn(&HostPoint) -> Option<f64>| {
        history.add(metric, node, |start, end| figure(point_during(series, start, end)?));
    };
    for (metric, figure) in FIGURES {
        add(metric, None, &figure);
    }
    match resident {
        ResidentOf::Node(port) => {
            add(Metric::Resident, None, &|it| Some(it.resident_on(port?)? as f64))
        }
        ResidentOf::Host(lines) => {
            let sum = |it: &HostPoint| {
                it.resident_bytes.values().map(|bytes| *bytes as f64).reduce(|a, b| a + b)
            };
            add(Metric::Resident, None, &sum);
            for &(line, port) in lines {
                add(Metric::Resident, Some(line), &|it| Some(it.resident_on(port)? as f64));
            }
        }
    }
}

/// A history without figures, in the steps of `series`.
fn empty_history(
    window: Window,
    &HostSeries { step_seconds, from, to, .. }: &HostSeries,
) -> ChartHistory {
    let grid = |window: Window, step_seconds: u32, from| {
        let series = Series { step_seconds, from, to, points: Vec::new() };
        ChartHistory::new(window, &[(None, series)], &[])
    };
    let mut history: ChartHistory = grid(window, step_seconds, from);
    history.fixed = window.until.is_some();
    if !history.fixed {
        let from = to - TimeDelta::seconds(Range::TEN_SECONDS.seconds().into());
        history.recent = Some(Box::new(grid(Range::TEN_SECONDS.into(), 1, from)));
    }
    history
}

impl ChartData {
    /// Adds the figures of the host that the charted node runs on, if that is known.
    pub async fn add_host_of(&mut self, loader: &Loader<'_>, node: &Node) -> Result<(), Problem> {
        let Some(host) = &node.host else { return Ok(()) };
        self.host = Some((host.id, host.name.clone()));
        self.add_host(loader, host.id, ResidentOf::Node(port_of(&node.address))).await
    }

    /// The charts of a host, on which `nodes` run.
    pub async fn of_host(
        loader: &Loader<'_>,
        host: &Host,
        nodes: &[Node],
    ) -> Result<Self, Problem> {
        let own =
            nodes.iter().filter_map(|it| Some((ChartedNode::from(it), port_of(&it.address)?)));
        let next_color: u32 = nodes.iter().map(|node| node.color + 1).max().unwrap_or(0);
        let found = host.found.iter().zip(next_color..).filter_map(|(process, color)| {
            let address: &str = process.address.as_deref()?;
            let port: u16 = port_of(address)?;
            // No node has a negative id.
            let (id, name) = (NodeId(-i64::from(port)), format!("{address} (no node)"));
            Some((ChartedNode { id, name, color }, port))
        });
        let (charted_nodes, ports): (Vec<ChartedNode>, Vec<u16>) =
            own.chain(found).take(MOST_LINES).unzip();
        let lines: Vec<(NodeId, u16)> = charted_nodes.iter().map(|it| it.id).zip(ports).collect();
        let mut data = Self { of_host: true, charted_nodes, ..Self::default() };
        data.add_host(loader, host.id, ResidentOf::Host(&lines)).await.map(|()| data)
    }

    async fn add_host(
        &mut self,
        loader: &Loader<'_>,
        id: HostId,
        resident: ResidentOf<'_>,
    ) -> Result<(), Problem> {
        let Loader { control, actor, route, since, .. } = *loader;
        let shown: Window = window(route, since);
        let histories = [
            (&mut self.history, Some(shown)),
            (&mut self.history_before, window_before(route, shown)),
        ];
        for (history, window) in histories {
            let Some(window) = window else { continue };
            let series: HostSeries = control.analytics.host_series(actor, id, window).await?;
            if self.of_host {
                *history = empty_history(window, &series);
            }
            add_series(history, &series, resident);
            if let Some(recent) = &mut history.recent {
                let window = Window { range: Range::TEN_SECONDS, since: None, ..window };
                let series: HostSeries = control.analytics.host_series(actor, id, window).await?;
                add_series(recent, &series, resident);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use chrono::DateTime;
    use memdeck_model::agent_link::HostLoad;

    use super::*;

    #[test]
    fn a_report_fills_the_seconds_of_its_step_and_a_silence_stays_unknown() {
        let time = |at| DateTime::from_timestamp(at, 0).unwrap();
        let point = |at, cpu| HostPoint {
            at: time(at),
            load: HostLoad { cpu: Some(cpu), ..HostLoad::default() },
            ..HostPoint::default()
        };
        let (from, to) = (time(103), time(112));
        let series = HostSeries {
            step_seconds: 5,
            from,
            to,
            points: vec![point(103, 0.25), point(110, 0.5)],
        };
        let seconds = Series { step_seconds: 1, from, to, points: Vec::new() };
        let mut history = ChartHistory::new(Range::MINUTE.into(), &[(None, seconds)], &[]);
        add_series(&mut history, &series, ResidentOf::Node(None));
        let cpu: Vec<_> =
            history.samples(Metric::Cpu, None).iter().map(|it| (*it)?.value()).collect();
        assert_eq!(cpu, [&[Some(0.25); 2][..], &[None; 5], &[Some(0.5); 2]].concat());
        assert_eq!(history.latest(Metric::Resident, None), None);
    }
}
