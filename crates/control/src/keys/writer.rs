//! Sends the commands that change items: a bucket's to the embedded gateway, a guest's to its node.

use std::time::Duration;

use memdeck_dial::Stream;
use memdeck_model::names::NodeId;
use memdeck_protocol::node::{Outcome, Status};

use super::{Holder, Space, trouble, unavailable};
use crate::{
    Control, Result,
    nodes::stats::text,
    scan::{
        catalog::Catalog,
        link::{Links, converse},
    },
};

/// A gateway holds a write for up to 4 s while the routing changes, and then waits for the nodes.
const GATEWAY_WAIT: Duration = Duration::from_secs(15);

/// An error is a sentence with the cause.
pub(super) type Reply = Result<Outcome, String>;

pub(super) enum Writer<'a> {
    Gateway(Box<dyn Stream>),
    Node(&'a Catalog, Links<'a>, NodeId),
}

impl<'a> Writer<'a> {
    /// For the keys of `space` that `node` decides.
    pub fn open(
        control: &'a Control,
        catalog: &'a Catalog,
        space: &Space,
        node: NodeId,
    ) -> Result<Self> {
        match space.holder {
            Holder::Guests(_) | Holder::Outside => Ok(Self::to_node(control, catalog, node)),
            Holder::Bucket(bucket) => (control.0.key_jobs.entrance.get())
                .and_then(|open| open(bucket))
                .map(Self::Gateway)
                .ok_or_else(|| unavailable("The console's gateway takes no connection just now.")),
        }
    }

    pub fn to_node(control: &'a Control, catalog: &'a Catalog, node: NodeId) -> Self {
        Self::Node(catalog, Links::new(catalog, &control.0.meters), node)
    }

    /// Gives the replies to `count` commands, which are all stores or all deletes.
    pub async fn send(&mut self, commands: &[u8], count: usize) -> Result<Vec<Reply>> {
        let mut replies: Vec<Reply> = Vec::with_capacity(count);
        match self {
            Self::Gateway(stream) => {
                let take = |_: usize, reply: &Status<'_>| replies.push(describe(reply, "gateway"));
                let talk =
                    converse(stream, commands, count, &mut Vec::new(), GATEWAY_WAIT, take).await;
                talk.map_err(|_| {
                    unavailable("The console's gateway broke off, or did not answer in time.")
                })?;
            }
            Self::Node(catalog, links, node) => {
                let stores = commands.starts_with(b"ms");
                let talk = links.exchange(*node, commands, count, |_, reply, tally| {
                    *(if stores { &mut tally.sets } else { &mut tally.deletes }) += 1;
                    replies.push(describe(reply, "node"));
                });
                talk.await.map_err(|setback| trouble(catalog, &setback))?;
            }
        }
        Ok(replies)
    }
}

fn describe(reply: &Status<'_>, speaker: &str) -> Reply {
    if reply.outcome != Outcome::Error {
        return Ok(reply.outcome);
    }
    let line = text(reply.line);
    let cause = line.split_once(' ').map_or(line.as_str(), |(_, cause)| cause);
    Err(format!("The {speaker} refused it: {cause}."))
}
