//! Adding, changing and removing single nodes, and the rows that a rebalance writes.

use std::collections::HashSet;

use memdeck_model::{
    MB,
    names::{ClusterId, Label, NodeId},
    nodes::{
        ChangedNode, MAX_WEIGHT, MEMORY_LIMITS_MB, NewNode, NodeChange, NodeOperation, Removal,
    },
    problem::{Problem, in_range, parse_field},
    rebalance::{PlacementChange, Rebalance},
};
use sqlx::{PgConnection, types::Json};

use super::{
    NodeRow,
    admin::{Admin, NodeError, within},
    find,
    probe::{Candidate, PROBE_WAIT, first_reading},
};
use crate::{
    Actor, Control, Result,
    access::Permission,
    events::Edits,
    routing::Placement,
    store::{Change, OrProblem, internal},
};

/// A node that has passed its probe.
pub(crate) struct Newcomer {
    pub name: String,
    pub placement: Placement,
    pub candidate: Candidate,
}

fn parse_label(field: &str, text: Option<&str>) -> Result<Option<String>> {
    let given = text.filter(|text| !text.trim().is_empty());
    given
        .map(|text| parse_field(field, text).map(|label: Label| label.as_str().to_owned()))
        .transpose()
}

pub(crate) fn parse_placement(weight: i64, zone: Option<&str>) -> Result<Placement> {
    let zone = parse_label("zone", zone)?;
    Ok(Placement { weight: in_range("weight", weight, 1..=MAX_WEIGHT)?, zone })
}

/// Turns a rebalance's `add.0.address` into `address`.
fn of_single_node(problem: Problem) -> Problem {
    let last_part = |field: String| field.rsplit('.').next().map(str::to_owned);
    Problem { field: problem.field.and_then(last_part), ..problem }
}

/// Checks that no node of the cluster but `own` has this name.
async fn check_name(
    db: &mut PgConnection,
    cluster: ClusterId,
    name: &str,
    own: Option<NodeId>,
) -> Result<()> {
    let taken: bool = sqlx::query_scalar(
        "select exists (select from nodes where cluster_id = $1 and lower(name) = lower($2) and id is distinct from $3)",
    )
    .bind(cluster.0)
    .bind(name)
    .bind(own.map(|id| id.0))
    .fetch_one(db)
    .await
    .or_problem()?;
    if taken { Err(name_taken("name", name)) } else { Ok(()) }
}

fn name_taken(field: &str, name: &str) -> Problem {
    Problem::conflict(field, format!("A node of this cluster is already named {name}."))
}

/// [`check_name`] for the nodes that one change adds to `present`, before any is stored.
pub(crate) fn check_new_names(present: &[NodeRow], newcomers: &[Newcomer]) -> Result<()> {
    let mut taken: HashSet<String> = present.iter().map(|node| node.name.to_lowercase()).collect();
    match newcomers.iter().position(|new| !taken.insert(new.name.to_lowercase())) {
        Some(index) => Err(name_taken(&format!("add.{index}.name"), &newcomers[index].name)),
        None => Ok(()),
    }
}

/// Tells clients with auto discovery that the list has changed.
async fn bump_nodes_version(db: &mut PgConnection, cluster: ClusterId) -> Result<()> {
    let query = sqlx::query("update clusters set nodes_version = nodes_version + 1 where id = $1");
    query.bind(cluster.0).execute(db).await.map(drop).or_problem()
}

/// Stores a weight and a zone as asked for. The slot maps follow when an operation ends.
pub(crate) async fn ask_placement(
    db: &mut PgConnection,
    id: NodeId,
    placement: &Placement,
) -> Result<()> {
    let query = sqlx::query("update nodes set weight = $2, zone = $3 where id = $1");
    let query = query.bind(id.0).bind(placement.weight as i32).bind(&placement.zone);
    query.execute(db).await.map(drop).or_problem()
}

/// [`ask_placement`] for an operator. Gives the words for an operation's summary.
pub(crate) async fn change_placement(
    change: &mut Change<'_>,
    node: &NodeRow,
    placement: &Placement,
) -> Result<String> {
    let (name, Placement { weight, zone }) = (&node.name, placement);
    ask_placement(change.db(), node.id, placement).await?;
    let mut edits = Edits::default();
    edits.note_optional("zone", node.zone.as_ref(), zone.as_ref());
    edits.note("weight", node.weight as u32, *weight);
    if let Some(message) = edits.sentence(&format!("the node {name}")) {
        change.log(node.entry("node.changed", message).edits(edits)).await?;
    }
    Ok(match zone {
        _ if *zone == node.zone => format!("give {name} the weight {weight}"),
        _ if *weight != node.weight as u32 => format!("change the weight and zone of {name}"),
        Some(zone) => format!("put {name} in the zone {zone}"),
        None => format!("clear the zone of {name}"),
    })
}

/// Nothing is sent to the node, so guests' keys stay.
pub(crate) async fn delete(change: &mut Change<'_>, node: &NodeRow) -> Result<()> {
    crate::analytics::keep_history_of(change.db(), node.id).await?;
    let query = sqlx::query("delete from nodes where id = $1").bind(node.id.0);
    if query.execute(change.db()).await.or_problem()?.rows_affected() == 0 {
        return Ok(());
    }
    bump_nodes_version(change.db(), node.cluster_id).await?;
    change
        .log(
            node.entry("node.removed", format!("Removed the node {}.", title(node)))
                .edits(facts(node).reversed()),
        )
        .await
}

impl Control {
    pub(crate) async fn examine_newcomer(&self, new: &NewNode) -> Result<Newcomer> {
        let name = parse_label("name", new.name.as_deref())?;
        let placement = parse_placement(new.weight.unwrap_or(1), new.zone.as_deref())?;
        let candidate = self.examine(new).await?;
        let name = name.unwrap_or_else(|| candidate.endpoint.address.to_string());
        Ok(Newcomer { name, placement, candidate })
    }

    /// Stores a node that has no slots yet.
    pub(crate) async fn insert_node(
        &self,
        change: &mut Change<'_>,
        cluster: ClusterId,
        newcomer: Newcomer,
    ) -> Result<NodeRow> {
        let Newcomer { name, placement, candidate } = newcomer;
        let Candidate { endpoint, reading, settings } = candidate;
        check_name(change.db(), cluster, &name, None).await?;
        let id: i64 = sqlx::query_scalar(
            "insert into nodes (cluster_id, address, name, zone, weight, color, tls, tls_ca, sealed_login,
                                incarnation, facts, settings)
             values ($1, $2, $3, $4, $5,
                     (select min(free) from generate_series(0, (select count(*) from nodes)) as free
                      where free not in (select color from nodes where cluster_id = $1)),
                     $6, $7, $8, $9, $10, $11)
             returning id",
        )
        .bind(cluster.0)
        .bind(endpoint.address.to_string())
        .bind(&name)
        .bind(placement.zone)
        .bind(placement.weight as i32)
        .bind(endpoint.tls.is_some())
        .bind(endpoint.tls.as_ref().and_then(|tls| tls.ca.as_deref()))
        .bind(endpoint.login.as_ref().map(|login| self.0.vault.seal(login)).transpose()?)
        .bind(reading.incarnation())
        .bind(Json(reading.lasting_facts()))
        .bind(settings.as_ref().map(Json))
        .fetch_one(change.db())
        .await
        .or_problem()?;
        let node = find(change.db(), NodeId(id)).await?;
        bump_nodes_version(change.db(), cluster).await?;
        change
            .log(
                node.entry("node.added", format!("Added the node {}.", title(&node)))
                    .edits(facts(&node)),
            )
            .await?;
        // Counting starts from the probe, so that the first second's traffic is not lost.
        self.0.collector.start_from(node.id, reading, settings);
        Ok(node)
    }

    /// Probes a node and, if it passes, moves its share of the cluster's slots to it.
    pub async fn add_node(
        &self,
        actor: &Actor,
        cluster: &str,
        new: NewNode,
    ) -> Result<NodeOperation> {
        let wanted = Rebalance { add: vec![new], ..Rebalance::default() };
        let accepted = self.rebalance(actor, cluster, wanted).await.map_err(of_single_node)?;
        let id = *accepted.added.first().ok_or_else(|| internal("no node was added"))?;
        Ok(NodeOperation { id, operation_id: accepted.operation_id })
    }

    pub async fn change_node(
        &self,
        actor: &Actor,
        id: NodeId,
        wanted: NodeChange,
    ) -> Result<ChangedNode> {
        let unchanged = |error: NodeError| {
            Problem::conflict("memory_limit_mb", format!("The limit was not changed. {error}"))
        };
        if let Some(Some(limit)) = wanted.memory_limit_mb {
            // Outside the lock, so that a node which hangs holds up no other change.
            let node = find(&mut *self.read_with(actor, Permission::Manage).await?, id).await?;
            in_range("memory_limit_mb", limit, MEMORY_LIMITS_MB)?;
            first_reading(&node.endpoint(&self.0.vault)).await.map_err(unchanged)?;
        }
        let mut change = self.change(actor).await?;
        let before = find(change.db(), id).await?;
        let name = match wanted.name {
            Some(name) if name != before.name => {
                parse_label("name", Some(&name))?.unwrap_or(before.address.to_string())
            }
            _ => before.name.clone(),
        };
        check_name(change.db(), before.cluster_id, &name, Some(id)).await?;
        let rename = sqlx::query("update nodes set name = $2 where id = $1").bind(id.0).bind(&name);
        rename.execute(change.db()).await.or_problem()?;
        let placement = PlacementChange { id, weight: wanted.weight, zone: wanted.zone };
        let rebalance = Rebalance { change: vec![placement], ..Rebalance::default() };
        let accepted = self
            .accept(&mut change, before.cluster_id, &rebalance, Vec::new())
            .await
            .map_err(of_single_node)?;

        // Last, as a refusal after this could not take it back.
        let memory_limit_mb = wanted.memory_limit_mb.unwrap_or(before.memory_limit_mb);
        let mut facts = before.facts.clone();
        if let Some(Some(limit)) = wanted.memory_limit_mb {
            let limit = limit.unsigned_abs();
            self.set_memory_limit(&before, limit).await.map_err(unchanged)?;
            facts.limit_bytes = Some(limit * MB);
        }
        sqlx::query("update nodes set memory_limit_mb = $2, facts = $3 where id = $1")
            .bind(id.0)
            .bind(memory_limit_mb)
            .bind(Json(&facts))
            .execute(change.db())
            .await
            .or_problem()?;

        let mut edits = Edits::default();
        edits.note("name", &before.name, &name);
        edits.note_optional("memory limit in MB", before.memory_limit_mb, memory_limit_mb);
        if let Some(message) = edits.sentence(&format!("the node {}", before.name)) {
            change.log(before.entry("node.changed", message).edits(edits)).await?;
        }
        change.apply().await?;
        let operation_id = accepted.map(|accepted| accepted.operation_id);
        Ok(ChangedNode { node: self.node(actor, id).await?, operation_id })
    }

    /// Moves a node's keys to the others, and then takes it out of its cluster.
    pub async fn remove_node(
        &self,
        actor: &Actor,
        id: NodeId,
        removal: Removal,
    ) -> Result<NodeOperation> {
        let node = find(&mut *self.read_with(actor, Permission::Manage).await?, id).await?;
        let Removal { now, confirm } = removal;
        let wanted = Rebalance { remove: vec![id], now, confirm, ..Rebalance::default() };
        let operation_id = self.rebalance(actor, &node.cluster, wanted).await?.operation_id;
        Ok(NodeOperation { id, operation_id })
    }

    pub(super) async fn set_memory_limit(
        &self,
        node: &NodeRow,
        megabytes: u64,
    ) -> Result<(), NodeError> {
        let mut admin = Admin::connect(&node.endpoint(&self.0.vault), PROBE_WAIT).await?;
        if self.is_dry_run() {
            return Ok(());
        }
        within(PROBE_WAIT, admin.set_memory_limit(megabytes)).await?;
        self.0.collector.note_memory_limit(node.id, megabytes * MB);
        Ok(())
    }
}

fn facts(node: &NodeRow) -> Edits {
    let mut facts = Edits::default();
    facts.note_optional("address", None, Some(&node.address));
    facts.note_optional("zone", None, node.zone.as_ref());
    facts.note_optional("weight", None, Some(node.weight));
    facts
}

/// The name, with the address unless they are the same.
fn title(node: &NodeRow) -> String {
    let address = node.address.to_string();
    if node.name == address { address } else { format!("{} ({address})", node.name) }
}
