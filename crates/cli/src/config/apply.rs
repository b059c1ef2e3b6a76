//! `memdeck apply`: shows a plan, and carries it out.

use std::{
    path::PathBuf,
    thread::sleep,
    time::{Duration, Instant},
};

use clap::Args;
use memdeck_model::{
    clusters::Cluster,
    forecast::Risk,
    format::{UNKNOWN, plural},
    nodes::NewNode,
    rebalance::RebalancePreview,
    restarts::RestartPlan,
};
use reqwest::Method;
use serde_json::{Value, json};

use super::{
    file::ConfigFile,
    node_spec::SETTINGS,
    plan::{ApplyPlan, Difference, PlanAction, PlanStep, PlanTarget},
    state::{BUCKETS, LiveConfig},
    truncation,
};
use crate::{
    failure::{Exit, Result},
    input::{self, ConfirmFlag},
    moves, nodes,
    operations::{ASK_EVERY, BucketWait, TimeoutFlag},
    people, print,
    session::{ApiSession, typed, warn_of_gateways},
};

const MAX_FILE_BYTES: usize = 64 << 20;
/// How long a cluster that begins to follow a name has to get a node, before its buckets are tried.
const FIRST_NODE_WAIT: Duration = Duration::from_secs(15);
/// How many of the things that are kept are named.
const MAX_NAMED: usize = 10;

#[derive(Args)]
pub struct ApplyArguments {
    /// A file such as `memdeck export` writes, or - for standard input
    file: PathBuf,
    /// Show the difference, have the control server validate it, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// A dry run that exits with 10 if there is a difference
    #[arg(long)]
    check: bool,
    /// Also delete what the file's sections lack
    #[arg(long)]
    prune: bool,
    /// PEM certificates to trust for new nodes with TLS, in place of the system's
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// For new nodes with a login, with the password in MEMDECK_NODE_PASSWORD
    #[arg(long, value_name = "NAME")]
    username: Option<String>,
    #[command(flatten)]
    consent: ConfirmFlag,
    #[command(flatten)]
    timeout: TimeoutFlag,
}

pub(crate) fn apply(session: &ApiSession, arguments: ApplyArguments) -> Result {
    let ApplyArguments { file, dry_run, check, prune, tls_ca, username, consent, timeout } =
        arguments;
    let dry_run = dry_run || check;
    let text = input::text_file(&file, MAX_FILE_BYTES)?.replace("\r\n", "\n").replace('\r', "\n");
    truncation::check_whole(&text)?;
    let mut config = ConfigFile::parse(&text)?;
    let access = NewNode {
        tls_ca: input::certificates(tls_ca.as_deref())?,
        username,
        password: input::secret("MEMDECK_NODE_PASSWORD")?,
        ..NewNode::default()
    };
    let state = LiveConfig::read(session)?;
    config.respell(&state);
    let plan = ApplyPlan::new(&state, &config, prune, &access)?;
    truncation::check_old_export(&text, &plan)?;
    if !session.json {
        plan.differences.iter().try_for_each(show)?;
    }
    if !plan.kept.is_empty() {
        let named = plan.kept[..plan.kept.len().min(MAX_NAMED)].join(", ");
        let more = if plan.kept.len() > MAX_NAMED { " and more" } else { "" };
        print::note(&format!("Not in the file, and kept without --prune: {named}{more}."));
    }
    for name in plan.spared() {
        print::note(&format!("Not in the file, and kept while it adopts keys: bucket {name}."));
    }
    let steps: Option<Vec<&PlanStep>> = plan.validate(session)?;
    let validated = steps.is_some();
    match (validated, dry_run) {
        (true, _) => {}
        (false, true) => print::note("Not validated: this token may change nothing."),
        (false, false) => return Err(Exit::NotAllowed.because("This token may change nothing.")),
    }

    for step in steps.iter().flatten() {
        warn_of_losses(session, step)?;
    }

    let mut run = ApplyRun { session, state: &state, timeout, secrets: Vec::new() };
    let mut outcome: Result = Ok(());
    if !dry_run {
        let destroys = |it: &Difference| it.action == PlanAction::Remove || flushes(it);
        if plan.differences.iter().any(destroys) {
            consent.ask(|| Ok("This deletes or flushes. Go on?".to_owned()))?;
        } else if plan.differences.iter().any(|it| changes(it, "copies")) {
            consent.ask(|| Ok(format!("This changes copies. {} Go on?", moves::MAY_FLUSH)))?;
        }
        outcome = (steps.into_iter().flatten())
            .try_for_each(|step| run.execute(step).map_err(|failure| failure.about(&step.subject)));
    }
    // Also after a failure, as the secrets that were made cannot be asked for again.
    if session.json {
        let (changes, applied) = (&plan.differences, !dry_run && outcome.is_ok());
        print::json(&json!({
            "changes": changes, "kept": plan.kept, "validated": validated, "applied": applied,
            "secrets": run.secrets,
        }))?;
    } else if outcome.is_ok() {
        print::line(&match plan.differences.len() {
            0 => "No difference.".to_owned(),
            count if !validated => format!("It has {}.", plural(count, "difference")),
            count if dry_run => format!("It would apply {}.", plural(count, "change")),
            count => format!("Applied {}.", plural(count, "change")),
        })?;
    }
    if check && !plan.differences.is_empty() {
        return Err(Exit::Drift.because("The configuration differs from the file."));
    }
    outcome.map_err(|failure| {
        let message = format!("{failure}\nSome changes may have been made. Apply again to go on.");
        failure.exit.because(message)
    })
}

/// Says what a restart or a change of a cluster's nodes would lose, as `--dry-run` does for those.
fn warn_of_losses(session: &ApiSession, step: &PlanStep) -> Result {
    let PlanTarget::Path(path) = &step.target else { return Ok(()) };
    let note = |text: &str| print::note(&format!("The {}: {text}", step.subject));
    if path.starts_with("/nodes/") && path.ends_with("/restart") {
        match session.post(&format!("{path}-previews"), &step.body) {
            Ok(answer) => typed::<RestartPlan>(&answer)?.warnings.iter().for_each(|it| note(it)),
            Err(failure) => note(&format!("It is not known what would be lost. {failure}")),
        }
        return Ok(());
    }
    let Some(cluster) = path.strip_suffix("/rebalances") else { return Ok(()) };
    match session.post(&format!("{cluster}/previews"), &step.body) {
        Ok(answer) => {
            let RebalancePreview { warnings, forecast, .. } = typed(&answer)?;
            let risk = forecast.filter(|forecast| forecast.risk != Risk::Safe);
            warnings.into_iter().chain(risk.map(|it| it.text())).for_each(|text| note(&text));
        }
        // The file creates the cluster, so it has nothing to lose.
        Err(failure) if failure.exit == Exit::NotFound => {}
        Err(failure) => note(&format!("It is not known what would be lost. {failure}")),
    }
    Ok(())
}

fn changes(difference: &Difference, field: &str) -> bool {
    difference.action == PlanAction::Change && difference.fields.iter().any(|it| it.field == field)
}

fn flushes(difference: &Difference) -> bool {
    changes(difference, "copies") && changes(difference, "tenant")
}

fn show(difference: &Difference) -> Result {
    let Difference { action, kind, name, fields } = difference;
    let sign = match action {
        PlanAction::Add => '+',
        PlanAction::Change => '~',
        PlanAction::Remove => '-',
    };
    print::line(&format!("{sign} {kind} {name}"))?;
    for one in fields {
        let (field, before, after) =
            (&one.field, print::value(&one.before), print::value(&one.after));
        let warning = match (*kind, field.as_str()) {
            ("bucket", "copies") if flushes(difference) => " (this flushes the bucket)",
            ("bucket", "tenant") if flushes(difference) => " (its secret goes with it)",
            ("bucket", "copies" | "cluster") if !flushes(difference) => " (this moves its keys)",
            ("bucket", "tenant") => " (its keys and its secret go with it)",
            ("node", field) if SETTINGS.contains(&field) => " (this restarts it)",
            _ => "",
        };
        match action {
            PlanAction::Add if after == UNKNOWN || one.after == false => {}
            PlanAction::Add => print::line(&format!("    {field}: {after}"))?,
            _ => print::line(&format!("    {field}: {before} → {after}{warning}"))?,
        }
    }
    Ok(())
}

struct ApplyRun<'a> {
    session: &'a ApiSession,
    state: &'a LiveConfig,
    timeout: TimeoutFlag,
    secrets: Vec<Value>,
}

impl ApplyRun<'_> {
    fn execute(&mut self, step: &PlanStep) -> Result {
        let session = self.session;
        let path = match &step.target {
            PlanTarget::Path(path) => path.clone(),
            PlanTarget::Node(address) => nodes::path(session, address)?,
        };
        let answer = session.call(step.method.clone(), &path, &step.body)?;
        warn_of_gateways(&answer);
        let link = typed(&answer).ok().map(|invitation| people::link(session, &invitation));
        let made = answer["secret"].as_str().filter(|_| step.body["secret"].is_null());
        if let Some(secret) = link.as_deref().or(made) {
            self.secrets.push(json!({"of": step.subject, "secret": secret}));
            if !session.json {
                let what = if link.is_some() { "link" } else { "secret" };
                let subject: &str = &step.subject;
                print::line(&format!("The {what} of the {subject}, shown this once: {secret}"))?;
            }
        }
        if path.starts_with(BUCKETS.list) {
            let sets = |field: &str| step.method == Method::PATCH && !step.body[field].is_null();
            if sets("cluster") || sets("copies") {
                let name: &str = answer["name"].as_str().unwrap_or_default();
                let before = self.state.section(&BUCKETS).and_then(|all| all.get(name));
                let had_operation: bool = before.is_some_and(|it| it["operation_id"].is_i64());
                moves::note_if_emptied(&answer, had_operation);
                self.timeout.follow(session, &answer, BucketWait::for_a_move(sets("cluster")))?;
            }
        } else if let Some(id) = answer["operation_id"].as_i64() {
            self.timeout.wait(session, id)?;
        }
        let began = Instant::now();
        while step.body["follows"].is_string() && began.elapsed() < FIRST_NODE_WAIT {
            let cluster: Cluster = typed(&session.get(&path)?)?;
            if !cluster.followed_addresses.is_empty() || cluster.follow_problem.is_some() {
                break;
            }
            sleep(ASK_EVERY);
        }
        Ok(())
    }
}
