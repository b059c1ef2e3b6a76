//! Having a host join, revoking its credential, and removing it.

use std::time::Duration;

use leptos::task::spawn_local;

use super::actions;
use crate::features::{prelude::*, rebalance::actions::list_hosts};

const JOIN_POLL: Duration = Duration::from_secs(1);

pub fn add_button(look: fn(&'static str) -> Button) -> AnyView {
    let app = AppContext::current();
    look("Add host").runs(Manage, move || {
        let console_url: String = app.url();
        async move {
            let known: Vec<HostId> = joined(list_hosts().await?).map(|host| host.id).collect();
            let token: HostToken = actions::create_host_token().await?;
            let expiry: String = untrack(|| app.time(token.expires_at.timestamp(), Detail::DayAndMinute));
            let command = format!("MEMDECK_TOKEN={} memdeck agent --console {console_url}", token.token.expose());
            let dialog = Dialog::new("Add a host")
                .text("Run this on a machine that has memdeck and memcached. Its agent dials out to this console, and opens no port.")
                .code("Command", command)
                .text(format!("The token works once, until {expiry}, and cannot be shown again. Later starts need none."))
                .view(move || arrival(known.clone()));
            Ok(Followup::default().then(dialog))
        }
    })
}

/// A host that was revoked can join anew.
fn joined(hosts: Vec<Host>) -> impl Iterator<Item = Host> {
    hosts.into_iter().filter(|host| host.state != HostState::Revoked)
}

/// Waits for a host that is none of the `known`. It asks for itself, as a dialog can outlive its page.
fn arrival(known: Vec<HostId>) -> AnyView {
    let (known, is_asking) = (StoredValue::new(known), StoredValue::new(false));
    let news = RwSignal::new(None::<(Tone, String)>);
    let ask = move || {
        if is_asking.get_value() || news.read_untracked().is_some() {
            return;
        }
        is_asking.set_value(true);
        spawn_local(async move {
            // The page says so if Memdeck does not answer, and the next look tries again.
            let hosts: Vec<Host> = list_hosts().await.unwrap_or_default();
            let Some(known) = known.try_get_value() else { return };
            is_asking.set_value(false);
            let arrived = joined(hosts).find(|host| !known.contains(&host.id));
            news.set(arrived.map(|Host { name, facts, .. }| match facts.problem {
                Some(problem) => (Tone::Warning, format!("{name} has joined. {problem}")),
                None => {
                    (Tone::Good, format!("{name} has joined. “Add node” can start nodes on it."))
                }
            }));
        });
    };
    let timer = set_interval_with_handle(ask, JOIN_POLL).ok();
    on_cleanup(move || timer.iter().for_each(IntervalHandle::clear));
    let waiting = || (Tone::Neutral, "Waiting for the host to join.".to_owned());
    any_view! { <div aria-live="polite">{live_callout(move || Some(news.get().unwrap_or_else(waiting)))}</div> }
}

/// "Revoke" and "Remove".
pub fn leave_buttons(host: Memo<Host>, look: fn(&'static str) -> Button) -> Vec<AnyView> {
    let revoke = look("Revoke").opens_on(Manage, host, revoke);
    vec![
        invisible_if(move || host.read().state == HostState::Revoked, revoke),
        look("Remove").opens_on(Manage, host, remove),
    ]
}

fn managed_nodes(host: &Host) -> usize {
    host.nodes.iter().filter(|node| node.managed).count()
}

fn revoke(host: Host) -> Dialog {
    let (id, name) = (host.id, &host.name);
    Dialog::new(format!("Revoke {name}?"))
        .text("Its agent's credential stops working at once. Its nodes run on, but cannot be restarted or stopped from here until the agent joins again with a new token.")
        .figures(vec![("Nodes that its agent runs", managed_nodes(&host).to_string())])
        .confirm("Revoke host", format!("Revoked the host {name}."), move || actions::revoke_host(id))
}

fn remove(host: Host) -> Dialog {
    let (id, name) = (host.id, host.name.clone());
    Dialog::new(format!("Remove {name}?"))
        .text("It leaves the list, with its history, and its agent's credential stops working. Only a host on which the agent runs no node can be removed. Any other memcached there is left alone.")
        .figures(vec![("Nodes that its agent runs", managed_nodes(&host).to_string())])
        .destructive()
        .action("Remove host", async move |_| {
            actions::remove_host(id).await?;
            Ok(Followup::done(format!("Removed the host {name}.")).go_to(routes::HOSTS))
        })
}
