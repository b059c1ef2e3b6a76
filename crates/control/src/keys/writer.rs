//! Sends the commands that change items: a bucket's to the built-in gateway, the others to their
//! node.

use std::time::Duration;

use memdeck_dial::Stream;
use memdeck_model::{names::NodeId, problem::Problem};
use memdeck_node_io::{
    catalog::Catalog,
    pipeline::{Pipelines, exchange},
    stats::text,
};
use memdeck_protocol::node::{NodeOutcome, StatusLine};
use memdeck_store::Result;

use super::{KeyHolder, KeyScope, KeyService, scan_problem, unavailable};

/// A gateway holds a write for up to 4 s while the routing changes, and then waits for the nodes.
const GATEWAY_WAIT: Duration = Duration::from_secs(15);

/// An error is a sentence with the cause.
pub(super) type WriteReply = Result<NodeOutcome, String>;

pub(crate) enum ItemWriter<'a> {
    Gateway(Box<dyn Stream>),
    Node(&'a Catalog, Pipelines<'a>, NodeId),
}

impl<'a> ItemWriter<'a> {
    /// For the keys of `space` that `node` decides.
    pub fn open(
        service: &'a KeyService,
        catalog: &'a Catalog,
        space: &KeyScope,
        node: NodeId,
    ) -> Result<Self> {
        match space.holder {
            KeyHolder::Node(_) | KeyHolder::Cluster => Ok(Self::to_node(service, catalog, node)),
            KeyHolder::Bucket(bucket) => (service.jobs.connector.get())
                .and_then(|open| open(bucket))
                .map(Self::Gateway)
                .ok_or_else(|| unavailable("The built-in gateway takes no connection just now.")),
        }
    }

    pub fn to_node(service: &'a KeyService, catalog: &'a Catalog, node: NodeId) -> Self {
        Self::Node(catalog, Pipelines::new(catalog, &service.catalogs.meters), node)
    }

    /// Gives the outcome of one command. A refusal is a problem.
    pub async fn send_one(mut self, command: &[u8]) -> Result<NodeOutcome> {
        let reply =
            self.send(command, 1).await?.pop().ok_or_else(|| unavailable("There was no reply."))?;
        reply.map_err(|refusal| Problem::conflict("key", refusal))
    }

    /// Gives the replies to `count` commands, which are all stores or all deletes.
    pub async fn send(&mut self, commands: &[u8], count: usize) -> Result<Vec<WriteReply>> {
        let mut replies: Vec<WriteReply> = Vec::with_capacity(count);
        match self {
            Self::Gateway(stream) => {
                let take = |_: usize, it: &StatusLine<'_>| replies.push(describe(it, "gateway"));
                let talk =
                    exchange(stream, commands, count, &mut Vec::new(), GATEWAY_WAIT, take).await;
                let cause = "The built-in gateway broke off, or did not answer in time.";
                talk.map_err(|_| unavailable(cause))?;
            }
            Self::Node(catalog, pipelines, node) => {
                let stores = commands.starts_with(b"ms");
                let talk = pipelines.exchange(*node, commands, count, |_, reply, counts| {
                    *(if stores { &mut counts.sets } else { &mut counts.deletes }) += 1;
                    replies.push(describe(reply, "node"));
                });
                talk.await.map_err(|error| scan_problem(catalog, &error))?;
            }
        }
        Ok(replies)
    }
}

fn describe(reply: &StatusLine<'_>, speaker: &str) -> WriteReply {
    if reply.outcome != NodeOutcome::Error {
        return Ok(reply.outcome);
    }
    let line = text(reply.line);
    let cause = line.split_once(' ').map_or(line.as_str(), |(_, cause)| cause);
    Err(format!("The {speaker} refused it: {cause}."))
}
