//! The dialogs that change a cluster's set of nodes. Each shows a preview before it acts.

use std::sync::Arc;

use super::actions;
use super::preview::{self, ClusterNodes};
use crate::features::prelude::*;

/// A change as a form describes it.
pub(super) struct TypedChange {
    pub change: Rebalance,
    /// For each list entry that a problem can blame, such as `add.0.`, how its fields' names begin.
    pub rows: Vec<(String, String)>,
}

impl TypedChange {
    /// Starts from the fields that every change has.
    fn new(values: &FormValues) -> Result<Self, Problem> {
        let change = Rebalance {
            now: values.flag("now"),
            confirm: values.flag("confirm"),
            keys_per_second: values.optional_number("keys_per_second")?,
            ..Rebalance::default()
        };
        Ok(Self { change, rows: Vec::new() })
    }

    pub fn add(&mut self, values: &FormValues, row: &str) -> Result<(), Problem> {
        self.rows.push((format!("add.{}.", self.change.add.len()), row.to_owned()));
        self.change.add.push(NewNode {
            address: values.text(&format!("{row}address")),
            name: values.optional(&format!("{row}name")),
            zone: values.optional(&format!("{row}zone")),
            weight: Some(values.number(&format!("{row}weight"))?),
            tls: values.flag("tls").then_some(true),
            tls_ca: values.optional("tls_ca"),
            username: values.optional("username"),
            password: values.password("password"),
        });
        Ok(())
    }

    fn keep_or_remove(&mut self, values: &FormValues, node: &Node) -> Result<(), Problem> {
        let row = row_of(node);
        if values.flag(&format!("{row}remove")) {
            self.change.remove.push(node.id);
            return Ok(());
        }
        let weight = Some(values.number(&format!("{row}weight"))?);
        let change = PlacementChange {
            id: node.id,
            weight: weight.filter(|weight| *weight != i64::from(node.weight)),
            zone: Some(values.optional(&format!("{row}zone"))).filter(|zone| *zone != node.zone),
        };
        if change.weight.is_some() || change.zone.is_some() {
            self.rows.push((format!("change.{}.", self.change.change.len()), row));
            self.change.change.push(change);
        }
        Ok(())
    }

    /// Turns a problem with an entry of the change into one with the field it was typed in.
    fn blame(&self, problem: Problem) -> Problem {
        let field = self.rows.iter().find_map(|(entry, row)| {
            let name = problem.field.as_ref()?.strip_prefix(entry)?;
            Some(if SECURITY.contains(&name) { name.to_owned() } else { format!("{row}{name}") })
        });
        Problem { field: field.or(problem.field), ..problem }
    }
}

fn row_of(node: &Node) -> String {
    format!("node.{}.", node.id)
}

/// What sets one of these dialogs apart from the others, beside its fields.
pub(super) struct ChangeDialog {
    when: PreviewWhen,
    /// Whether to show what the one new node says of itself.
    probes: bool,
    /// Of the button that shows the preview.
    label: &'static str,
    action: &'static str,
    /// Where to go if the change is done at once.
    leave_for: Option<Route>,
}

impl ChangeDialog {
    fn new(action: &'static str) -> Self {
        let when = PreviewWhen::OnRequest;
        Self { when, probes: false, label: "Preview", action, leave_for: None }
    }

    pub fn adding() -> Self {
        Self { probes: true, label: "Probe", ..Self::new("Add node") }
    }

    /// Its first button says "Preview", as there may be nothing to probe yet.
    pub fn adding_or_starting() -> Self {
        Self { label: "Preview", ..Self::adding() }
    }
}

/// Adds to a change what a form holds.
pub(super) type ReadChange =
    Box<dyn Fn(&mut TypedChange, &FormValues) -> Result<(), Problem> + Send + Sync>;

pub(super) fn previewed(
    dialog: Dialog,
    scope: ClusterNodes,
    setup: ChangeDialog,
    read: ReadChange,
) -> Dialog {
    let ChangeDialog { when, probes, label, action, leave_for } = setup;
    let cluster = scope.cluster.clone();
    let read = Arc::new(move |values: &FormValues| {
        let mut plan = TypedChange::new(values)?;
        read(&mut plan, values).map(|()| plan)
    });
    let plan = read.clone();
    let depends_on = |field: &str| !["name", "confirm", "keys_per_second"].contains(&field);
    dialog
        .preview(label, when, depends_on, async move |values| {
            let plan = plan(&values)?;
            let mut blocks = match plan.change.add.first() {
                Some(node) if probes => probe(node.clone()).await?,
                _ => Vec::new(),
            };
            let found = preview::of(&scope, plan.change.clone()).await;
            let found = found.map_err(|problem| plan.blame(problem))?;
            blocks.extend(found.effects());
            blocks.extend(found.questions());
            Ok(blocks)
        })
        .action(action, async move |values| {
            let plan = read(&values)?;
            let started = actions::start_rebalance(cluster.clone(), plan.change.clone()).await;
            let operation = started.map_err(|problem| plan.blame(problem))?;
            Ok(preview::followup(&operation, leave_for.clone()))
        })
}

async fn probe(node: NewNode) -> Result<Vec<Block>, Problem> {
    let probe = actions::probe_node(node).await?;
    let figures = vec![
        ("Version", or_unknown(probe.facts.version, String::from)),
        ("Memory", or_unknown(probe.facts.limit_bytes, format::bytes)),
        ("Items on it", or_unknown(probe.facts.items, format::count)),
        ("Uptime", or_unknown(probe.facts.uptime_seconds, format::duration)),
    ];
    let found = format!("memcached answers at {}.", probe.address);
    Ok(vec![Block::Callout(Tone::Good, found), Block::Figures(figures)])
}

/// The fields that all of a change's new nodes share.
const SECURITY: [&str; 4] = ["tls", "tls_ca", "username", "password"];

pub(super) fn security() -> Vec<Field> {
    let password = Field::password("password", "Password").autofill("new-password");
    vec![
        Field::flag("tls", "Connect with TLS", false),
        Field::lines("tls_ca", "CA certificate")
            .placeholder("-----BEGIN CERTIFICATE-----")
            .hint("In PEM: the authority's, or a self-signed node's own. Left blank, the system's are trusted."),
        Field::text("username", "User name").hint("For a node with --auth-file.").half(),
        password.hint("Stored encrypted.").half(),
    ]
}

/// The zone and the weight of `node`, or of a new one, in fields whose names begin with `row`.
fn placement(row: &str, node: Option<&Node>) -> [Field; 2] {
    let zone = node.and_then(|node| node.zone.clone()).unwrap_or_default();
    let weight = node.map_or(1, |node| node.weight.into());
    [
        Field::text(&format!("{row}zone"), "Zone").value(zone).placeholder("None"),
        Field::number(&format!("{row}weight"), "Weight", Some(weight)),
    ]
}

pub(super) fn with_placement(dialog: Dialog, name: &str, like: Option<&Node>) -> Dialog {
    let [zone, weight] = placement("", like);
    dialog
        .field(Field::text("name", "Name").value(name).placeholder("Its address"))
        .half(zone.hint("A rack or data centre."))
        .half(weight.hint("Twice the weight, twice the keys."))
}

pub(super) fn address_field() -> Field {
    Field::text("address", "Address").placeholder("cache1:11211")
}

fn with_new_node(dialog: Dialog, address: &str, like: Option<&Node>) -> Dialog {
    let hint = "A host with its port, or the path of a Unix socket.";
    let address = address_field().value(address).hint(hint);
    with_placement(dialog.field(address), "", like).fold("TLS and login", false, security())
}

/// The list of nodes, if the page in hand is that of a node that is about to go.
fn after_removal(data: &Loaded<[Node]>) -> Option<Route> {
    (!data.route.subject.is_empty() && data.route.section() == routes::NODES)
        .then(|| routes::NODES.within(data.cluster_name))
}

pub fn change_button(nodes: Live<[Node]>) -> AnyView {
    Button::new("Change nodes").opens(Manage, move || nodes.peek(several))
}

/// A button for one of the dialogs about `node`.
pub fn node_button(
    button: Button,
    node: Memo<Node>,
    nodes: Live<[Node]>,
    dialog: impl Fn(Node, &Loaded<[Node]>) -> Dialog + Reactive,
) -> AnyView {
    button.opens(Manage, move || nodes.peek(|data| dialog(node.get(), data)))
}

/// Adds a memcached that is running, to the page's cluster.
pub fn add_at<T: ?Sized>(live: Live<T>, address: &str) -> Dialog {
    add_running(live.peek(ClusterNodes::to_add), address)
}

pub(super) fn add_running(scope: ClusterNodes, address: &str) -> Dialog {
    let dialog = Dialog::new(format!("Add a node to {}", scope.cluster));
    let dialog = with_new_node(dialog, address, None);
    previewed(dialog, scope, ChangeDialog::adding(), Box::new(|plan, values| plan.add(values, "")))
}

pub fn replace(node: Node, data: &Loaded<[Node]>) -> Dialog {
    let dialog = Dialog::new(format!("Replace {}", node.name))
        .text("A new server joins and this one leaves in one operation, so each key moves once.");
    let leave_for = after_removal(data);
    let setup = ChangeDialog { action: "Replace node", leave_for, ..ChangeDialog::adding() };
    let read: ReadChange = Box::new(move |plan, values| {
        plan.change.remove.push(node.id);
        plan.add(values, "")
    });
    previewed(with_new_node(dialog, "", Some(&node)), ClusterNodes::of(data), setup, read)
}

fn skip_copying(label: &str) -> Field {
    Field::flag("now", label, false).hint("Skips the copying. Moved keys with no other copy miss.")
}

pub fn remove(node: Node, data: &Loaded<[Node]>) -> Dialog {
    let afterwards: String = match node.host.as_ref().filter(|host| host.settings.is_some()) {
        Some(host) => format!("Then the agent of {} stops its memcached.", host.name),
        None => "The server itself keeps running.".to_owned(),
    };
    let mut dialog = Dialog::new(format!("Remove {}?", node.name)).text(format!(
        "Its share goes to the other nodes, and no client has to reconnect. {afterwards}"
    ));
    if ClusterNodes::of(data).has_buckets && node.state != NodeState::Down {
        dialog = dialog.field(skip_copying("Remove now"));
    }
    let (when, leave_for) = (PreviewWhen::AtOnce, after_removal(data));
    let setup = ChangeDialog { when, leave_for, ..ChangeDialog::new("Remove node") };
    let read: ReadChange = Box::new(move |plan, _| {
        plan.change.remove.push(node.id);
        Ok(())
    });
    previewed(dialog.destructive(), ClusterNodes::of(data), setup, read)
}

fn new_row(index: usize) -> (String, Vec<Field>) {
    let row = format!("new.{index}.");
    let [zone, weight] = placement(&row, None);
    let address = Field::text(&format!("{row}address"), "Address").placeholder("cache1:11211");
    let name = Field::text(&format!("{row}name"), "Name").placeholder("Its address");
    (format!("New node {}", index + 1), vec![address, name, zone, weight])
}

/// Adds, removes and reweights any number of nodes in one operation.
fn several(data: &Loaded<[Node]>) -> Dialog {
    let nodes = data.to_vec();
    let mut dialog = Dialog::new(format!("Change the nodes of {}", data.cluster_name))
        .wide()
        .text("All of it is one operation, so each key moves once at most.");
    for node in &nodes {
        let row = row_of(node);
        let [zone, weight] = placement(&row, Some(node));
        let remove = Field::flag(&format!("{row}remove"), "Remove", false);
        dialog = dialog.row(node.name.clone(), vec![zone, weight, remove]);
    }
    dialog = dialog.rows("Add a node", new_row);
    dialog = dialog.fold("TLS and login of the new nodes", false, security());
    if ClusterNodes::of(data).has_buckets {
        dialog = dialog.field(skip_copying("Change now"));
    }
    let read: ReadChange = Box::new(move |plan, values| {
        for node in &nodes {
            plan.keep_or_remove(values, node)?;
        }
        for row in (0..MAX_ROWS).map(|index| format!("new.{index}.")) {
            let typed = |field: &str| values.optional(&format!("{row}{field}")).is_some();
            if typed("address") || typed("name") || typed("zone") {
                plan.add(values, &row)?;
            }
        }
        if plan.rows.is_empty() && plan.change.remove.is_empty() {
            let message = "Nothing would change. Add or remove a node, or set a weight or a zone.";
            return Err(Problem::invalid("nodes", message));
        }
        Ok(())
    });
    previewed(dialog, ClusterNodes::of(data), ChangeDialog::new("Apply changes"), read)
}

fn placement_change(id: NodeId, values: &FormValues) -> Result<PlacementChange, Problem> {
    Ok(PlacementChange {
        id,
        weight: values.if_changed("weight", values.number("weight")?),
        zone: values.if_changed("zone", values.optional("zone")),
    })
}

/// Turns a rebalance's `change.0.weight` into `weight`.
fn of_the_node(problem: Problem) -> Problem {
    Problem { field: problem.field.map(|field| field.replace("change.0.", "")), ..problem }
}

pub fn edit(node: Node, data: &Loaded<[Node]>) -> Dialog {
    let (id, scope) = (node.id, ClusterNodes::of(data));
    let cluster = node.cluster.clone();
    let moves_keys = |field: &str| matches!(field, "weight" | "zone");
    with_placement(Dialog::new(format!("Edit {}", node.name)), &node.name, Some(&node))
        .preview("Preview", PreviewWhen::IfChanged, moves_keys, async move |values| {
            let change = vec![placement_change(id, &values)?];
            let found = preview::of(&scope, Rebalance { change, ..Rebalance::default() }).await;
            let found = found.map_err(of_the_node)?;
            Ok(found.effects().into_iter().chain(found.questions()).collect())
        })
        .action("Save", async move |values| {
            let placement = placement_change(id, &values)?;
            let keys_per_second = values.optional_number("keys_per_second")?;
            let name = values.if_changed("name", values.text("name"));
            let saved =
                actions::change_node(id, NodeChange { name, ..NodeChange::default() }).await?;
            if placement.weight.is_none() && placement.zone.is_none() {
                return Ok(Followup::done(format!("Saved the node {}.", saved.node.name)));
            }
            let change =
                Rebalance { change: vec![placement], keys_per_second, ..Rebalance::default() };
            let started = actions::start_rebalance(cluster.clone(), change).await;
            Ok(preview::followup(&started.map_err(of_the_node)?, None))
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_problem_finds_the_row_that_it_was_typed_in() {
        let rows = [
            ("add.0.", "new.2."),
            ("add.1.", ""),
            ("change.0.", "node.7."),
            ("start.1.host", "host.4"),
            ("start.1.", ""),
        ];
        let rows = rows.map(|(entry, row)| (entry.to_owned(), row.to_owned())).to_vec();
        let plan = TypedChange { change: Rebalance::default(), rows };
        for (blamed, field) in [
            ("add.0.address", "new.2.address"),
            ("add.0.password", "password"),
            ("add.1.name", "name"),
            ("change.0.weight", "node.7.weight"),
            ("start.1.host", "host.4"),
            ("start.1.memory_mb", "memory_mb"),
            ("confirm", "confirm"),
        ] {
            assert_eq!(plan.blame(Problem::invalid(blamed, "")).field.unwrap(), field);
        }
    }
}
