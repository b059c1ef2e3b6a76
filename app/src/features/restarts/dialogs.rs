//! The dialogs that restart one node or a whole cluster. Each shows the plan before it acts.

use super::{actions, steps};
use crate::features::prelude::*;
use crate::widgets::node_status::{managed_settings, present};

type SettingValue = fn(&MemcachedSettings) -> String;

const MEMORY: &str = "settings.memory_mb";
const GROWTH_FACTOR: &str = "settings.growth_factor";
/// Each field's name and label, and the setting that it changes.
const SETTINGS: [(&str, &str, SettingValue); 6] = [
    (MEMORY, "Memory in MB", |it| it.memory_mb.to_string()),
    ("settings.threads", "Threads", |it| it.threads.to_string()),
    ("settings.max_connections", "Connection limit", |it| it.max_connections.to_string()),
    ("settings.item_size_mb", "Item size limit in MB", |it| it.item_size_mb.to_string()),
    (GROWTH_FACTOR, "Growth factor", |it| it.growth_factor.to_string()),
    ("settings.idle_timeout_seconds", "Idle timeout in s", |it| {
        it.idle_timeout_seconds.to_string()
    }),
];

/// An empty field for each setting, with the values that `nodes` have below it.
fn with_settings(dialog: Dialog, nodes: &[MemcachedSettings]) -> Dialog {
    const MOST_NAMED: usize = 4;
    SETTINGS.into_iter().fold(dialog, |dialog, (name, label, value)| {
        let mut values: Vec<String> = Vec::new();
        for value in nodes.iter().map(value) {
            if !values.contains(&value) {
                values.push(value);
            }
        }
        let now: String = match values.len() {
            ..=MOST_NAMED => values.join(", "),
            many => format!("{many} different values"),
        };
        let field = if name == GROWTH_FACTOR {
            Field::text(name, label)
        } else {
            Field::number(name, label, None)
        };
        dialog.half(field.placeholder("Unchanged").hint(format!("Now {now}")))
    })
}

/// A field that the form lacks counts as left empty.
fn read(values: &FormValues) -> Result<RestartRequest, Problem> {
    let number = |name: &str| values.optional_number(name);
    let no_number = || Problem::invalid(GROWTH_FACTOR, "Enter a number, such as 1.25.");
    let factor = values.optional(GROWTH_FACTOR).map(|_| values.decimal(GROWTH_FACTOR));
    let settings = SettingsChange {
        memory_mb: number(MEMORY)?,
        threads: number("settings.threads")?,
        max_connections: number("settings.max_connections")?,
        item_size_mb: number("settings.item_size_mb")?,
        growth_factor: factor.map(|factor| factor.ok_or_else(no_number)).transpose()?,
        idle_timeout_seconds: number("settings.idle_timeout_seconds")?,
    };
    Ok(RestartRequest {
        settings: Some(settings),
        by: values.optional("by").map(|_| values.parse("by")).transpose()?,
        check_seconds: number("check_seconds")?,
        max_hit_ratio_fall: number("max_hit_ratio_fall")?,
        confirm: values.flag("confirm"),
    })
}

fn blocks(RestartPlan { steps, warnings, needs_confirmation }: RestartPlan) -> Vec<Block> {
    let mut blocks = vec![Block::View((move || steps::plan(&steps)).into())];
    blocks.extend(warnings.into_iter().map(|text| Block::Callout(Tone::Warning, text)));
    let confirm = Field::flag("confirm", "Restart, and lose those keys", false);
    blocks.extend(needs_confirmation.then_some(Block::Field(confirm)));
    blocks
}

/// For the one `node`, or else for all of `cluster`.
fn planned(dialog: Dialog, when: PreviewWhen, cluster: String, node: Option<NodeId>) -> Dialog {
    let previewed = cluster.clone();
    let action = if node.is_some() { "Restart node" } else { "Start rolling restart" };
    let plan = async move |values: FormValues| {
        Ok(blocks(actions::preview_restart(previewed.clone(), node, read(&values)?).await?))
    };
    let dialog = dialog.preview("Show plan", when, |field| field != "confirm", plan);
    dialog.action(action, async move |values| {
        let id = actions::start_restart(cluster.clone(), node, read(&values)?).await?;
        Ok(Followup::default().go_to(routes::operation(id)))
    })
}

pub fn restart(node: Node) -> Dialog {
    let dialog = Dialog::new(format!("Restart {}?", node.name))
        .text("It keeps its settings, and gets the memcached that is on its host now.");
    planned(dialog, PreviewWhen::AtOnce, node.cluster, Some(node.id))
}

pub fn change_memory(node: Node) -> Dialog {
    let memory_mb: Option<u64> = managed_settings(&node).map(|it| it.memory_mb);
    let dialog = Dialog::new(format!("Change the memory of {}", node.name))
        .text("memcached restarts with the new size. The plan says what becomes of its keys.")
        .figures(vec![
            ("In use", or_unknown(present(&node, |facts| facts.bytes), format::bytes)),
            ("Memory now", or_unknown(memory_mb, format::megabytes)),
        ])
        .field(Field::number(MEMORY, "Memory in MB", memory_mb));
    planned(dialog, PreviewWhen::OnRequest, node.cluster, Some(node.id))
}

pub fn change_settings(node: Node) -> Dialog {
    let dialog = Dialog::new(format!("Change the settings of {}", node.name))
        .text("memcached restarts with them. A rolling restart changes them on all nodes.");
    let dialog = with_settings(dialog, managed_settings(&node).as_slice());
    planned(dialog, PreviewWhen::OnRequest, node.cluster, Some(node.id))
}

/// It is offered while an agent runs any of the nodes.
pub fn rolling_button(nodes: Live<[Node]>) -> AnyView {
    let none = nodes.part(|all| all.iter().all(|node| managed_settings(node).is_none()));
    let button = Button::new("Rolling restart").opens(Manage, move || nodes.peek(rolling));
    hidden_if(move || none.get(), button)
}

fn rolling(nodes: &Loaded<[Node]>) -> Dialog {
    let managed: Vec<MemcachedSettings> = nodes.iter().filter_map(managed_settings).collect();
    let dialog = Dialog::new(format!("Rolling restart of {}", nodes.cluster_name))
        .text("Each node gets the memcached that is on its host now. A setting left empty stays as each node has it.");
    let mut dialog = with_settings(dialog, &managed);
    if nodes.iter().any(|node| node.zone.is_some()) {
        let units =
            [(RestartUnit::Node.as_str(), "One node"), (RestartUnit::Zone.as_str(), "One zone")];
        dialog = dialog.field(Field::choice("by", "At a time", Choice::list(&units)));
    }
    let seconds =
        Field::number("check_seconds", "Seconds to measure", Some(DEFAULT_CHECK_SECONDS.into()))
            .hint("Health and hit ratio, after each step.");
    let points: Option<u64> = Some(DEFAULT_HIT_RATIO_POINTS.into());
    let points = Field::number("max_hit_ratio_fall", "Points it may fall", points)
        .hint("If the hit ratio falls by more, the restart stops.");
    let dialog = dialog.fold("The check between steps", false, vec![seconds.half(), points.half()]);
    planned(dialog, PreviewWhen::OnRequest, nodes.cluster_name.to_owned(), None)
}
