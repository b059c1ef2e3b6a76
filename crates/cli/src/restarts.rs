//! `memdeck node restart` and `memdeck cluster restart`.

use clap::{
    Args,
    builder::{PossibleValuesParser, TypedValueParser},
};
use memdeck_model::{
    format::plural,
    restarts::{RestartPlan, RestartRequest, RestartUnit},
};

use crate::{
    failure::{CliError, Exit, Result},
    input::ConfirmFlag,
    node_flags::SettingsFlags,
    operations::WaitFlags,
    print, restart_steps,
    session::{ApiSession, typed},
};

#[derive(Args)]
pub struct RestartFlags {
    #[command(flatten)]
    settings: SettingsFlags,
    /// Show the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Also if a node would start empty, and its keys be lost
    #[arg(long)]
    confirm: bool,
    #[command(flatten)]
    consent: ConfirmFlag,
    #[command(flatten)]
    waiting: WaitFlags,
}

/// How a rolling restart goes from step to step.
#[derive(Args)]
pub struct RollingFlags {
    /// What restarts at a time. By default a node
    #[arg(long, value_name = "UNIT")]
    #[arg(value_parser = PossibleValuesParser::new(["node", "zone"]).try_map(|unit| unit.parse::<RestartUnit>()))]
    by: Option<RestartUnit>,
    /// For how long the hit ratio is measured between steps. By default 3
    #[arg(long, value_name = "SECONDS")]
    check_seconds: Option<i64>,
    /// Stop if the hit ratio falls by more than this. By default 5
    #[arg(long, value_name = "POINTS")]
    max_hit_ratio_fall: Option<i64>,
}

impl RollingFlags {
    pub(crate) fn request(self) -> RestartRequest {
        let Self { by, check_seconds, max_hit_ratio_fall } = self;
        RestartRequest { by, check_seconds, max_hit_ratio_fall, ..RestartRequest::default() }
    }
}

impl RestartFlags {
    /// Previews the restart at `route`, and makes it.
    pub(crate) fn run(&self, session: &ApiSession, route: &str, request: RestartRequest) -> Result {
        let request =
            RestartRequest { settings: self.settings.change(), confirm: self.confirm, ..request };
        let of_flag = |failure: CliError| failure.without("settings.");
        let preview = session.post(&format!("{route}-previews"), request).map_err(of_flag)?;
        let RestartPlan { steps, warnings, needs_confirmation } = typed(&preview)?;
        if !session.json {
            restart_steps::table(&steps)?;
        }
        warnings.iter().for_each(|warning| print::note(warning));
        let whom: String = match &steps[..] {
            [step] => step.title.clone(),
            _ => plural(steps.iter().map(|step| step.nodes.len()).sum(), "node"),
        };
        if self.dry_run {
            return session.done(&preview, &format!("It would restart {whom}."));
        } else if needs_confirmation && !self.confirm {
            return Err(Exit::Conflict.because("This loses keys. Give --confirm to go on."));
        } else if steps.len() > 1 || !warnings.is_empty() {
            self.consent.ask(|| Ok(format!("Restart {whom}?")))?;
        }
        let answer = session.post(route, request).map_err(of_flag)?;
        self.waiting.finish(session, &answer, &format!("Restarted {whom}."))
    }
}
