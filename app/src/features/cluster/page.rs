//! The layout of a cluster's page, its smaller cards, and creating and deleting a cluster.

use super::actions::{self, save};
use super::node_list::{FORMATS, NodeListFormat};
use super::{data::ClusterData, map, settings};
use crate::features::{alerts, memory, prelude::*, rebalance, restarts};

pub fn page(live: Live<ClusterData>) -> AnyView {
    let Some(first) = live.peek(|data| data.cluster.clone()) else { return ().into_any() };
    let cluster = live.part(move |data| data.cluster.as_ref().unwrap_or(&first).clone());
    let (nodes, memory) = (live.map(|data| &data.map.nodes[..]), live.map(|data| &data.memory));
    let name = live.cluster();
    let running = operation_status::chip(live.map(|data| &data.map.operations[..]));
    let mut actions =
        vec![running, restarts::rolling_button(nodes), rebalance::change_button(nodes)];
    if name != DEFAULT_NAME {
        actions.push(Button::new("Delete").opens_on(Manage, cluster, delete));
    }
    let fact = move |read: fn(&Cluster) -> String| text(move || cluster.with(read));
    let allocated = gauge(move || {
        let Cluster { allocated_mb, usable_mb, .. } = cluster.get();
        let [allocated, usable] = [allocated_mb, usable_mb].map(format::megabytes);
        (format!("{allocated} of {usable}"), Some(allocated_mb as f64 / usable_mb as f64))
    });
    let room = facts(vec![
        ("Nodes", fact(|cluster| cluster.nodes.to_string())),
        ("Nodes down", fact(|cluster| cluster.nodes_down.to_string())),
        ("Buckets", fact(|cluster| cluster.buckets.to_string())),
        ("Allocated to buckets", allocated),
        ("Overcommit", fact(|it| if it.overcommit { "Allowed" } else { "Not allowed" }.to_owned())),
    ]);
    let overcommit = Button::new("Overcommit").opens_on(Administer, cluster, set_overcommit);
    let summary = "A set of nodes, and the buckets on them";
    let wide = vec![
        settings::resilience(live),
        settings::differences(nodes),
        memory::split(memory),
        direct_clients(nodes),
    ];
    let room = card("Room", vec![overcommit], room);
    let narrow =
        vec![settings::failover(cluster), room, settings::dns(cluster), discovery(cluster)];
    any_view! {
        {page_header(name.into_any(), summary.into_any(), actions)}
        {operation_status::stopped(live.map(|data| &data.map.operations[..]))}
        {memory::warnings(memory)}
        {alerts::silence_notices(live.map(|data| &data.silences))}
        {map::map(live.map(|data| &data.map))}
        {two_stacks(wide, narrow)}
    }
}

fn direct_clients(live: Live<[Node]>) -> AnyView {
    let app = AppContext::current();
    let format = move || NodeListFormat::named(&app.param("client"));
    let code = derived(move || live.with(|data| format().write(data.cluster_name, data)));
    let choices = FORMATS.iter().map(|format| Choice::new(format.key, format.label)).collect();
    let none = live.part(|data| data.is_empty());
    let purpose = "For applications that hash keys for themselves and talk straight to the nodes. Memdeck measures their traffic and leaves their keys alone, but they have no bucket.";
    let body = any_view! {
        {empty_note_if(none.into(), "Once the cluster has nodes, their list is here, ready to paste.")}
        <div class="body" hidden=none>
            {muted(purpose)}
            {segments("Format", "client", choices, derived(move || format().key.to_owned()))}
            {code_block("Node list", code)}
        </div>
    };
    card("Direct clients", Vec::new(), body)
}

fn discovery(cluster: Memo<Cluster>) -> AnyView {
    let installation = AppContext::current().installation;
    let port = move || cluster.read().discovery_port;
    let endpoint = derived(move || {
        port().map(|port| installation.read_value().gateway_address(port)).unwrap_or_default()
    });
    let purpose = "Clients with ElastiCache auto discovery can fetch the node list from a port on any gateway, and so follow its changes.";
    let state = any_view! {
        <p hidden=move || port().is_some()>"This cluster has no discovery port."</p>
        {hidden_if(move || port().is_none(), code_block("Configuration endpoint", endpoint))}
    };
    let set = Button::new("Set port").opens_on(Manage, cluster, set_discovery_port);
    card("Auto discovery", vec![set], explained(purpose, Some(state)))
}

pub fn create() -> Dialog {
    Dialog::new("Create a cluster")
        .text("A cluster is a set of nodes with buckets of its own, such as one for each region or environment.")
        .field(Field::name())
        .action("Create cluster", async |values| {
            let Cluster { name, .. } = actions::create_cluster(NewCluster { name: values.text("name") }).await?;
            Ok(Followup::done(format!("Created the cluster {name}.")).go_to(routes::OVERVIEW.within(&name)))
        })
}

fn set_discovery_port(cluster: Cluster) -> Dialog {
    let port = Field::number("discovery_port", "Discovery port", cluster.discovery_port.map(u64::from))
        .placeholder("None")
        .hint("Opens on every gateway, and gives the node list to whoever reaches it. Left blank, it closes.");
    let dialog = Dialog::new(format!("Auto discovery for {}", cluster.name)).field(port);
    dialog.action("Save", async move |values| {
        let port = values.optional_number("discovery_port")?;
        let discovery_port = values.if_changed("discovery_port", port);
        save(&cluster.name, ClusterChange { discovery_port, ..Default::default() }).await
    })
}

fn set_overcommit(cluster: Cluster) -> Dialog {
    let allow = Field::flag("overcommit", "Allow overcommit", cluster.overcommit)
        .hint("The quotas may then add up to more than the nodes have. When the nodes fill up, one bucket can push out another's keys.");
    Dialog::new(format!("Overcommit in {}", cluster.name))
        .figures(vec![
            ("The buckets' quotas", format::megabytes(cluster.allocated_mb)),
            ("The nodes' memory", format::megabytes(cluster.usable_mb)),
        ])
        .field(allow)
        .action("Save", async move |values| {
            let overcommit = values.if_changed("overcommit", values.flag("overcommit"));
            save(&cluster.name, ClusterChange { overcommit, ..Default::default() }).await
        })
}

fn delete(Cluster { name, nodes, buckets, .. }: Cluster) -> Dialog {
    Dialog::new(format!("Delete {name}?"))
        .text("Only a cluster without nodes and buckets can be deleted.")
        .figures(vec![("Nodes", nodes.to_string()), ("Buckets", buckets.to_string())])
        .confirm_name(&name)
        .action("Delete cluster", async move |_| {
            actions::delete_cluster(name.clone()).await?;
            Ok(Followup::done(format!("Deleted the cluster {name}.")).go_to(routes::OVERVIEW))
        })
}
