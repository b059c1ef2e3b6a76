//! Loads the silences on what a page is about.

use memdeck_model::{
    alerts::{SilenceFilter, SubjectKind},
    page::PageRequest,
    problem::Problem,
};

use super::Loader;
use crate::{caller::Caller, place::Page};

const MOST_SILENCES: u32 = 200;

impl Loader<'_> {
    pub(super) async fn silences(&mut self) -> Result<(), Problem> {
        let Caller { control, actor, .. } = self.caller;
        let (kinds, subject): (&[Option<SubjectKind>], Option<String>) = match &self.place.page {
            Page::Alerts => (&[None], None),
            Page::Node(id) => (&[Some(SubjectKind::Node)], Some(id.to_string())),
            Page::Bucket(name) => (&[Some(SubjectKind::Bucket)], Some(name.clone())),
            Page::Cluster(name) => (&[Some(SubjectKind::Cluster)], Some(name.clone())),
            Page::Gateways => (&[Some(SubjectKind::Gateway)], None),
            Page::System => (&[Some(SubjectKind::Console), Some(SubjectKind::Worker)], None),
            _ => return Ok(()),
        };
        let newest = PageRequest { cursor: None, limit: Some(MOST_SILENCES) };
        for kind in kinds {
            let filter = SilenceFilter { subject_kind: *kind, subject: subject.clone() };
            self.data
                .silences
                .extend(control.alerts.silences(actor, &filter, &newest).await?.items);
        }
        Ok(())
    }
}
