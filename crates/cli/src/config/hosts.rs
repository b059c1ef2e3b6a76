//! The part of a plan that is about hosts. Only an agent creates one, by joining.

use memdeck_model::hosts::Host;
use reqwest::Method;

use super::plan::ApplyPlan;
use crate::{
    failure::{Exit, Result},
    hosts::{self, HOW_TO_JOIN},
};

impl ApplyPlan<'_> {
    /// Refuses a file that names a host which has not joined.
    pub fn check_hosts(&self) -> Result {
        let listed = self.config.hosts.iter().flatten().map(|(name, _)| name);
        let of_nodes = self.config.nodes().flat_map(|node| &node.host);
        listed.chain(of_nodes).try_for_each(|name| self.host(name).map(drop))
    }

    pub fn host(&self, name: &str) -> Result<&Host> {
        let Some(hosts) = &self.state.hosts else {
            return Err(Exit::NotAllowed.because("This token may not see hosts. Leave them out."));
        };
        hosts.iter().find(|host| host.name == name).ok_or_else(|| {
            let message = format!("It has not joined. {HOW_TO_JOIN}\nNothing was changed.");
            Exit::Conflict.because(message).about(format!("host {name}"))
        })
    }

    /// A control server's own host comes with its flags, and so is never removed.
    /// No dry run takes these calls, as they reach agents. So they are checked here.
    pub fn remove_hosts(&mut self) -> Result {
        let (config, state) = (self.config, self.state);
        let Some(wanted) = &config.hosts else { return Ok(()) };
        for host in state.hosts.iter().flatten().filter(|host| !host.embedded) {
            if !wanted.contains_key(&host.name) && self.drops("host", &host.name) {
                let subject = format!("host {}", host.name);
                if self.keeps_a_node_on(host) {
                    let message = "Managed nodes would stay on it. List it in [hosts], or take \
                                   them out of the file.\nNothing was changed.";
                    return Err(Exit::Conflict.because(message).about(subject));
                }
                self.call(&subject, Method::DELETE, hosts::path(host), ());
                self.unvalidated_steps += 1;
            }
        }
        Ok(())
    }

    fn keeps_a_node_on(&self, host: &Host) -> bool {
        self.config.nodes().any(|node| node.host.as_ref() == Some(&host.name))
            || host.nodes.iter().any(|node| node.managed && !self.removes_node(&node.address))
    }
}
