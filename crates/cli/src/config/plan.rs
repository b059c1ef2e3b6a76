//! The difference between a file and a control server, and the calls that remove it.

use memdeck_model::nodes::NewNode;
use reqwest::Method;
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    file::ConfigFile,
    state::{
        BUCKETS, CHANNELS, CLUSTERS, ConfigSection, Fields, KINDS, LiveConfig, SectionKind,
        drop_unused_switches,
    },
};
use crate::{
    failure::{Exit, Result},
    input,
};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum PlanAction {
    Add,
    Change,
    Remove,
}

#[derive(Serialize)]
pub(super) struct Difference {
    pub action: PlanAction,
    pub kind: &'static str,
    pub name: String,
    pub fields: Vec<FieldDifference>,
}

#[derive(Serialize)]
pub(super) struct FieldDifference {
    pub field: String,
    pub before: Value,
    pub after: Value,
}

pub(super) enum PlanTarget {
    Path(String),
    /// The node at this address, which may have no id yet.
    Node(String),
}

pub(super) struct PlanStep {
    /// Such as `bucket shop`.
    pub subject: String,
    pub method: Method,
    pub target: PlanTarget,
    pub body: Value,
}

pub(super) struct ApplyPlan<'a> {
    pub state: &'a LiveConfig,
    pub config: &'a ConfigFile,
    /// The file's sections, with the API's fields.
    wanted: Value,
    pub prune: bool,
    pub differences: Vec<Difference>,
    /// What the file lacks, and `--prune` would remove.
    pub kept: Vec<String>,
    pub steps: Vec<PlanStep>,
    /// How many of the last steps the control server is not asked to try.
    pub unvalidated_steps: usize,
}

impl<'a> ApplyPlan<'a> {
    /// `access` is how to reach new nodes.
    pub fn new(
        state: &'a LiveConfig,
        config: &'a ConfigFile,
        prune: bool,
        access: &NewNode,
    ) -> Result<Self> {
        let (differences, kept, steps, unvalidated_steps) = Default::default();
        let wanted = json!(config);
        let mut plan =
            Self { state, config, wanted, prune, differences, kept, steps, unvalidated_steps };
        if config.hosts.is_none() && KINDS.iter().all(|kind| plan.wanted(kind).is_none()) {
            return Err(Exit::BadInput.because("The file is empty. `memdeck export` writes one."));
        }
        plan.check_hosts()?;
        plan.free_ports();
        for kind in &KINDS {
            plan.add_and_change(kind)?;
            if kind.section == CLUSTERS.section {
                plan.place_nodes(access)?;
            }
        }
        KINDS.iter().rev().for_each(|kind| plan.remove(kind));
        plan.remove_hosts()?;
        Ok(plan)
    }

    pub fn wanted(&self, kind: &SectionKind) -> Option<&Fields> {
        self.wanted[kind.section].as_object()
    }

    /// Whether the file has the section, and lacks this thing. No file can create a bucket that
    /// adopts, so none is expected to have it.
    pub fn lacks(&self, kind: &SectionKind, name: &str, item: &Value) -> bool {
        self.omits(kind, name) && !kind.is_built_in(name, item) && item["adoption"].is_null()
    }

    fn omits(&self, kind: &SectionKind, name: &str) -> bool {
        self.wanted(kind).is_some_and(|wanted| !wanted.contains_key(name))
    }

    /// The buckets that stay, even with `--prune`, only because they are adopting.
    pub fn spared(&self) -> impl Iterator<Item = &String> {
        let buckets = self.state.section(&BUCKETS).into_iter().flatten();
        let adopting = buckets.filter(|(_, bucket)| !bucket["adoption"].is_null());
        adopting.map(|(name, _)| name).filter(|name| self.omits(&BUCKETS, name))
    }

    /// A section once the plan has been applied. None if the token may not read it.
    pub fn outcome(&self, kind: &SectionKind) -> Option<ConfigSection> {
        let mut section = self.state.section(kind)?.clone();
        section.retain(|name, item| !(self.prune && self.lacks(kind, name, item)));
        section.extend(self.wanted(kind).cloned().unwrap_or_default());
        Some(section)
    }

    /// Records how `after` differs from `before`, if it does, and gives the new values.
    pub fn compare(
        &mut self,
        kind: &'static str,
        name: &str,
        before: Option<&Fields>,
        after: &Fields,
    ) -> Fields {
        let fields: Vec<FieldDifference> = (after.clone().into_iter())
            .map(|(field, after)| {
                let before = before.and_then(|before| before.get(&field)).cloned();
                FieldDifference { before: before.unwrap_or_default(), field, after }
            })
            .filter(|field| field.before != field.after)
            .collect();
        let changed: Fields = fields.iter().map(|f| (f.field.clone(), f.after.clone())).collect();
        if before.is_none() || !changed.is_empty() {
            let action = if before.is_none() { PlanAction::Add } else { PlanAction::Change };
            self.differences.push(Difference { action, kind, name: name.to_owned(), fields });
        }
        changed
    }

    pub fn removes_node(&self, address: &str) -> bool {
        let mut removed = self.differences.iter().filter(|it| it.action == PlanAction::Remove);
        removed.any(|it| it.kind == "node" && it.name == address)
    }

    /// Adds a call to the plan.
    pub fn call(&mut self, subject: &str, method: Method, path: String, body: impl Serialize) {
        let (subject, target) = (subject.to_owned(), PlanTarget::Path(path));
        self.steps.push(PlanStep { subject, method, target, body: json!(body) });
    }

    /// Records that the file lacks something, and says whether it goes.
    pub fn drops(&mut self, kind: &'static str, name: &str) -> bool {
        if self.prune {
            let (action, name) = (PlanAction::Remove, name.to_owned());
            self.differences.push(Difference { action, kind, name, fields: Vec::new() });
        } else {
            self.kept.push(format!("{kind} {name}"));
        }
        self.prune
    }

    fn add_and_change(&mut self, kind: &SectionKind) -> Result {
        let Some(wanted) = self.wanted(kind).cloned() else { return Ok(()) };
        let present = self.state.section(kind).ok_or_else(|| {
            let section = kind.section;
            Exit::NotAllowed.because(format!("This token may not see {section}. Leave them out."))
        })?;
        for (name, after) in wanted {
            let (subject, item) = (format!("{} {name}", kind.noun), present.get(&name));
            let before = item.map(|item| self.present_settings(kind, item));
            let after = after.as_object().cloned().unwrap_or_default();
            let mut body = self.compare(kind.noun, &name, before.as_ref(), &after);
            if item.is_some() && body.contains_key(kind.fixed) {
                let message =
                    format!("Its {} cannot be changed. Give a new one another name.", kind.fixed);
                return Err(Exit::BadInput.because(message).about(subject));
            }
            if kind.section == CHANNELS.section && !body.is_empty() {
                add_channel_secrets(&name, &mut body, item.is_none())
                    .map_err(|f| f.about(&subject))?;
            }
            if item.is_none() {
                drop_unused_switches(&mut body);
                let mut new: Fields;
                let is_later =
                    |field: &String| kind.set_later.split(' ').any(|later| later == field);
                (body, new) = body.into_iter().partition(|(field, _)| is_later(field));
                new.insert("name".to_owned(), json!(name));
                self.call(&subject, Method::POST, kind.list.to_owned(), new);
            }
            if !body.is_empty() {
                let path = kind.path(&name, item.unwrap_or(&Value::Null));
                self.call(&subject, Method::PATCH, path, body);
            }
        }
        Ok(())
    }

    /// The settings of `item`. A rule whose subject is gone differs from its entry in the file once a
    /// new one has that name, so such a subject is marked, and the rule is saved again.
    fn present_settings(&self, kind: &SectionKind, item: &Value) -> Fields {
        let mut settings: Fields = kind.settings(item);
        if item["subject_gone"] == true
            && let Some(threshold) = settings.get_mut("threshold")
            && let Some(name) = item["threshold"]["subject"].as_str()
            && self.will_have(&threshold["scope"], name)
        {
            threshold["subject"] = json!(format!("{name} (gone)"));
        }
        settings
    }

    fn will_have(&self, scope: &Value, name: &str) -> bool {
        let has = |kind: &SectionKind| self.outcome(kind).is_some_and(|all| all.contains_key(name));
        match scope.as_str() {
            Some("bucket") => has(&BUCKETS),
            Some("cluster") => has(&CLUSTERS),
            _ => self.config.node_names(self.state).iter().any(|other| other == name),
        }
    }

    fn remove(&mut self, kind: &SectionKind) {
        for (name, item) in self.state.section(kind).into_iter().flatten() {
            if self.lacks(kind, name, item) && self.drops(kind.noun, name) {
                let subject = format!("{} {name}", kind.noun);
                self.call(&subject, Method::DELETE, kind.path(name, item), ());
            }
        }
    }

    /// Closes the ports that pass from one owner to another, so that two can swap theirs.
    fn free_ports(&mut self) {
        const OWNERS: [(SectionKind, &str); 2] = [(CLUSTERS, "discovery_port"), (BUCKETS, "port")];
        let mut taken: Vec<Value> = Vec::new();
        for (kind, field) in &OWNERS {
            let wanted = self.wanted(kind).into_iter().flatten();
            taken.extend(wanted.map(|(_, spec)| spec[field].clone()).filter(Value::is_number));
        }
        for (kind, field) in &OWNERS {
            for (name, item) in self.state.section(kind).into_iter().flatten() {
                let wanted = self.wanted(kind).and_then(|wanted| wanted.get(name));
                if wanted.is_some_and(|spec| spec[field] != item[field])
                    && taken.contains(&item[field])
                {
                    let (subject, path) = (format!("{} {name}", kind.noun), kind.path(name, item));
                    self.call(&subject, Method::PATCH, path, json!({*field: null}));
                }
            }
        }
    }
}

/// They come from variables such as `MEMDECK_CHANNEL_ON_CALL_URL`.
fn add_channel_secrets(name: &str, body: &mut Fields, is_new: bool) -> Result {
    let spelled = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_uppercase() } else { '_' };
    let stem: String = name.chars().map(spelled).collect();
    let has_login = body.get("mail").is_some_and(|mail| mail["username"].is_string());
    let is_hook = body.get("kind").is_some_and(|kind| kind != "email");
    for (field, is_needed) in [("url", is_hook), ("password", has_login), ("secret", false)] {
        let variable = format!("MEMDECK_CHANNEL_{stem}_{}", field.to_uppercase());
        match input::secret(&variable)? {
            Some(secret) => body.extend([(field.to_owned(), json!(secret))]),
            None if is_new && is_needed => {
                return Err(Exit::BadInput.because(format!("Set {variable} to its {field}.")));
            }
            None => {}
        }
    }
    // For a channel, it is empty text that clears the certificates.
    if let Some(pem) = body.get_mut("tls_ca").filter(|pem| pem.is_null()) {
        *pem = json!("");
    }
    Ok(())
}
