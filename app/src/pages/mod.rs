//! The pages, a module for each subject.

mod alerts;
mod analytics;
mod applications;
pub(crate) mod buckets;
pub mod cluster;
mod events;
mod findings;
mod gateways;
mod health;
mod keys;
mod memory;
pub mod nodes;
mod operations;
mod overview;
mod people;
mod system;
mod tenants;
mod top_keys;

use leptos::prelude::*;
use memdeck_model::problem::{Problem, ProblemKind};

use crate::{
    console::Console,
    live::stage::Scene,
    place::Page,
    ui::{Icon, empty_state},
};

pub fn page(scene: &Scene) -> AnyView {
    let live = match scene.live() {
        Ok(live) => live,
        Err(problem) => return failed(&problem),
    };
    let page = match scene.page {
        Page::Overview => Some(overview::page(live)),
        Page::Analytics => Some(analytics::page(live)),
        Page::Nodes => Some(nodes::list(live)),
        Page::Node(_) if live.peek(|data| data.removed_node.is_some()) => {
            live.subject(|data| &data.removed_node).map(|node| nodes::removed(live, node))
        }
        Page::Node(_) => live.subject(|data| &data.node).map(|node| nodes::page(live, node)),
        Page::Buckets => Some(buckets::list(live)),
        Page::Bucket(_) => {
            live.subject(|data| &data.bucket).map(|bucket| buckets::page(live, bucket))
        }
        Page::Cluster(_) => live.subject(|data| &data.cluster).map(|it| cluster::page(live, it)),
        Page::Operations => Some(operations::list(live)),
        Page::Operation(_) => {
            live.subject(|data| &data.operation).map(|it| operations::page(live, it))
        }
        Page::Events => Some(events::page(live)),
        Page::Alerts => Some(alerts::page(live)),
        Page::Tenants => Some(tenants::list(live)),
        Page::Tenant(_) => live.subject(|data| &data.tenant).map(|it| tenants::page(live, it)),
        Page::Gateways => Some(gateways::page(live)),
        Page::System => Some(system::page(live)),
        Page::Tokens => Some(people::tokens::page(live)),
        Page::Users => Some(people::users::page(live)),
        Page::Account => Some(people::account::page()),
        Page::Applications => Some(applications::list(live)),
        Page::Application(_) => {
            live.subject(|data| &data.application).map(|it| applications::page(live, it))
        }
        Page::Missing => None,
    };
    page.unwrap_or_else(|| failed(&Problem::not_found("There is no page at this address.")))
}

fn failed(problem: &Problem) -> AnyView {
    let home = Console::current().home();
    let label = if home == Page::Overview { "Go to the overview" } else { "Go to your buckets" };
    let home = view! { <a class="button" href=home.href()>{label}</a> }.into_any();
    let (icon, title, action) = match problem.kind {
        ProblemKind::NotFound => (Icon::Info, "Not found", home),
        ProblemKind::Forbidden => (Icon::Key, "Not for your role", home),
        ProblemKind::Unavailable => (
            Icon::Warning,
            "The console is waiting for Postgres",
            view! { <p class="muted">"This page comes back by itself."</p> }.into_any(),
        ),
        _ => (Icon::Error, "This page cannot be shown", home),
    };
    view! { <section class="card">{empty_state(icon, title, &problem.message, Some(action))}</section> }
        .into_any()
}
