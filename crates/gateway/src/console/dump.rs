//! Carries clients' `stats cachedump` to the console, which alone lists the nodes' keys.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use memdeck_model::{
    keys::key_bytes,
    link::{DUMP_WAIT, Dump, DumpRequest},
};
use memdeck_protocol::{refusal, reply, request::Style};
use tokio::{
    sync::{Mutex, mpsc, oneshot},
    time::{Instant, timeout_at},
};

use super::Console;
use crate::meters::Meters;

/// With the wait for the bucket's earlier calls.
const LIMIT: Duration = DUMP_WAIT.saturating_add(Duration::from_secs(2));

struct Call {
    request: DumpRequest,
    meters: Arc<Meters>,
    deadline: Instant,
    answer: oneshot::Sender<Dump>,
}

/// The channel needs no bound of its own, as a client has at most one call at a time.
pub struct Dumps {
    sender: mpsc::UnboundedSender<Call>,
    receiver: Mutex<mpsc::UnboundedReceiver<Call>>,
}

impl Default for Dumps {
    fn default() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self { sender, receiver: Mutex::new(receiver) }
    }
}

impl Dumps {
    /// The whole reply, for the bucket that has these `meters`.
    pub fn reply(
        &self,
        request: DumpRequest,
        meters: Arc<Meters>,
    ) -> impl Future<Output = Vec<u8>> + use<> {
        let (answer, answered) = oneshot::channel();
        self.sender.send(Call { request, meters, deadline: Instant::now() + LIMIT, answer }).ok();
        async move {
            let mut out: Vec<u8> = Vec::new();
            match answered.await {
                Ok(dump) => {
                    out.extend(dump.lines.iter().flat_map(|line| key_bytes(line)));
                    reply::succeed(Style::LINE, "END", "", &mut out);
                }
                Err(_) => reply::refuse(Style::LINE, &refusal::DUMP_FAILED, &mut out),
            }
            out
        }
    }

    /// Never returns.
    pub async fn run(&self, console: &impl Console) {
        let mut receiver = self.receiver.lock().await;
        let calls = stream::poll_fn(|context| receiver.poll_recv(context));
        calls.for_each_concurrent(None, |call| make(call, console)).await;
    }
}

/// A bucket has one call at a time, so that its clients cannot crowd out another's.
async fn make(Call { request, meters, deadline, answer }: Call, console: &impl Console) {
    let call = async {
        let _turn = meters.dumping.lock().await;
        console.dump(request).await
    };
    match timeout_at(deadline, call).await {
        Ok(Ok(dump)) => _ = answer.send(dump),
        Ok(Err(error)) => tracing::debug!(%error, "A client's cachedump has failed"),
        Err(_) => tracing::debug!("A client's cachedump has timed out"),
    }
}
