//! "Add node", which also starts nodes on hosts, and the first nodes of an empty cluster.

use super::actions;
use super::changes::{self, ChangeDialog, ReadChange, TypedChange};
use super::preview::{self, ClusterNodes};
use crate::features::prelude::*;

/// What the form proposes where no host has a managed node yet.
const USUAL_MEMORY_MB: u64 = 256;
const MOST_ON_EACH_HOST: u32 = 16;
/// With three, a bucket keeps two copies while one node is in maintenance.
const FIRST_NODES: u64 = 3;

/// Why no node can be started on it.
fn obstacle(host: &Host) -> Option<String> {
    let least_mb: u64 = *memdeck_model::memcached_settings::MEMORY_MB.start();
    match host.state {
        HostState::Offline => Some("Its agent is out of contact.".to_owned()),
        HostState::Revoked => Some("Its agent's credential was revoked.".to_owned()),
        HostState::Online => host.facts.problem.clone().or_else(|| {
            let is_full = host.spare_mb.is_some_and(|spare| spare < least_mb);
            is_full.then(|| "All of its memory is promised.".to_owned())
        }),
    }
}

/// The nodes that one click starts on the control server's own host.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct FirstNodes {
    host: HostId,
    host_name: String,
    memory_mb: u64,
}

#[cfg(feature = "ssr")]
impl FirstNodes {
    /// None unless `nodes`, the cluster's, are none. They take at most half of what is spare.
    pub async fn load(loader: &Loader<'_>, nodes: &[Node]) -> Result<Option<Self>, Problem> {
        if !nodes.is_empty() || !loader.may(Manage) {
            return Ok(None);
        }
        let hosts: Vec<Host> = loader.control.hosts.list(loader.actor).await?;
        let mut own = hosts.into_iter().filter(|host| host.embedded && obstacle(host).is_none());
        Ok(own.find_map(|host| {
            let most_mb: u64 = host.spare_mb? / (2 * FIRST_NODES);
            let memory_mb = [USUAL_MEMORY_MB, 128, 64].into_iter().find(|size| *size <= most_mb)?;
            Some(Self { host: host.id, host_name: host.name, memory_mb })
        }))
    }
}

/// What fills an empty cluster: the one click, if it is on offer, and "Add node".
pub fn first_buttons(live: Live<Option<FirstNodes>>) -> AnyView {
    let offer = live.part(|offer| Option::clone(offer));
    dynamic(move || {
        let Some(FirstNodes { host, host_name, memory_mb }) = offer.get() else {
            return add_button(live);
        };
        let note = format!("{} each, on {host_name}", format::megabytes(memory_mb));
        let start = Button::add("Start three nodes").runs(Manage, move || {
            let node = NodeStart { host, memory_mb: memory_mb.cast_signed(), ..Default::default() };
            let change =
                Rebalance { start: vec![node; FIRST_NODES as usize], ..Default::default() };
            let started = actions::start_rebalance(live.cluster(), change);
            async move { Ok(preview::followup(&started.await?, None)) }
        });
        let start = group("offer", vec![start, small(note.into_any())]);
        any_view! { {start} {add_node_button(Button::new, live, None)} }
    })
}

pub fn add_button<T: ?Sized>(live: Live<T>) -> AnyView {
    add_node_button(Button::add, live, None)
}

/// Its form opens with the host `picked`. The hosts are looked up at the click, so that no page has
/// to carry them.
pub fn add_node_button<T: ?Sized>(
    look: fn(&'static str) -> Button,
    live: Live<T>,
    picked: Option<HostId>,
) -> AnyView {
    look("Add node").runs(Manage, move || form(live.peek(ClusterNodes::to_add), picked))
}

async fn form(scope: ClusterNodes, picked: Option<HostId>) -> Result<Followup, Problem> {
    let hosts: Vec<Host> = actions::list_hosts().await?;
    Ok(Followup::default().then(match hosts.is_empty() {
        true => changes::add_running(scope, ""),
        false => add_or_start(scope, &hosts, picked),
    }))
}

fn flag_name(host: HostId) -> String {
    format!("host.{host}")
}

fn host_flag(host: &Host, picked: Option<HostId>) -> Field {
    let obstacle: Option<String> = obstacle(host);
    let spare = host.spare_mb.map(|spare| format!("{} to spare", format::megabytes(spare)));
    let spare = spare.unwrap_or_else(|| "Its memory is unknown".to_owned());
    let room = format!("{spare} · {}", format::plural(host.nodes.len(), "node"));
    Field::flag(&flag_name(host.id), &host.name, picked == Some(host.id) && obstacle.is_none())
        .disabled(obstacle.is_some())
        .hint(obstacle.unwrap_or(room))
}

fn add_or_start(scope: ClusterNodes, hosts: &[Host], picked: Option<HostId>) -> Dialog {
    let mut fellows = hosts.iter().flat_map(|host| &host.nodes);
    let fellow = fellows.find(|node| node.managed && node.cluster == scope.cluster);
    let memory_mb = fellow.and_then(|node| Some(node.memory_limit_bytes? / memdeck_model::MB));
    let port = Field::number("port", "Port", None)
        .placeholder("A free one")
        .hint("Several nodes on a host take the ports from this one up.");
    let dialog = Dialog::new(format!("Add a node to {}", scope.cluster))
        .field(changes::address_field().hint("Of a memcached that is running already."))
        .checklist("Or start memcached on", hosts.iter().map(|it| host_flag(it, picked)).collect())
        .half(Field::number("memory_mb", "Memory in MB", memory_mb.or(Some(USUAL_MEMORY_MB))))
        .half(Field::number("count", "Nodes on each host", Some(1)));
    let dialog = changes::with_placement(dialog, "", None)
        .fold("Port, for nodes on hosts", false, vec![port])
        .fold("TLS and login, for an address", false, changes::security());
    let ids: Vec<HostId> = hosts.iter().map(|host| host.id).collect();
    let read: ReadChange = Box::new(move |plan, values| {
        let picked: Vec<HostId> =
            ids.iter().copied().filter(|id| values.flag(&flag_name(*id))).collect();
        match (values.optional("address").is_some(), picked.is_empty()) {
            (true, true) => plan.add(values, ""),
            (false, false) => read_starts(plan, values, &picked),
            (true, false) => {
                Err(Problem::invalid("address", "Either enter an address or pick hosts, not both."))
            }
            (false, true) => Err(Problem::invalid("address", "Enter an address, or pick a host.")),
        }
    });
    changes::previewed(dialog, scope, ChangeDialog::adding_or_starting(), read)
}

/// Several nodes of one name are numbered.
fn read_starts(
    plan: &mut TypedChange,
    values: &FormValues,
    hosts: &[HostId],
) -> Result<(), Problem> {
    let count: u32 = in_range("count", values.number("count")?, 1..=MOST_ON_EACH_HOST)?;
    let (port, name) = (values.optional_number("port")?, values.optional("name"));
    let is_alone: bool = count == 1 && hosts.len() == 1;
    for (host, nth) in hosts.iter().flat_map(|host| (0..count).map(|nth| (*host, nth))) {
        let index: usize = plan.change.start.len();
        plan.rows.push((format!("start.{index}.host"), flag_name(host)));
        plan.rows.push((format!("start.{index}."), String::new()));
        plan.change.start.push(NodeStart {
            host,
            memory_mb: values.number("memory_mb")?,
            port: port.map(|first| first.saturating_add(nth.into())),
            name: name.clone().map(|it| if is_alone { it } else { format!("{it}-{}", index + 1) }),
            zone: values.optional("zone"),
            weight: Some(values.number("weight")?),
            settings: None,
        });
    }
    Ok(())
}
