//! Connections on which many commands go out at once.

use std::{collections::HashMap, sync::Arc, time::Duration};

use memdeck_dial::Stream;
use memdeck_model::names::NodeId;
use memdeck_protocol::{
    dialect::Dialect,
    node::{NodeReply, StatusLine, read_reply},
    sync::SyncCommands,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{
    admin::{NODE_WAIT, NodeError, within},
    catalog::Catalog,
    error::ScanError,
    meter::{CommandMeter, CommandMeters},
};

const READ_SIZE: usize = 64 * 1024;

struct Pipeline {
    stream: Box<dyn Stream>,
    meter: Arc<CommandMeter>,
}

/// One worker's connections, each opened when first needed.
pub struct Pipelines<'a> {
    catalog: &'a Catalog,
    meters: &'a CommandMeters,
    open: HashMap<NodeId, Pipeline>,
    input: Vec<u8>,
}

impl<'a> Pipelines<'a> {
    pub fn new(catalog: &'a Catalog, meters: &'a CommandMeters) -> Self {
        Self { catalog, meters, open: HashMap::new(), input: Vec::new() }
    }

    /// Sends `commands`, and hands each of the `count` replies to `take`, with its number.
    pub async fn exchange(
        &mut self,
        node: NodeId,
        commands: &[u8],
        count: usize,
        mut take: impl FnMut(usize, &StatusLine<'_>, &mut SyncCommands),
    ) -> Result<(), ScanError> {
        // A pipeline that fails is not put back, as it may be out of step.
        let mut pipeline = match self.open.remove(&node) {
            Some(pipeline) => pipeline,
            None => {
                let (mut admin, reading) = self.catalog.connect(node).await?;
                let version: Option<&str> = reading.facts.version.as_deref();
                let dialect: Dialect = if node.is_old_server() {
                    Dialect::of_old_server(version)
                } else {
                    within(NODE_WAIT, admin.dialect(version)).await.map_err(ScanError::of(node))?
                };
                let stream = memdeck_dial::speaking(dialect, admin.into_stream());
                Pipeline { stream, meter: self.meters.of(node) }
            }
        };
        let Pipeline { stream, meter } = &mut pipeline;
        let mut counted = SyncCommands::default();
        let take = |index: usize, reply: &StatusLine<'_>| take(index, reply, &mut counted);
        let in_flight = meter.in_flight().await;
        let exchanged = exchange(stream, commands, count, &mut self.input, NODE_WAIT, take).await;
        meter.count(&counted);
        drop(in_flight);
        exchanged.map_err(ScanError::of(node))?;
        self.open.insert(node, pipeline);
        Ok(())
    }
}

/// Sends `commands`, and hands each of the `count` replies to `take`, with its number. `input` is
/// a buffer, and `max_silence` the longest that the peer may stay silent.
pub async fn exchange(
    stream: &mut Box<dyn Stream>,
    commands: &[u8],
    count: usize,
    input: &mut Vec<u8>,
    max_silence: Duration,
    mut take: impl FnMut(usize, &StatusLine<'_>),
) -> Result<(), NodeError> {
    let (mut reader, mut writer) = tokio::io::split(stream);
    // Both at once: a node stops reading while its replies are not read.
    let send = async {
        writer.write_all(commands).await?;
        Ok(writer.flush().await?)
    };
    let receive = async {
        input.clear();
        let mut taken: usize = 0;
        while taken < count {
            input.reserve(READ_SIZE);
            if within(max_silence, async { Ok(reader.read_buf(input).await?) }).await? == 0 {
                return Err(NodeError::Closed);
            }
            take_replies(input, count - taken, |status| {
                take(taken, status);
                taken += 1;
            })?;
        }
        Ok(())
    };
    tokio::try_join!(send, receive).map(drop)
}

/// Takes up to `most` whole replies out of `input`, and hands each to `take`.
pub fn take_replies(
    input: &mut Vec<u8>,
    most: usize,
    mut take: impl FnMut(&StatusLine<'_>),
) -> Result<(), NodeError> {
    let mut start: usize = 0;
    for _ in 0..most {
        match read_reply(&input[start..]) {
            Ok(Some((NodeReply::Status(status), length))) => {
                take(&status);
                start += length;
            }
            Ok(None) => break,
            _ => return Err(NodeError::Foreign),
        }
    }
    input.drain(..start);
    Ok(())
}
