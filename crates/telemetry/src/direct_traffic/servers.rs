//! Reads the old servers' `stats`, each on a connection of its own.

use std::{
    collections::{HashMap, VecDeque},
    mem,
    sync::Arc,
    time::Duration,
};

use chrono::Utc;
use futures::future::join_all;
use memdeck_model::{
    names::NodeId,
    routing::{NodeEndpoint, NodeRoute, Snapshot},
};
use memdeck_node_io::{
    admin::{AdminConnection, NodeError, within},
    meter::{CommandMeter, CommandMeters},
    stats::StatsReading,
};
use memdeck_protocol::{dialect::Dialect, sync::SyncCommands};

use super::arithmetic::{KEPT_SECONDS, ReadsAndWrites, ServerHistory, ServerTotals};

/// For connecting, and again for answering.
const READ_WAIT: Duration = Duration::from_millis(900);
/// The direct traffic of any more stays unknown.
const MAX_SERVERS: usize = 4096;
/// What memcached counts besides `cmd_set`, if its version has the command.
const OTHER_WRITES: [&str; 8] = [
    "cmd_touch",
    "cmd_flush",
    "delete_hits",
    "delete_misses",
    "incr_hits",
    "incr_misses",
    "decr_hits",
    "decr_misses",
];

#[derive(Default)]
struct WatchedServer {
    connection: Option<(NodeEndpoint, AdminConnection)>,
    incarnation: Option<String>,
    /// Of all its ids. A meter's totals last as long as it is held.
    meters: Vec<Arc<CommandMeter>>,
    /// None while it does not answer.
    history: Option<ServerHistory>,
}

/// The old servers of all buckets.
#[derive(Default)]
pub struct OldServerReader(HashMap<NodeId, WatchedServer>);

impl OldServerReader {
    pub fn histories(&self) -> impl Iterator<Item = (NodeId, &ServerHistory)> {
        self.0.iter().filter_map(|(id, server)| Some((*id, server.history.as_ref()?)))
    }

    /// Reads each of the snapshot's once, and forgets the others.
    pub async fn read(&mut self, snapshot: &Snapshot, meters: &CommandMeters) {
        let adoptions = snapshot.buckets.iter().filter_map(|bucket| bucket.old_servers.as_ref());
        let mut lists: Vec<Vec<&NodeRoute>> =
            adoptions.map(|it| it.servers.iter().map(|server| &server.node).collect()).collect();
        let mut routes: Vec<&NodeRoute> = lists.concat();
        routes.sort_unstable_by_key(|route| route.id);
        routes.dedup_by_key(|route| route.id);
        routes.truncate(MAX_SERVERS);
        lists.push(snapshot.clusters.iter().flat_map(|cluster| &cluster.nodes).collect());

        let ids: Vec<Vec<NodeId>> = (routes.iter())
            .map(|route| ids_of(route, &lists, |it| self.0.get(&it.id)?.incarnation.as_deref()))
            .collect();
        let mut known = mem::take(&mut self.0);
        let reads = routes.iter().zip(ids).map(|(route, ids)| {
            let mut server: WatchedServer = known.remove(&route.id).unwrap_or_default();
            if server.history.as_ref().is_none_or(|history| history.ids != ids) {
                server.history = None;
                server.meters = ids.iter().map(|id| meters.of(*id)).collect();
            }
            async move {
                if server.read(&route.endpoint, ids).await.is_err() {
                    server.history = None;
                }
                (route.id, server)
            }
        });
        self.0 = join_all(reads).await.into_iter().collect();
    }
}

/// The ids in `lists` that lead to `server`, in order: those with its address or its incarnation.
/// `seen` gives an old server's. Servers in containers can share one, which shows when a list has it
/// twice, and then the address alone counts.
fn ids_of<'a>(
    server: &NodeRoute,
    lists: &[Vec<&NodeRoute>],
    seen: impl Fn(&NodeRoute) -> Option<&'a str>,
) -> Vec<NodeId> {
    let run: Option<&str> = seen(server);
    let has_run = |route: &NodeRoute| {
        let own = if route.id.is_old_server() { seen(route) } else { route.incarnation.as_deref() };
        run.is_some() && own == run
    };
    let is_unique = lists.iter().all(|list| list.iter().filter(|it| has_run(it)).count() <= 1);
    let is_same = |route: &NodeRoute| {
        route.endpoint.address == server.endpoint.address || (is_unique && has_run(route))
    };
    let mut ids: Vec<NodeId> =
        lists.iter().flatten().filter(|it| is_same(it)).map(|it| it.id).collect();
    ids.sort_unstable();
    ids.dedup();
    ids
}

impl WatchedServer {
    async fn read(&mut self, endpoint: &NodeEndpoint, ids: Vec<NodeId>) -> Result<(), NodeError> {
        let mut admin = match self.connection.take().filter(|(to, _)| to == endpoint) {
            Some((_, admin)) => admin,
            None => AdminConnection::connect(endpoint, READ_WAIT).await?,
        };
        let quiet = join_all(self.meters.iter().map(|meter| meter.quiet())).await;
        let asked_at: i64 = Utc::now().timestamp_millis();
        let reading: StatsReading = within(READ_WAIT, admin.stats()).await?;
        let answered_at: i64 = Utc::now().timestamp_millis();
        let mut own = ReadsAndWrites::default();
        for SyncCommands { hits, misses, sets, deletes } in self.meters.iter().map(|it| it.total())
        {
            own.reads += hits + misses;
            own.writes += sets + deletes;
        }
        // Commands in flight are in the server's totals before they are in the meter's.
        let is_exact: bool = quiet.into_iter().all(|guard| guard.is_some());
        self.connection = Some((endpoint.clone(), admin));

        let counted: ReadsAndWrites = counted(&reading).ok_or(NodeError::Refused)?;
        let incarnation: Option<String> = reading.incarnation();
        let has_restarted = mem::replace(&mut self.incarnation, incarnation) != self.incarnation;
        let last = self.history.as_ref().and_then(|history| history.readings.back());
        let was_reset = last.is_some_and(|it| {
            counted.reads < it.counted.reads || counted.writes < it.counted.writes
        });
        self.history.take_if(|_| has_restarted || was_reset);
        let dialect = Dialect::of_old_server(reading.facts.version.as_deref());
        let fresh = || ServerHistory { ids, dialect, readings: VecDeque::new() };
        let readings = &mut self.history.get_or_insert_with(fresh).readings;
        if is_exact {
            readings.push_back(ServerTotals { asked_at, answered_at, counted, own });
            readings.drain(..readings.len().saturating_sub(KEPT_SECONDS));
        }
        Ok(())
    }
}

/// None if it does not tell.
fn counted(reading: &StatsReading) -> Option<ReadsAndWrites> {
    let others = OTHER_WRITES.iter().filter_map(|name| reading.stat::<u64>(name));
    let writes: u64 = others.fold(reading.stat("cmd_set")?, u64::saturating_add);
    Some(ReadsAndWrites { reads: reading.stat("cmd_get")?, writes })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(id: i64, address: &str, incarnation: &str) -> NodeRoute {
        let endpoint = NodeEndpoint { address: address.parse().unwrap(), tls: None, login: None };
        NodeRoute { incarnation: Some(incarnation.into()), ..NodeRoute::new(NodeId(id), endpoint) }
    }

    #[test]
    fn a_server_is_known_by_its_address_or_by_an_incarnation_that_is_its_own() {
        let old = [route(-1, "a:1", ""), route(-2, "b:1", ""), route(-3, "a.example:1", "")];
        let nodes = [route(1, "10.0.0.1:1", "x"), route(2, "b:1", "y"), route(3, "c:1", "z")];
        let lists = [vec![&old[0], &old[1]], vec![&old[2]], nodes.iter().collect()];
        let ids = |server: usize, runs: [Option<&'static str>; 3]| -> Vec<i64> {
            let seen = |route: &NodeRoute| runs[usize::try_from(-1 - route.id.0).unwrap()];
            ids_of(&old[server], &lists, seen).iter().map(|id| id.0).collect()
        };
        assert_eq!(ids(0, [Some("x"), Some("y"), Some("x")]), [-3, -1, 1]);
        assert_eq!(ids(1, [None; 3]), [-2, 2]);
        assert_eq!(ids(0, [Some("x"), Some("x"), None]), [-1]);
    }
}
