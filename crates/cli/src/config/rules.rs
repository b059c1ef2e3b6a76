//! A rule whose subject is gone differs from its entry in the file once a new one has that name.

use serde_json::{Value, json};

use super::{
    plan::ApplyPlan,
    state::{BUCKETS, CLUSTERS, Fields, SectionKind},
};

impl ApplyPlan<'_> {
    /// The settings of `item`, in which such a subject is marked, so that the rule is saved again.
    pub fn present_settings(&self, kind: &SectionKind, item: &Value) -> Fields {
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
}
