//! `memdeck reset-password`: a way back in for whoever has the server.

use anyhow::{Result, ensure};
use memdeck_local::RunningPostgres;
use memdeck_model::people::{INVITATION_DAYS, Invitation};

use crate::{cli::ResetArguments, database::Database, folder::DataFolder, lifecycle};

pub fn run(arguments: &ResetArguments) -> Result<()> {
    lifecycle::run(1, async |_| {
        let Invitation { name, code, .. } = reset(arguments).await?;
        let link =
            format!("{}/join?code={}", arguments.console.trim_end_matches('/'), code.expose());
        let headline = format!(
            "{name} can choose a password with this link, once, within {INVITATION_DAYS} days."
        );
        lifecycle::announce(&headline, &[("Link", link)]);
        Ok(())
    })
}

async fn reset(arguments: &ResetArguments) -> Result<Invitation> {
    let through = async |database: Database| {
        let invitation =
            memdeck_control::reset_password(database.options.clone(), &arguments.user).await;
        database.stop().await?;
        Ok(invitation?)
    };
    if let Some(url) = arguments.database_url()?.filter(|_| !arguments.demo) {
        return through(Database::at(&url)?).await;
    }
    let (chosen, part) = (arguments.data_dir.as_deref(), arguments.demo.then_some("demo"));
    let postgres = DataFolder::locate(chosen, part)?.join("postgres");
    ensure!(
        postgres.try_exists()?,
        "there is no database in {}. Give the --data-dir, --database-url or --demo that the console runs with",
        postgres.display()
    );
    match DataFolder::claim(chosen, part) {
        Ok(_folder) => through(Database::private(postgres).await?).await,
        // A console has the folder, and with it a Postgres that is running.
        Err(_) => {
            let running = RunningPostgres::find(&postgres)?;
            through(Database::at(&running.url().into())?).await
        }
    }
}
