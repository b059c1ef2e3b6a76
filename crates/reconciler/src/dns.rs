//! The worker that keeps a cluster's nodes in step with the addresses of a DNS name.

use std::{
    collections::{BTreeSet, HashMap},
    net::{IpAddr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use futures::future::join_all;
use memdeck_dial::DialError;
use memdeck_model::{
    address::NodeAddress,
    events::Severity,
    names::NodeId,
    nodes::NewNode,
    problem::{Problem, ProblemKind, parse_field},
    rebalance::{MAX_NODES, Rebalance},
};
use memdeck_planner::node::NodeRecord;
use memdeck_store::{
    Author, ConfigTransaction, NewEvent, Result, Store,
    clusters::{self, Follower},
    nodes,
};
use memdeck_supervisor::repeat;
use tokio::{
    sync::Mutex,
    time::{sleep, timeout},
};

use crate::{
    admission::{LIST_PROBES_AT_ONCE, NodeAdmission, too_many_nodes},
    publisher::Publisher,
};

const ASK_EVERY: Duration = Duration::from_secs(2);
const RESOLVE_LIMIT: Duration = Duration::from_secs(5);
/// A node leaves once this many answers in a row lack it, so that one odd answer costs nothing.
const ABSENCES: u32 = 3;
/// The most new addresses that a step examines. If all are silent, that takes 10 s of its 30.
const EXAMINED_PER_STEP: usize = 4 * LIST_PROBES_AT_ONCE;

/// For each node, how many answers in a row have lacked it.
type Absences = HashMap<NodeId, u32>;

pub struct DnsFollower {
    pub(crate) store: Store,
    pub(crate) publisher: Publisher,
    pub(crate) admission: Arc<NodeAdmission>,
}

/// Reads `name` or `name:port` into its canonical spelling. Blank is none.
pub fn parse_followed_name(text: Option<&str>) -> Result<Option<String>> {
    let Some(text) = text.filter(|text| !text.trim().is_empty()) else { return Ok(None) };
    let address: NodeAddress = parse_field("follows", text)?;
    match &address {
        NodeAddress::Tcp { host, .. } if host.parse::<IpAddr>().is_err() => {
            Ok(Some(address.to_string()))
        }
        _ => Err(Problem::invalid("follows", "Give a DNS name, such as cache.example.com:11211.")),
    }
}

/// The addresses of `name`, or why there are none.
async fn resolve(name: &str) -> Result<BTreeSet<String>, String> {
    let NodeAddress::Tcp { host, port } = name.parse()? else { return Ok(BTreeSet::new()) };
    let answer = timeout(RESOLVE_LIMIT, memdeck_dial::resolve(&host, port)).await;
    let found: Vec<SocketAddr> = match answer {
        Ok(Ok(found)) if !found.is_empty() => found,
        Ok(Err(DialError::Forbidden(cause))) => return Err(format!("{host} is refused. {cause}")),
        _ => return Err(format!("{host} gives no address. The nodes stay as they are.")),
    };
    let found = found.iter().map(|to| SocketAddr::new(to.ip().to_canonical(), port));
    // With both kinds of record, every server is there twice.
    let has_ipv4 = found.clone().any(|to| to.is_ipv4());
    Ok(found.filter(|to| to.is_ipv4() == has_ipv4).map(|to| to.to_string()).collect())
}

/// The part of `new` that the step numbered `round` examines. The parts take turns, so addresses
/// that never answer keep no others out.
fn part_for<T>(new: &[T], round: usize) -> &[T] {
    let parts = new.len().div_ceil(EXAMINED_PER_STEP).max(1);
    new.chunks(EXAMINED_PER_STEP).nth(round % parts).unwrap_or(&[])
}

impl DnsFollower {
    /// Never returns.
    pub(crate) async fn follow_names(&self) {
        let absences: Mutex<Absences> = Mutex::default();
        let rounds = AtomicUsize::new(0);
        let step = || self.follow_each(&absences, rounds.fetch_add(1, Ordering::Relaxed));
        repeat("names", || sleep(ASK_EVERY), step).await;
    }

    /// One step, in which no node leaves.
    pub async fn follow_names_once(&self) -> Result<()> {
        self.follow_each(&Mutex::default(), 0).await
    }

    async fn follow_each(&self, absences: &Mutex<Absences>, round: usize) -> Result<()> {
        let followers: Vec<Follower> =
            clusters::followers(&mut *self.store.connect().await?).await?;
        let mut absences = absences.lock().await;
        let before = std::mem::take(&mut *absences);
        let steps = followers.iter().map(|follower| self.follow_one(follower, &before, round));
        let steps: Vec<Result<Absences>> = join_all(steps).await;
        absences.extend(steps.iter().flatten().flatten());
        steps.into_iter().try_for_each(|step| step.map(drop))
    }

    async fn follow_one(
        &self,
        follower: &Follower,
        before: &Absences,
        round: usize,
    ) -> Result<Absences> {
        let answer = match resolve(&follower.follows).await {
            Ok(answer) => answer,
            Err(cause) => {
                let kept = follower.followed_addresses.clone();
                self.note_following(follower, kept, Some(cause)).await?;
                return Ok(Absences::new());
            }
        };
        let nodes = nodes::of_cluster(&mut *self.store.connect().await?, follower.id).await?;
        let known: Vec<String> = nodes.iter().map(|node| node.address.to_string()).collect();
        let is_named = |node: &NodeRecord| answer.contains(&node.address.to_string());
        let was_named = |address: &String| follower.followed_addresses.contains(address);

        let mut problems: Vec<String> = Vec::new();
        let new: Vec<NewNode> = (answer.iter().filter(|address| !known.contains(address)))
            .map(|address| NewNode { address: address.clone(), ..NewNode::default() })
            .collect();
        let room = MAX_NODES.saturating_sub(nodes.len());
        if new.len() > room {
            problems.push(too_many_nodes());
        }
        let mut add: Vec<NewNode> =
            if room == 0 { Vec::new() } else { part_for(&new, round).to_vec() };
        let mut outcomes = self.admission.examine_each(add.clone()).await.into_iter();
        add.retain(|node| {
            let Some(Err(problem)) = outcomes.next() else { return true };
            problems.push(format!("{} cannot be added. {problem}", node.address));
            false
        });
        add.truncate(room);

        let is_absent =
            |it: &&NodeRecord| was_named(&it.address.to_string()) && !is_named(it) && !it.leaving;
        let absences: Absences = (nodes.iter().filter(is_absent))
            .map(|node| (node.id, before.get(&node.id).map_or(1, |count| count.saturating_add(1))))
            .collect();
        // A name that points at nothing that works is a mistake, not an order to empty the cluster.
        let works = nodes.iter().any(|node| is_named(node) && !node.down && !node.leaving);
        let overdue = absences.iter().filter(|(_, count)| works && **count >= ABSENCES);
        let remove: Vec<NodeId> = overdue.map(|(id, _)| *id).collect();

        let followed: Vec<String> = (known.iter())
            .filter(|address| answer.contains(*address) || was_named(address))
            .chain(add.iter().map(|node| &node.address))
            .cloned()
            .collect();
        if !add.is_empty() || !remove.is_empty() {
            let wanted = Rebalance { add, remove, ..Rebalance::default() };
            match self.rebalance_for(follower, &wanted, &followed).await {
                Err(problem) if problem.kind == ProblemKind::Unavailable => return Err(problem),
                outcome => problems.extend(outcome.err().map(|problem| problem.message)),
            }
        }
        if new.len() > EXAMINED_PER_STEP {
            // Its cause may be among the addresses that this step passed over.
            problems.extend(follower.follow_problem.clone());
        }
        self.note_following(follower, followed, problems.into_iter().next()).await?;
        Ok(absences)
    }

    /// Begins a change and stores `followed`, unless the cluster has stopped following that name.
    async fn change_for_name(
        &self,
        follower: &Follower,
        followed: &[String],
    ) -> Result<Option<ConfigTransaction>> {
        let mut change = self.store.change(Author::MEMDECK).await?;
        let stored = clusters::store_followed(change.db(), follower, followed).await?;
        Ok(stored.then_some(change))
    }

    async fn rebalance_for(
        &self,
        follower: &Follower,
        wanted: &Rebalance,
        followed: &[String],
    ) -> Result<()> {
        let _admission = self.admission.lock.lock().await;
        let newcomers = self.admission.examine_all(&wanted.add).await?;
        let Some(mut change) = self.change_for_name(follower, followed).await? else {
            return Ok(());
        };
        self.admission.accept(&mut change, follower.id, wanted, newcomers, None).await?;
        self.publisher.publish(change).await.map(drop)
    }

    /// Stores what has changed. A problem is logged when it begins, and when it ends.
    async fn note_following(
        &self,
        follower: &Follower,
        followed: Vec<String>,
        problem: Option<String>,
    ) -> Result<()> {
        let Follower { id, name, follows, followed_addresses, follow_problem } = follower;
        if followed == *followed_addresses && problem == *follow_problem {
            return Ok(());
        }
        let Some(mut change) = self.change_for_name(follower, &followed).await? else {
            return Ok(());
        };
        clusters::store_follow_problem(change.db(), *id, problem.as_deref()).await?;
        let entry = match (follow_problem, problem) {
            (None, Some(cause)) => {
                let message = format!("The cluster {name} cannot follow {follows}. {cause}");
                NewEvent::new("cluster.follow-paused", name, message).severity(Severity::Warning)
            }
            (Some(_), None) => {
                let message = format!("The cluster {name} follows {follows} again.");
                NewEvent::new("cluster.follow-resumed", name, message)
            }
            _ => return change.commit().await,
        };
        change.log(entry.cluster(name)).await?;
        change.commit().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_examines_a_bounded_part_and_every_address_gets_its_turn() {
        for count in [0, 1, EXAMINED_PER_STEP, EXAMINED_PER_STEP + 1, MAX_NODES, 2000] {
            let new: Vec<usize> = (0..count).collect();
            let mut examined: BTreeSet<usize> = BTreeSet::new();
            for round in 7..7 + count.div_ceil(EXAMINED_PER_STEP).max(1) {
                let part = part_for(&new, round);
                assert!(part.len() <= EXAMINED_PER_STEP);
                examined.extend(part.iter().copied());
            }
            assert_eq!(examined.len(), count);
        }
    }
}
