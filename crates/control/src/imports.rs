//! Importing a list of nodes: every row is probed, and one rebalance adds all or none.

use std::{collections::HashMap, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use memdeck_inventory::{Inventory, ListedNode, ListedRow};
use memdeck_model::{
    inventory::{ImportPreview, ImportRow, Imported, MAX_IMPORT_BYTES, NodeImport, RowVerdict},
    names::Label,
    nodes::NewNode,
    people::Permission,
    problem::{Problem, parse_field},
    rebalance::{MAX_NODES, Rebalance},
};
use memdeck_planner::{
    node::{NodeRecord, features_in_use},
    requirements::{judge_newcomers, why_no_slots},
    topology::Topology,
};
use memdeck_reconciler::{
    admission::{NodeAdmission, already},
    node_changes::parse_placement,
};
use memdeck_store::{Result, Store, clusters, internal, nodes, topology};

use crate::{
    access::actor::Actor, input::given, operations::OperationService, previews::PreviewService,
};

/// How many refused rows an error names. The preview has them all.
const MAX_NAMED_ROWS: usize = 5;

pub struct ImportService {
    pub(crate) store: Store,
    pub(crate) admission: Arc<NodeAdmission>,
    pub(crate) operations: OperationService,
    pub(crate) previews: PreviewService,
}

fn read(import: &NodeImport) -> Result<Inventory> {
    let refuse = |message: &str| Problem::invalid("text", message);
    let bytes: Vec<u8> = match (given(&import.text), given(&import.file_base64)) {
        (Some(_), None) => import.text.clone().unwrap_or_default().into_bytes(),
        (None, Some(file)) => (BASE64_STANDARD.decode(file.replace(['\r', '\n'], "")))
            .map_err(|_| Problem::invalid("file_base64", "That is not base64."))?,
        (None, None) => return Err(refuse("The list is empty. Paste addresses, or give a file.")),
        (Some(_), Some(_)) => return Err(refuse("Give a list or a file, not both.")),
    };
    if bytes.len() > MAX_IMPORT_BYTES {
        return Err(refuse(&format!("A list has at most {} KB.", MAX_IMPORT_BYTES >> 10)));
    }
    let decoded = memdeck_inventory::decode(&bytes, given(&import.encoding))?;
    let mut inventory = memdeck_inventory::read(&decoded.text, given(&import.pool))?;
    let mut nodes = inventory.rows.iter().filter_map(|row| row.node.as_ref().ok());
    let is_affected = |node: &ListedNode| node.name.iter().chain(&node.zone).any(|t| !t.is_ascii());
    if let Some(encoding) = decoded.guessed.filter(|_| nodes.any(is_affected)) {
        inventory.notes.push(format!(
            "The file is not Unicode, and was read as {encoding}. If a name or a zone looks wrong, \
             give its encoding."
        ));
    }
    Ok(inventory)
}

/// Judges rows by the cluster's nodes and by the rows before them. What passes is yet to be probed.
struct RowChecker<'a> {
    present: &'a [NodeRecord],
    /// The nodes of all clusters.
    known: Vec<NodeRecord>,
    earlier: Vec<(u32, ListedNode)>,
    /// Who has each name, in lower case.
    names: HashMap<String, String>,
}

impl RowChecker<'_> {
    fn judge(&mut self, line: u32, node: &ListedNode) -> Option<(RowVerdict, String)> {
        if let Some(same) = self.present.iter().find(|known| known.address == node.address) {
            return Some(match same.leaving {
                true => (RowVerdict::Refused, "It is being removed. Wait for that.".to_owned()),
                false => (RowVerdict::Skipped, format!("It is already the node {}.", same.name)),
            });
        }
        if let Some(same) = self.known.iter().find(|known| known.address == node.address) {
            return Some((RowVerdict::Refused, already(same).message));
        }
        if let Err(problem) = check_settings(node) {
            let field = problem.field.as_deref().unwrap_or_default();
            return Some((RowVerdict::Refused, format!("The {field} does not fit. {problem}")));
        }
        if let Some((first, same)) = self.earlier.iter().find(|(_, e)| e.address == node.address) {
            return Some(match same == node {
                true => (RowVerdict::Skipped, format!("It repeats line {first}.")),
                false => (RowVerdict::Refused, format!("Line {first} has it with other settings.")),
            });
        }
        self.earlier.push((line, node.clone()));
        let name = node.name.clone().unwrap_or_else(|| node.address.to_string());
        let holder = self.names.insert(name.to_lowercase(), format!("The node on line {line}"))?;
        Some((RowVerdict::Refused, format!("{holder} has the same name.")))
    }
}

fn check_settings(node: &ListedNode) -> Result<()> {
    node.name.as_ref().map(|name| parse_field::<Label>("name", name)).transpose()?;
    parse_placement(node.weight.unwrap_or(1), node.zone.as_deref()).map(drop)
}

impl ImportService {
    /// Reads a list and probes its nodes. Also gives those that are ready, in order.
    async fn examine_list(
        &self,
        actor: &Actor,
        cluster: &str,
        import: &NodeImport,
    ) -> Result<(ImportPreview, Vec<NewNode>)> {
        let mut db = actor.read(&self.store, Permission::Manage).await?;
        let cluster = clusters::id_of(&mut db, cluster).await?;
        let Topology { nodes: present, has_copies, .. } = topology::read(&mut db, cluster).await?;
        let known = nodes::all(&mut db).await?;
        drop(db);
        let owned = import.clone();
        let Inventory { format, pools, rows: listed, mut notes, .. } =
            tokio::task::spawn_blocking(move || read(&owned)).await.map_err(internal)??;

        let holder =
            |node: &NodeRecord| (node.name.to_lowercase(), "A node of this cluster".to_owned());
        let names = present.iter().map(holder).collect();
        let mut checker = RowChecker { present: &present, known, earlier: Vec::new(), names };
        let (mut rows, mut new) = (Vec::<ImportRow>::new(), Vec::<NewNode>::new());
        for ListedRow { line, node } in listed {
            let objection = match &node {
                Ok(node) => checker.judge(line, node),
                Err(cause) => Some((RowVerdict::Refused, cause.clone())),
            };
            let wanted = node.map(|node| new_node(node, import)).unwrap_or_default();
            let NewNode { address, name, zone, weight, .. } = wanted.clone();
            let (verdict, reason) = objection.unzip();
            new.extend(verdict.is_none().then_some(wanted));
            let (verdict, facts) = (verdict.unwrap_or(RowVerdict::Ready), None);
            rows.push(ImportRow { line, address, name, zone, weight, verdict, reason, facts });
        }
        if present.len() + new.len() > MAX_NODES {
            let (has, more) = (present.len(), new.len());
            let message = format!(
                "A cluster has at most {MAX_NODES} nodes. It has {has}, and this adds {more}."
            );
            return Err(Problem::conflict("text", message));
        }

        // A file with a bad row may be no node list at all, and its other words no hosts to call.
        if rows.iter().any(|row| row.verdict == RowVerdict::Refused) {
            for row in rows.iter_mut().filter(|row| row.verdict == RowVerdict::Ready) {
                row.reason = Some("It is probed once no row is refused.".to_owned());
            }
            new.clear();
        }
        let outcomes = self.admission.examine_each(new.clone()).await;
        let unprobed = rows.iter_mut().filter(|row| row.verdict == RowVerdict::Ready);
        for (row, outcome) in unprobed.zip(outcomes) {
            match outcome {
                Ok(newcomer) => row.facts = Some(newcomer.reading.facts),
                Err(problem) => {
                    row.verdict = RowVerdict::Refused;
                    row.reason = Some(match problem.field.as_deref() {
                        Some("tls_ca") | None => return Err(problem),
                        Some(_) => problem.message,
                    });
                }
            }
        }
        let probed = || rows.iter().filter(|row| row.facts.is_some());
        let facts = probed().filter_map(|row| row.facts.as_ref());
        let judged = probed().zip(judge_newcomers(features_in_use(&present), has_copies, facts));
        for (row, unmet) in judged.filter(|(_, unmet)| !unmet.is_empty()) {
            notes.push(why_no_slots(row.name.as_ref().unwrap_or(&row.address), &unmet));
        }
        Ok((ImportPreview { format, pools, rows, notes, forecast: None }, new))
    }

    /// Reads a list of nodes and probes each, without adding any.
    pub async fn preview(
        &self,
        actor: &Actor,
        cluster: &str,
        import: NodeImport,
    ) -> Result<ImportPreview> {
        let (mut preview, add) = self.examine_list(actor, cluster, &import).await?;
        if !add.is_empty() && preview.count(RowVerdict::Refused) == 0 {
            let wanted = Rebalance { add, ..Rebalance::default() };
            preview.forecast = self.previews.rebalance(actor, cluster, wanted).await?.forecast;
        }
        Ok(preview)
    }

    /// Adds a list's nodes in one rebalance. If any row is refused, nothing is added.
    pub async fn apply(&self, actor: &Actor, cluster: &str, list: NodeImport) -> Result<Imported> {
        let (preview, add) = self.examine_list(actor, cluster, &list).await?;
        let with = |verdict: RowVerdict| preview.rows.iter().filter(move |r| r.verdict == verdict);
        let refused = preview.count(RowVerdict::Refused);
        if refused > 0 {
            let mut message = "Nothing was added.".to_owned();
            for ImportRow { line, reason, .. } in with(RowVerdict::Refused).take(MAX_NAMED_ROWS) {
                message += &format!(" Line {line}: {}", reason.as_deref().unwrap_or_default());
            }
            if refused > MAX_NAMED_ROWS {
                message += &format!(" In all, {refused} rows are refused.");
            }
            return Err(Problem::invalid("text", message));
        }
        if add.is_empty() {
            return Ok(Imported { operation_id: None, added: Vec::new() });
        }
        let wanted = Rebalance { add, keys_per_second: list.keys_per_second, ..Default::default() };
        let with_line = |problem: Problem| {
            let row = blamed(problem.field.as_deref()).and_then(|n| with(RowVerdict::Ready).nth(n));
            let Some(ImportRow { line, .. }) = row else { return problem };
            let message = format!("Nothing was added. Line {line}: {problem}");
            Problem::new(problem.kind, message).at("text")
        };
        let accepted =
            self.operations.rebalance(actor, cluster, wanted).await.map_err(with_line)?;
        Ok(Imported { operation_id: Some(accepted.operation_id), added: accepted.added })
    }
}

fn new_node(node: ListedNode, import: &NodeImport) -> NewNode {
    NewNode {
        address: node.address.to_string(),
        name: node.name,
        zone: node.zone,
        weight: node.weight,
        tls: Some(node.tls || import.tls == Some(true)),
        tls_ca: import.tls_ca.clone(),
        username: import.username.clone(),
        password: import.password.clone(),
    }
}

/// The node that a rebalance's field, such as `add.3.address`, blames.
fn blamed(field: Option<&str>) -> Option<usize> {
    field?.strip_prefix("add.")?.split('.').next()?.parse().ok()
}
