//! Names that differ only in letter case are one name to the control server, and so they are in a file.

use std::collections::HashMap;

use memdeck_model::alerts::SubjectKind;

use super::{
    file::{ConfigFile, Specs},
    state::{BUCKETS, CHANNELS, CLUSTERS, LiveConfig, RULES, SectionKind, TENANTS, USERS},
};

/// The names of one kind of thing, by their lower case.
#[derive(Default)]
struct Spellings(HashMap<String, String>);

impl Spellings {
    /// The first spelling that it was given of this name.
    fn learn(&mut self, name: &str) -> String {
        self.0.entry(name.to_lowercase()).or_insert_with(|| name.to_owned()).clone()
    }

    /// A name that nothing has stays, for the control server to refuse.
    fn correct(&self, reference: &mut Option<String>) {
        if let Some(known) = reference.as_ref().and_then(|name| self.0.get(&name.to_lowercase())) {
            *reference = Some(known.clone());
        }
    }
}

/// Gives a section's entries the control server's spelling, and gives the names of both.
fn respell<T>(specs: &mut Specs<T>, state: &LiveConfig, kind: &SectionKind) -> Spellings {
    respell_as(specs, state.section(kind).into_iter().flat_map(|section| section.keys()))
}

fn respell_as<'a, T>(specs: &mut Specs<T>, known: impl Iterator<Item = &'a String>) -> Spellings {
    let mut names = Spellings::default();
    for name in known {
        names.learn(name);
    }
    *specs = (specs.take())
        .map(|specs| specs.into_iter().map(|(name, spec)| (names.learn(&name), spec)).collect());
    names
}

impl ConfigFile {
    /// The file's and then the control server's. A node is known by its address, so its name is a
    /// setting.
    pub fn node_names(&self, state: &LiveConfig) -> Vec<String> {
        self.nodes()
            .filter_map(|node| node.name.clone().or_else(|| node.address.clone().map(String::from)))
            .chain(state.nodes.iter().map(|node| node.name.clone()))
            .collect()
    }

    /// Spells each name, and each reference to one, as the control server does. A new thing keeps the
    /// spelling of its entry.
    pub fn respell(&mut self, state: &LiveConfig) {
        let mut clusters = respell(&mut self.clusters, state, &CLUSTERS);
        let tenants = respell(&mut self.tenants, state, &TENANTS);
        let buckets = respell(&mut self.buckets, state, &BUCKETS);
        respell(&mut self.users, state, &USERS);
        respell(&mut self.channels, state, &CHANNELS);
        respell(&mut self.rules, state, &RULES);
        // A tenant's token sees clusters only in its buckets.
        for (_, bucket) in state.section(&BUCKETS).into_iter().flatten() {
            clusters.learn(bucket["cluster"].as_str().unwrap_or_default());
        }

        let hosts = respell_as(&mut self.hosts, state.hosts.iter().flatten().map(|it| &it.name));
        for (_, cluster) in self.clusters.iter_mut().flatten() {
            cluster.nodes.iter_mut().flatten().for_each(|node| hosts.correct(&mut node.host));
        }
        for (name, bucket) in self.buckets.iter_mut().flatten() {
            clusters.correct(&mut bucket.cluster);
            tenants.correct(&mut bucket.tenant);
            bucket.application.get_or_insert_with(|| name.clone());
        }
        for (_, user) in self.users.iter_mut().flatten() {
            tenants.correct(&mut user.tenant);
        }

        let node_names: Vec<String> = self.node_names(state);
        let mut nodes = Spellings::default();
        for name in &node_names {
            nodes.learn(name);
        }
        for (_, rule) in self.rules.iter_mut().flatten() {
            let Some(threshold) = &mut rule.threshold else { continue };
            let subject = &mut threshold.subject;
            // Nodes of different clusters may differ in letter case alone.
            let names_a_node = subject.as_ref().is_some_and(|name| node_names.contains(name));
            match threshold.scope {
                SubjectKind::Cluster => clusters.correct(subject),
                SubjectKind::Bucket => buckets.correct(subject),
                SubjectKind::Node if !names_a_node => nodes.correct(subject),
                _ => {}
            }
        }
    }
}
