//! The Postgres that `memdeck serve` uses: a server that was named, or its own, kept running.

use std::{
    path::PathBuf,
    sync::mpsc::{self, RecvTimeoutError},
    time::Duration,
};

use anyhow::{Result, anyhow, ensure};
use memdeck_control::DatabaseOptions;
use memdeck_local::{PrivatePostgres, RunningPostgres};
use memdeck_model::names::Secret;
use tokio::task::{self, JoinHandle};

use crate::{cli::StoreArguments, folder::DataFolder};

const CHECK_EVERY: Duration = Duration::from_millis(500);
/// After a failed start, such as on a full disk.
const RETRY_AFTER: Duration = Duration::from_secs(5);

pub struct Database {
    pub options: DatabaseOptions,
    /// The private server's supervisor, which stops it when the sender is dropped.
    supervisor: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Database {
    /// The server at `url`, or else the private one in `folder`.
    pub async fn open(url: Option<&Secret>, folder: &DataFolder) -> Result<Self> {
        match url {
            Some(url) => Self::at(url),
            None => Self::private(folder.path().join("postgres")).await,
        }
    }

    fn at(url: &Secret) -> Result<Self> {
        let scheme = url.expose().split_once("://").map(|(scheme, _)| scheme);
        ensure!(
            matches!(scheme, Some("postgres" | "postgresql")),
            "the database URL (--database-url or DATABASE_URL) must start with postgres://"
        );
        Ok(Self { options: parse(url.expose())?, supervisor: None })
    }

    async fn private(folder: PathBuf) -> Result<Self> {
        let postgres = task::spawn_blocking(move || PrivatePostgres::start(&folder)).await??;
        let options = parse(postgres.url())?;
        let (wanted, unwanted) = mpsc::channel();
        let supervisor = task::spawn_blocking(move || keep_running(postgres, &unwanted));
        Ok(Self { options, supervisor: Some((wanted, supervisor)) })
    }

    /// Stops the private server, and returns once it is gone.
    pub async fn stop(self) -> Result<()> {
        if let Some((wanted, supervisor)) = self.supervisor {
            drop(wanted);
            supervisor.await?;
        }
        Ok(())
    }
}

/// Runs `work` on a control server's database, whether or not the control server is running.
pub async fn run_on<T>(
    store: &StoreArguments,
    work: impl AsyncFnOnce(DatabaseOptions) -> Result<T>,
) -> Result<T> {
    if let Some(url) = store.database_url()? {
        return work(Database::at(&url)?.options).await;
    }
    let (chosen, part) = (store.data_dir.as_deref(), store.part());
    let postgres = DataFolder::locate(chosen, part)?.join("postgres");
    ensure!(
        postgres.try_exists()?,
        "there is no database in {}. Give the --data-dir, --database-url or --demo that the control server runs with",
        postgres.display()
    );
    let Ok(_folder) = DataFolder::claim(chosen, part) else {
        // A control server has the folder, and with it a Postgres that is running.
        let running = RunningPostgres::find(&postgres)?;
        return work(parse(running.url())?).await;
    };
    let database = Database::private(postgres).await?;
    let outcome = work(database.options.clone()).await;
    database.stop().await?;
    outcome
}

/// The parser's own message could quote the password.
fn parse(url: &str) -> Result<DatabaseOptions> {
    url.parse().map_err(|_| {
        anyhow!(
            "the database URL cannot be read. Write postgres://user:password@host:port/database, \
             and percent-encode any special characters in the password"
        )
    })
}

fn keep_running(mut postgres: PrivatePostgres, unwanted: &mpsc::Receiver<()>) {
    let mut pause = CHECK_EVERY;
    while unwanted.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        pause = CHECK_EVERY;
        if !postgres.is_running() {
            match memdeck_control::postgres_disk_is_full() {
                true => tracing::warn!(
                    "the private Postgres has stopped, as the data folder's disk is full; starting it again"
                ),
                false => tracing::warn!("the private Postgres has stopped; starting it again"),
            }
            if let Err(error) = postgres.restart() {
                tracing::error!("{error:#}");
                pause = RETRY_AFTER;
            }
        }
    }
}
