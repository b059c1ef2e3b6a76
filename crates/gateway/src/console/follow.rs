//! Follows the console's snapshots: puts each in force, acknowledges it and passes on its release.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use memdeck_model::{
    link::{CONTACT_LIMIT, FOLLOW_WAIT, Position, Update},
    routing::Snapshot,
};
use tokio::{
    sync::watch,
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{Console, census::Censuses, reach::Reach, snapshot_file};
use crate::{Config, crew::Crew, ports::Ports, routes::Routes, tls::Certificate, worker::Order};

/// How long the first and the last call may delay a start or a stop.
const BRIEF: Duration = Duration::from_secs(2);
const USUAL: Duration = FOLLOW_WAIT.saturating_add(Duration::from_secs(4));
/// After a time-out, in case it was a large snapshot on a slow line.
const PATIENT: Duration = Duration::from_secs(20);
const RETRY: Duration = Duration::from_millis(250);
/// Keeps a console that answers at once, with no news, from being called in a tight loop.
const BREATH: Duration = Duration::from_millis(10);
/// How often ports that would not open and the certificate's files are tried again.
const UPKEEP: Duration = Duration::from_millis(900);
/// How long a slow disk may keep a snapshot from the workers.
const SAVE_WAIT: Duration = Duration::from_millis(250);
const MAX_PROBLEMS: usize = 10;

pub struct Follower {
    crew: Arc<Crew>,
    ports: Ports,
    certificate: Option<Arc<Certificate>>,
    file: Option<PathBuf>,
    zone: Option<String>,
    stop_after: Option<Duration>,
    /// When the console last answered.
    contact: Option<Instant>,
    reach: Reach,
    censuses: Censuses,
    /// The routes that every worker has and that are acknowledged.
    routes: watch::Sender<Arc<Routes>>,
    position: Position,
    problems: Problems,
    last_upkeep: Instant,
}

/// Where a snapshot comes from.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    Console,
    File,
}

#[derive(Default)]
struct Problems {
    ports: Vec<String>,
    certificate: Option<String>,
    file: Option<String>,
    refusal: Option<String>,
}

impl Follower {
    pub fn new(
        config: Config,
        crew: Arc<Crew>,
        ports: Ports,
        certificate: Option<Arc<Certificate>>,
        routes: watch::Sender<Arc<Routes>>,
    ) -> Self {
        let censuses = Censuses::saved_beside(config.snapshot_file.as_deref());
        Self {
            crew,
            ports,
            certificate,
            file: config.snapshot_file,
            zone: config.zone,
            stop_after: config.stop_after,
            contact: None,
            reach: Reach::default(),
            censuses,
            routes,
            position: Position { gateway: config.identity, census: Some(0), ..Position::default() },
            problems: Problems::default(),
            last_upkeep: Instant::now(),
        }
    }

    /// Never returns. After a panic it is run again, and asks anew for a snapshot that it had not
    /// yet acknowledged.
    pub async fn run(&mut self, console: &impl Console) {
        self.crew.drained().await;
        self.position.received = self.position.acknowledged;
        if self.position.installation.is_empty() {
            self.begin(console).await;
        }
        let (mut limit, mut in_contact) = (USUAL, true);
        loop {
            self.keep_up().await;
            let asked = Instant::now();
            let answer = timeout(limit, console.follow(self.position.clone())).await;
            limit = if answer.is_ok() { USUAL } else { PATIENT };
            match answer.map_err(|_| "It did not answer in time.".to_owned()) {
                Ok(Ok(update)) => {
                    if !in_contact {
                        tracing::info!("The gateway has reached its console");
                    }
                    in_contact = true;
                    self.take(update, asked, console).await;
                }
                Ok(Err(super::ConsoleError(reason))) | Err(reason) => {
                    if in_contact {
                        tracing::warn!(reason, "The gateway cannot reach its console");
                    }
                    in_contact = false;
                    self.crew.shared.lose_contact_at(asked);
                    sleep(RETRY).await;
                }
            }
        }
    }

    /// The saved snapshot may be long out of date, so the console gets the first word.
    async fn begin(&mut self, console: &impl Console) {
        let file = self.file.clone();
        let load =
            |file: PathBuf| Some((snapshot_file::load(&file)?, snapshot_file::is_released(&file)));
        let saved = spawn_blocking(move || load(file?)).await.ok().flatten();
        let asked = Instant::now();
        let answer = timeout(BRIEF, console.follow(self.position.clone())).await;
        let update = answer.ok().and_then(Result::ok).unwrap_or_default();
        let outdates = |saved: &Snapshot| {
            update.snapshot.as_ref().is_some_and(|offered| {
                offered.installation != saved.installation || offered.version >= saved.version
            })
        };
        if let Some((saved, is_released)) = saved.filter(|(saved, _)| !outdates(saved)) {
            let version = saved.version;
            tracing::info!(version, is_released, "The gateway serves its saved snapshot");
            self.install(Arc::new(saved), Source::File, console).await;
            // Otherwise another gateway may still serve an earlier one, and only the console knows.
            if is_released {
                self.crew.tell(|| Order::Release { version });
            }
        } else if update.snapshot.is_some() {
            self.take(update, asked, console).await;
        }
        self.ports.serve_shared_port();
    }

    async fn take(&mut self, update: Update, asked: Instant, console: &impl Console) {
        // An answer that lay unread while this process was stopped is no news of the present.
        let contact = *self.contact.insert(Instant::now().min(asked + FOLLOW_WAIT));
        self.crew.shared.end_contact_at(contact + CONTACT_LIMIT);
        let progress = |at: &Position| (at.received, at.released, at.census);
        let before = progress(&self.position);
        self.position.census = Some(update.census);
        let installation = update.snapshot.as_ref().map(|snapshot| &snapshot.installation);
        if installation.is_some_and(|offered| *offered != self.position.installation) {
            self.censuses = Censuses::default();
        }
        if !(update.censuses.is_empty() && update.usage.is_empty()) {
            self.censuses.add(update.censuses, &update.usage);
            self.censuses.apply_to(&self.routes.borrow());
            self.crew.tell(|| Order::Retry);
        }
        self.problems.refusal = None;
        if let Some(snapshot) = update.snapshot {
            let (offered, held) = (snapshot.version, self.position.received);
            if snapshot.installation != self.position.installation || offered > held {
                self.position.released = 0;
                self.install(snapshot, Source::Console, console).await;
            } else if offered < held {
                self.problems.refusal = Some(format!(
                    "The console's snapshot, {offered}, is older than the gateway's, {held}. If its \
                     database was restored, delete the gateway's snapshot file and restart it."
                ));
                return sleep(RETRY).await;
            }
        }
        self.extend_service();
        if update.released > self.position.released {
            self.position.released = update.released;
            self.crew.tell(|| Order::Release { version: update.released });
            if let Some(file) =
                self.file.clone().filter(|_| update.released >= self.position.received)
            {
                spawn_blocking(move || snapshot_file::mark_released(&file)).await.ok();
            }
        }
        if before == progress(&self.position) {
            sleep(BREATH).await;
        }
    }

    async fn install(&mut self, snapshot: Arc<Snapshot>, source: Source, console: &impl Console) {
        let (threads, zone) = (self.crew.members.len(), self.zone.as_deref());
        let mut routes = self.routes.borrow().succeeded_by(&snapshot, threads, zone);
        routes.is_overdue = source == Source::File;
        let routes = Arc::new(routes);
        self.censuses.keep(|id| snapshot.clusters.iter().any(|cluster| cluster.id == id));
        self.censuses.apply_to(&routes);
        // Saved before it is acknowledged: a restart must not bring back what a flush removed.
        // Requests are held from the swap on, so the disk goes first.
        let file = self.file.clone().filter(|_| source == Source::Console);
        let mut saving = spawn_blocking(move || snapshot_file::save(&file?, &snapshot).err());
        let saved = timeout(SAVE_WAIT, &mut saving).await.ok();
        let drained = self.crew.swap(&routes);
        self.extend_service();
        self.reach.match_up(&routes);
        if self.position.installation != routes.installation {
            self.position.installation.clone_from(&routes.installation);
            self.position.acknowledged = 0;
        }
        self.position.received = routes.version;

        let (position, shared) = (self.position.clone(), Arc::clone(&self.crew.shared));
        let settle = async {
            self.problems.ports = self.ports.match_up(&routes).await;
            let saved = match saved {
                Some(saved) => saved,
                None => saving.await,
            };
            self.problems.file = saved.ok().flatten();
            drained.await;
        };
        // A slow node can draw that out, and silence would count as being out of contact.
        let stay_in_contact = async {
            loop {
                sleep(FOLLOW_WAIT).await;
                let answer = timeout(BREATH + RETRY, console.follow(position.clone())).await;
                if matches!(answer, Ok(Ok(_))) {
                    shared.end_contact_at(Instant::now() + CONTACT_LIMIT);
                }
            }
        };
        tokio::select! {
            () = settle => {}
            () = stay_in_contact => {}
        }
        self.position.acknowledged = routes.version;
        self.ports.serve_shared_port();
        self.routes.send_replace(routes);
    }

    /// Call only once the workers have been sent the snapshot that the last contact brought.
    fn extend_service(&self) {
        if let Some((contact, limit)) = self.contact.zip(self.stop_after) {
            self.crew.tell(|| Order::ServeUntil(contact.checked_add(limit)));
        }
    }

    /// Tries again what failed, and brings the position up to date.
    async fn keep_up(&mut self) {
        let routes = Arc::clone(&self.routes.borrow());
        if self.last_upkeep.elapsed() >= UPKEEP {
            self.last_upkeep = Instant::now();
            self.problems.ports = self.ports.match_up(&routes).await;
            if let Some(certificate) = self.certificate.clone() {
                let failure = spawn_blocking(move || certificate.reload().err()).await;
                self.problems.certificate = failure.ok().flatten();
            }
        }
        let Problems { ports, certificate, file, refusal } = &self.problems;
        let lost = self.crew.shared.restarts.problem(Instant::now());
        let all = [&lost, refusal, file, certificate].into_iter().flatten();
        let problems: Vec<String> =
            all.chain(&routes.problems).chain(ports).take(MAX_PROBLEMS).cloned().collect();
        for problem in problems.iter().filter(|new| !self.position.problems.contains(new)) {
            tracing::warn!("{problem}");
        }
        self.position.problems = problems;
        self.position.reaches = self.reach.nodes();
    }

    /// Tells the console to wait for this gateway no longer.
    pub async fn leave(mut self, console: &impl Console) {
        self.position.leaving = true;
        timeout(BRIEF, console.follow(self.position)).await.ok();
    }
}
