//! Connections on which many commands go out at once.

use std::{collections::HashMap, sync::Arc, time::Duration};

use memdeck_dial::Stream;
use memdeck_model::names::NodeId;
use memdeck_protocol::{
    node::{Reply, Status, read_reply},
    sync::SyncCommands,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{
    Setback,
    catalog::Catalog,
    meter::{Meter, Meters},
};
use crate::nodes::admin::{NodeError, within};

/// The longest that a node may stay silent.
pub(crate) const NODE_WAIT: Duration = Duration::from_secs(5);
const READ_SIZE: usize = 64 * 1024;

struct Link {
    stream: Box<dyn Stream>,
    meter: Arc<Meter>,
}

/// One worker's connections, each opened when first needed.
pub(crate) struct Links<'a> {
    catalog: &'a Catalog,
    meters: &'a Meters,
    open: HashMap<NodeId, Link>,
    input: Vec<u8>,
}

impl<'a> Links<'a> {
    pub fn new(catalog: &'a Catalog, meters: &'a Meters) -> Self {
        Self { catalog, meters, open: HashMap::new(), input: Vec::new() }
    }

    /// Sends `commands`, and hands each of the `count` replies to `take`, with its number.
    pub async fn exchange(
        &mut self,
        node: NodeId,
        commands: &[u8],
        count: usize,
        mut take: impl FnMut(usize, &Status<'_>, &mut SyncCommands),
    ) -> Result<(), Setback> {
        // A link that fails is not put back, as it may be out of step.
        let mut link = match self.open.remove(&node) {
            Some(link) => link,
            None => {
                let (mut admin, reading) = self.catalog.connect(node).await?;
                let dialect = within(NODE_WAIT, admin.dialect(reading.facts.version.as_deref()));
                let dialect = dialect.await.map_err(Setback::of(node))?;
                let stream = memdeck_dial::speaking(dialect, admin.into_stream());
                Link { stream, meter: self.meters.of(node) }
            }
        };
        let Link { stream, meter } = &mut link;
        let mut tally = SyncCommands::default();
        let take = |index: usize, reply: &Status<'_>| take(index, reply, &mut tally);
        let pass = meter.pass().await;
        let exchanged = converse(stream, commands, count, &mut self.input, NODE_WAIT, take).await;
        meter.count(&tally);
        drop(pass);
        exchanged.map_err(Setback::of(node))?;
        self.open.insert(node, link);
        Ok(())
    }
}

/// Sends `commands`, and hands each of the `count` replies to `take`, with its number. `input` is
/// a buffer, and `patience` the longest that the peer may stay silent.
pub(crate) async fn converse(
    stream: &mut Box<dyn Stream>,
    commands: &[u8],
    count: usize,
    input: &mut Vec<u8>,
    patience: Duration,
    mut take: impl FnMut(usize, &Status<'_>),
) -> Result<(), NodeError> {
    let (mut reader, mut writer) = tokio::io::split(stream);
    // Both at once: a node stops reading while its replies are not read.
    let send = async {
        writer.write_all(commands).await?;
        Ok(writer.flush().await?)
    };
    let receive = async {
        input.clear();
        let (mut taken, mut start) = (0, 0);
        while taken < count {
            match read_reply(&input[start..]) {
                Ok(Some((Reply::Status(status), length))) => {
                    take(taken, &status);
                    (taken, start) = (taken + 1, start + length);
                }
                Ok(None) => {
                    input.drain(..std::mem::take(&mut start));
                    input.reserve(READ_SIZE);
                    if within(patience, async { Ok(reader.read_buf(input).await?) }).await? == 0 {
                        return Err(NodeError::Closed);
                    }
                }
                _ => return Err(NodeError::Foreign),
            }
        }
        Ok(())
    };
    tokio::try_join!(send, receive).map(drop)
}
