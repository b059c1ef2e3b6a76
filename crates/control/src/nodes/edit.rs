//! Adding, changing and removing nodes.

use memdeck_model::{
    MB,
    names::{ClusterId, Label, NodeId},
    nodes::{ChangedNode, MAX_WEIGHT, MEMORY_LIMITS_MB, NewNode, NodeChange, NodeOperation},
    problem::{Problem, in_range, parse_field},
};
use sqlx::{PgConnection, types::Json};

use super::{
    NodeRow,
    admin::{Admin, NodeError, within},
    find,
    probe::{Candidate, PROBE_WAIT},
};
use crate::{
    Actor, Control, Result, access::Permission, clusters, events::Edits, operations,
    store::OrProblem,
};

fn parse_label(field: &str, text: Option<&str>) -> Result<Option<String>> {
    let given = text.filter(|text| !text.trim().is_empty());
    given
        .map(|text| parse_field(field, text).map(|label: Label| label.as_str().to_owned()))
        .transpose()
}

fn parse_weight(weight: i64) -> Result<i32> {
    in_range("weight", weight, 1..=MAX_WEIGHT as i32)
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
    if taken {
        return Err(Problem::conflict(
            "name",
            format!("A node of this cluster is already named {name}."),
        ));
    }
    Ok(())
}

/// Tells clients with auto discovery that the list has changed.
async fn bump_nodes_version(db: &mut PgConnection, cluster: ClusterId) -> Result<()> {
    let query = sqlx::query("update clusters set nodes_version = nodes_version + 1 where id = $1");
    query.bind(cluster.0).execute(db).await.map(drop).or_problem()
}

impl Control {
    /// Probes a node and, if it passes, gives it its share of the cluster's slots.
    pub async fn add_node(
        &self,
        actor: &Actor,
        cluster: &str,
        new: NewNode,
    ) -> Result<NodeOperation> {
        actor.require(Permission::Manage)?;
        let cluster = clusters::id_of(&mut *self.read(actor).await?, cluster).await?;
        let name = parse_label("name", new.name.as_deref())?;
        let zone = parse_label("zone", new.zone.as_deref())?;
        let weight = parse_weight(new.weight.unwrap_or(1))?;
        // Once outside the lock, so that a silent address holds up no one else.
        self.examine(&new).await?;
        let _admission = self.0.admission.lock().await;
        let Candidate { endpoint, reading, settings } = self.examine(&new).await?;
        let name = name.unwrap_or_else(|| endpoint.address.to_string());

        let mut change = self.change(actor).await?;
        check_name(change.db(), cluster, &name, None).await?;
        let id: i64 = sqlx::query_scalar(
            "insert into nodes (cluster_id, address, name, zone, weight, state, color, tls, tls_ca, sealed_login,
                                incarnation, facts, settings)
             values ($1, $2, $3, $4, $5, 'active',
                     (select min(free) from generate_series(0, (select count(*) from nodes)) as free
                      where free not in (select color from nodes where cluster_id = $1)),
                     $6, $7, $8, $9, $10, $11)
             returning id",
        )
        .bind(cluster.0)
        .bind(endpoint.address.to_string())
        .bind(&name)
        .bind(zone)
        .bind(weight)
        .bind(endpoint.tls.is_some())
        .bind(endpoint.tls.as_ref().and_then(|tls| tls.ca.as_deref()))
        .bind(endpoint.login.as_ref().map(|login| self.0.vault.seal(login)).transpose()?)
        .bind(reading.incarnation())
        .bind(Json(reading.lasting_facts()))
        .bind(settings.map(Json))
        .fetch_one(change.db())
        .await
        .or_problem()?;
        let node = find(change.db(), NodeId(id)).await?;
        bump_nodes_version(change.db(), cluster).await?;
        let operation_id =
            operations::rebalance(change.db(), cluster, &format!("Add {name}")).await?;
        change.log(node.entry("node.added", format!("Added the node {}.", title(&node)))).await?;
        // Counting starts from the probe, so that the first second's traffic is not lost.
        self.0.collector.start_from(node.id, reading);
        change.apply().await?;
        Ok(NodeOperation { id: node.id, operation_id })
    }

    pub async fn change_node(
        &self,
        actor: &Actor,
        id: NodeId,
        wanted: NodeChange,
    ) -> Result<ChangedNode> {
        let mut change = self.change(actor).await?;
        let before = find(change.db(), id).await?;
        let name = match wanted.name {
            Some(name) if name != before.name => {
                parse_label("name", Some(&name))?.unwrap_or(before.address.to_string())
            }
            _ => before.name.clone(),
        };
        check_name(change.db(), before.cluster_id, &name, Some(id)).await?;
        let zone = parse_label("zone", wanted.zone.as_ref().unwrap_or(&before.zone).as_deref())?;
        let weight = parse_weight(wanted.weight.unwrap_or(before.weight.into()))?;
        let memory_limit_mb = wanted.memory_limit_mb.unwrap_or(before.memory_limit_mb);
        let mut facts = before.facts.clone();
        if let Some(Some(limit)) = wanted.memory_limit_mb {
            let limit: u64 = in_range("memory_limit_mb", limit, MEMORY_LIMITS_MB)?;
            self.set_memory_limit(&before, limit).await.map_err(|error| {
                Problem::conflict("memory_limit_mb", format!("The limit was not changed. {error}"))
            })?;
            facts.limit_bytes = Some(limit * MB);
        }

        let mut edits = Edits::default();
        edits.note("name", &before.name, &name);
        edits.note_optional("zone", before.zone.as_ref(), zone.as_ref());
        edits.note("weight", before.weight, weight);
        edits.note_optional("memory limit in MB", before.memory_limit_mb, memory_limit_mb);
        if let Some(message) = edits.sentence(&format!("the node {}", before.name)) {
            change.log(before.entry("node.changed", message)).await?;
        }
        sqlx::query("update nodes set name = $2, zone = $3, weight = $4, memory_limit_mb = $5, facts = $6 where id = $1")
            .bind(id.0)
            .bind(&name)
            .bind(&zone)
            .bind(weight)
            .bind(memory_limit_mb)
            .bind(Json(&facts))
            .execute(change.db())
            .await
            .or_problem()?;
        let mut operation_id = None;
        if weight != before.weight {
            let summary = format!("Give {name} the weight {weight}");
            operation_id =
                Some(operations::rebalance(change.db(), before.cluster_id, &summary).await?);
        }
        change.apply().await?;
        Ok(ChangedNode { node: self.node(actor, id).await?, operation_id })
    }

    /// Takes a node out of its cluster. Nothing is sent to it, so guests' keys stay.
    pub async fn remove_node(&self, actor: &Actor, id: NodeId) -> Result<NodeOperation> {
        let mut change = self.change(actor).await?;
        let node = find(change.db(), id).await?;
        sqlx::query("delete from nodes where id = $1")
            .bind(id.0)
            .execute(change.db())
            .await
            .or_problem()?;
        bump_nodes_version(change.db(), node.cluster_id).await?;
        let operation_id =
            operations::rebalance(change.db(), node.cluster_id, &format!("Remove {}", node.name))
                .await?;
        change
            .log(node.entry("node.removed", format!("Removed the node {}.", title(&node))))
            .await?;
        change.apply().await?;
        Ok(NodeOperation { id, operation_id })
    }

    pub(super) async fn set_memory_limit(
        &self,
        node: &NodeRow,
        megabytes: u64,
    ) -> Result<(), NodeError> {
        let mut admin = Admin::connect(&node.endpoint(&self.0.vault), PROBE_WAIT).await?;
        within(PROBE_WAIT, admin.set_memory_limit(megabytes)).await?;
        self.0.collector.note_memory_limit(node.id, megabytes * MB);
        Ok(())
    }
}

/// The name, with the address unless they are the same.
fn title(node: &NodeRow) -> String {
    let address = node.address.to_string();
    if node.name == address { address } else { format!("{} ({address})", node.name) }
}
