//! Joins the control server, and then reports to it for ever.

use std::time::Duration;

use anyhow::{Result, bail};
use memdeck_model::{
    agent_link::{
        Assignment, HostReport, JOIN_PATH, JoinRequest, JoinedHost, REPORT_PATH, REPORT_WAIT,
    },
    names::Secret,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::time::{self, Instant};

use crate::{
    address::check_private,
    console::{ConsoleAnswer, ConsoleLink},
    folder::AgentIdentity,
    host::LocalHost,
};

const CALL_LIMIT: Duration = REPORT_WAIT.saturating_mul(2);
/// No report follows another sooner.
const LEAST_GAP: Duration = Duration::from_millis(20);
/// The gap after a call that has failed or brought nothing. It doubles with each one in a row.
const FIRST_RETRY: Duration = Duration::from_millis(100);
const MAX_RETRY: Duration = Duration::from_secs(2);
/// So many early answers in a row are news. More are a control server's fault.
const MAX_EARLY_ANSWERS: u32 = 50;
const NO_TOKEN: &str = "Set MEMDECK_TOKEN to a new join token, from the console's Hosts page";

enum CallFailure {
    /// The bearer is not accepted.
    Unauthorized,
    /// Asking again would not help.
    Refused(String),
    Unavailable(String),
}

impl CallFailure {
    fn in_words(&self) -> String {
        match self {
            Self::Unauthorized => format!("refuses this host's credential. {NO_TOKEN}"),
            Self::Refused(cause) | Self::Unavailable(cause) => cause.clone(),
        }
    }
}

/// The part of an RFC 9457 answer that is worth logging.
#[derive(Deserialize)]
struct RefusalDetail {
    detail: String,
}

pub struct AgentSession<'a, L> {
    host: &'a LocalHost,
    link: L,
    name: String,
    identity: AgentIdentity,
    /// Until the first answer to a report, so that a token that lies about undoes no revocation.
    may_join: bool,
    knows_address: bool,
    /// Logged once, however often it is met.
    trouble: Option<String>,
}

impl<'a, L: ConsoleLink> AgentSession<'a, L> {
    pub fn new(host: &'a LocalHost, link: L, name: String, identity: AgentIdentity) -> Self {
        let knows_address: bool = host.node_address.borrow().is_ok();
        Self { host, link, name, identity, may_join: true, knows_address, trouble: None }
    }

    /// Hands on every assignment. It ends only if a host that has never joined cannot.
    pub async fn run(mut self, mut assign: impl FnMut(Assignment)) -> Result<()> {
        let mut statuses = self.host.statuses.subscribe();
        let mut digest: Option<u64> = None;
        let (mut fruitless, mut early): (u32, u32) = (0, 0);
        loop {
            self.learn_address().await;
            statuses.mark_unchanged();
            let report: HostReport = self.host.report(digest).await;
            let sent = Instant::now();
            let mut news = async || {
                time::sleep_until(sent + LEAST_GAP).await;
                let _ = statuses.changed().await;
            };
            let answer: Result<Assignment, CallFailure> = match &self.identity.credential {
                // The control server waits for this news, so the open call is dropped for it.
                Some(credential) => tokio::select! {
                    biased;
                    answer = self.call(REPORT_PATH, credential, &report) => answer,
                    () = news() => continue,
                },
                None => Err(CallFailure::Unauthorized),
            };
            match answer {
                Ok(assignment) => {
                    let is_early: bool = sent.elapsed() < MAX_RETRY;
                    early = if is_early { early.saturating_add(1) } else { 0 };
                    let is_news: bool = digest.replace(assignment.digest) != digest;
                    let is_fruitless: bool = is_early && (!is_news || early > MAX_EARLY_ANSWERS);
                    fruitless = u32::from(is_fruitless) * 2;
                    self.may_join = false;
                    self.note(None);
                    assign(assignment);
                    // Clients may be waiting for a restart, which comes before the next report.
                    tokio::task::yield_now().await;
                }
                Err(CallFailure::Unauthorized) if self.may_join => {
                    fruitless =
                        if self.join(&report).await? { 0 } else { fruitless.saturating_add(1) };
                }
                Err(failure) => {
                    // So that the first call that gets through is answered at once.
                    digest = None;
                    fruitless = fruitless.saturating_add(1);
                    self.note(Some(failure.in_words()));
                }
            }
            let gap: Duration = match fruitless.checked_sub(1) {
                Some(doublings) => (FIRST_RETRY * (1 << doublings.min(8))).min(MAX_RETRY),
                None => LEAST_GAP,
            };
            let _ = time::timeout_at(sent + gap, news()).await;
        }
    }

    async fn learn_address(&mut self) {
        if self.knows_address {
            return;
        }
        let found = time::timeout(CALL_LIMIT, self.link.local_address()).await;
        let address = match found.unwrap_or_else(|_| Err("no answer in time".to_owned())) {
            Ok(ip) => {
                self.knows_address = true;
                check_private(ip).inspect_err(|refusal| tracing::warn!("{refusal}"))
            }
            Err(cause) => Err(format!(
                "The agent cannot tell from which address it reaches the console: {cause}. Give it \
                 one with --node-address."
            )),
        };
        *self.host.node_address.borrow_mut() = address;
    }

    /// True once it has a new credential.
    async fn join(&mut self, report: &HostReport) -> Result<bool> {
        let refusal: String = match self.offer_credential(report).await? {
            Ok(()) => {
                self.identity.credential = self.identity.offered.take();
                self.host.folder.save_identity(&self.identity)?;
                self.may_join = false;
                return Ok(true);
            }
            Err(CallFailure::Unavailable(cause)) => {
                self.note(Some(cause));
                return Ok(false);
            }
            Err(CallFailure::Unauthorized) => format!(
                "the control server refuses the join token, which is wrong, used or expired. {NO_TOKEN}"
            ),
            Err(CallFailure::Refused(cause)) => cause,
        };
        if self.identity.credential.is_none() {
            bail!(refusal);
        }
        // Its nodes still need it.
        tracing::warn!("{refusal}");
        self.may_join = false;
        Ok(false)
    }

    async fn offer_credential(&mut self, report: &HostReport) -> Result<Result<(), CallFailure>> {
        // The answer to an earlier offer may have been lost, and its token spent.
        if let Some(offered) = &self.identity.offered {
            match self.call::<Assignment>(REPORT_PATH, offered, report).await {
                Err(CallFailure::Unauthorized | CallFailure::Refused(_)) => {}
                outcome => return Ok(outcome.map(drop)),
            }
        }
        let token: Secret = match self.link.join_token().await {
            Ok(Some(token)) => token,
            Ok(None) => {
                let cause = format!("this host has not joined. {NO_TOKEN}");
                return Ok(Err(CallFailure::Refused(cause)));
            }
            Err(cause) => return Ok(Err(CallFailure::Unavailable(cause))),
        };
        let credential: Secret = self.identity.offered.get_or_insert_with(new_credential).clone();
        self.host.folder.save_identity(&self.identity)?;
        let processes = self.host.folder.nodes()?.into_iter().map(|(id, _)| id).collect();
        let request = JoinRequest {
            name: self.name.clone(),
            credential,
            facts: report.facts.clone(),
            processes,
        };
        Ok(match self.call::<JoinedHost>(JOIN_PATH, &token, &request).await {
            Ok(host) => {
                tracing::info!(id = %host.id, "this host has joined");
                Ok(())
            }
            Err(CallFailure::Refused(cause)) => {
                Err(CallFailure::Refused(format!("cannot join: the control server {cause}")))
            }
            Err(failure) => Err(failure),
        })
    }

    async fn call<T: DeserializeOwned>(
        &self,
        path: &'static str,
        bearer: &Secret,
        body: &impl Serialize,
    ) -> Result<T, CallFailure> {
        let unreachable =
            |cause: &str| CallFailure::Unavailable(format!("cannot be reached: {cause}"));
        let body: Vec<u8> = serde_json::to_vec(body).map_err(|it| unreachable(&it.to_string()))?;
        let begun = Instant::now();
        let answer = time::timeout(CALL_LIMIT, self.link.post(path, bearer, body)).await;
        // An answer that has waited for a paused agent may permit a restart that is long over.
        let ConsoleAnswer { status, body } = (answer.ok().filter(|_| begun.elapsed() < CALL_LIMIT))
            .ok_or_else(|| unreachable("no answer in time"))?
            .map_err(|cause| unreachable(&cause))?;
        let answered = || match serde_json::from_slice(&body) {
            Ok(RefusalDetail { detail }) => {
                let detail = detail.chars().filter(|c| !c.is_control()).take(300);
                format!("answered {status}: {}", detail.collect::<String>())
            }
            Err(_) => format!("answered {status}"),
        };
        match status {
            200..300 => serde_json::from_slice(&body).map_err(|_| {
                CallFailure::Refused("sent an answer that this agent cannot read".to_owned())
            }),
            401 | 403 => Err(CallFailure::Unauthorized),
            408 | 429 | 500.. => Err(CallFailure::Unavailable(answered())),
            _ => Err(CallFailure::Refused(answered())),
        }
    }

    fn note(&mut self, trouble: Option<String>) {
        match &trouble {
            _ if trouble == self.trouble => {}
            Some(trouble) => tracing::warn!("nodes run on, but the control server {trouble}"),
            None => tracing::info!("in contact with the control server"),
        }
        self.trouble = trouble;
    }
}

fn new_credential() -> Secret {
    format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>()).into()
}
