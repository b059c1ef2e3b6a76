//! `memdeck reset-password`: a way back in for whoever has the server.

use anyhow::Result;
use memdeck_model::people::{INVITATION_DAYS, Invitation};

use crate::{cli::ResetArguments, database, lifecycle};

pub fn run(arguments: &ResetArguments) -> Result<()> {
    lifecycle::run(1, async |_| {
        let reset =
            async |options| Ok(memdeck_control::reset_password(options, &arguments.user).await?);
        let Invitation { name, code, .. } = database::visit(&arguments.store, reset).await?;
        let link =
            format!("{}/join?code={}", arguments.console.trim_end_matches('/'), code.expose());
        let headline = format!(
            "{name} can choose a password with this link, once, within {INVITATION_DAYS} days."
        );
        lifecycle::announce(&headline, &[("Link", link)]);
        Ok(())
    })
}
