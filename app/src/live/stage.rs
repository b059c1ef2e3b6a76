//! Which page is on show, and what each new frame does to it.

use leptos::prelude::*;
use memdeck_model::{
    names::DEFAULT_NAME,
    problem::{Problem, ProblemKind},
};

use super::{Data, Frame, Live};
use crate::place::{Page, Place};

/// How the page stands with the server.
#[derive(Clone, Debug, PartialEq)]
pub enum Contact {
    Connecting,
    Live,
    /// The feed cannot be reached.
    Dropped,
    /// The server answers, but cannot load the page. What is shown is from before.
    Failing(Problem),
}

/// One visit to a page. It has a signal of its own, so a page never sees another's data.
#[derive(Clone)]
pub struct Scene {
    pub serial: u64,
    pub page: Page,
    pub cluster: String,
    content: Result<ArcRwSignal<Data>, Problem>,
}

impl Scene {
    fn new(serial: u64, place: &Place, data: Result<Data, Problem>) -> Self {
        let cluster = match &data {
            Ok(data) => data.cluster_name(),
            Err(problem) if problem.kind == ProblemKind::NotFound => DEFAULT_NAME,
            Err(_) => place.get("cluster").unwrap_or(DEFAULT_NAME),
        };
        let (page, cluster) = (place.page.clone(), cluster.to_owned());
        Self { serial, page, cluster, content: data.map(ArcRwSignal::new) }
    }

    pub fn has_data(&self) -> bool {
        self.content.is_ok()
    }

    pub fn live(&self) -> Result<Live, Problem> {
        self.content.clone().map(|data| Live(data.into()))
    }
}

/// The state that frames update.
#[derive(Clone, Copy)]
pub struct Stage {
    pub scene: RwSignal<Scene>,
    pub clusters: RwSignal<Vec<String>>,
    /// How many alerts fire and are neither acknowledged nor silenced.
    pub alerts: RwSignal<u64>,
    pub contact: RwSignal<Contact>,
}

impl Stage {
    pub fn new(place: &Place, frame: Frame) -> Self {
        Self {
            alerts: RwSignal::new(frame.shell.as_ref().map_or(0, |shell| shell.alerts)),
            scene: RwSignal::new(Scene::new(0, place, frame.data)),
            clusters: RwSignal::new(frame.shell.map(|shell| shell.clusters).unwrap_or_default()),
            contact: RwSignal::new(Contact::Connecting),
        }
    }

    /// The time of the last frame, if that was for `place`.
    pub fn resume_at(self, place: &Place) -> Option<i64> {
        let data = self.scene.get_untracked().content.ok()?;
        data.with_untracked(|data| (data.place == *place).then_some(data.now))
    }

    pub fn show(self, place: &Place, frame: Frame) {
        if let Some(shell) = frame.shell {
            self.alerts.set(shell.alerts);
            if shell.clusters != *self.clusters.read_untracked() {
                self.clusters.set(shell.clusters);
            }
        }
        let outage = frame.data.as_ref().err().filter(|problem| is_outage(problem)).cloned();
        self.contact.set(outage.map_or(Contact::Live, Contact::Failing));

        let scene = self.scene.get_untracked();
        let same_page = scene.page == place.page;
        match (scene.content, frame.data) {
            (Ok(shown), Ok(next))
                if same_page
                    && next.cluster_name() == scene.cluster
                    && !next.ends_page_of(&shown.read_untracked()) =>
            {
                shown.update(|data| data.advance(next));
            }
            // In an outage the last figures are worth more than an empty page.
            (Ok(shown), Err(problem))
                if is_outage(&problem) && shown.read_untracked().place == *place => {}
            (Err(shown), Err(problem)) if same_page && shown == problem => {}
            (_, data) => self.scene.set(Scene::new(scene.serial + 1, place, data)),
        }
    }
}

fn is_outage(problem: &Problem) -> bool {
    matches!(problem.kind, ProblemKind::Unavailable | ProblemKind::Internal)
}
