//! Connections on which many commands go out at once.

use std::{collections::HashMap, sync::Arc, time::Duration};

use memdeck_dial::Stream;
use memdeck_model::names::NodeId;
use memdeck_protocol::{
    node::{Reply, Status, read_reply},
    sync::Tally,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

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
    reader: ReadHalf<Box<dyn Stream>>,
    writer: WriteHalf<Box<dyn Stream>>,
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
        mut take: impl FnMut(usize, &Status<'_>, &mut Tally),
    ) -> Result<(), Setback> {
        // A link that fails is not put back, as it may be out of step.
        let mut link = match self.open.remove(&node) {
            Some(link) => link,
            None => {
                let (admin, _) = self.catalog.connect(node).await?;
                let (reader, writer) = tokio::io::split(admin.into_stream());
                Link { reader, writer, meter: self.meters.of(node) }
            }
        };
        let Link { reader, writer, meter } = &mut link;
        let input = &mut self.input;
        let mut tally = Tally::default();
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
                        take(taken, &status, &mut tally);
                        (taken, start) = (taken + 1, start + length);
                    }
                    Ok(None) => {
                        input.drain(..std::mem::take(&mut start));
                        input.reserve(READ_SIZE);
                        if within(NODE_WAIT, async { Ok(reader.read_buf(input).await?) }).await?
                            == 0
                        {
                            return Err(NodeError::Closed);
                        }
                    }
                    _ => return Err(NodeError::Foreign),
                }
            }
            Ok(())
        };
        let pass = meter.pass().await;
        let exchanged = tokio::try_join!(send, receive);
        meter.count(&tally);
        drop(pass);
        exchanged.map_err(Setback::of(node))?;
        self.open.insert(node, link);
        Ok(())
    }
}
