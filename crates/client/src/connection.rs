//! One connection that all callers share. Their requests are pipelined, and those that are made
//! at the same time share a system call.

use std::{convert::Infallible, io};

use bytes::{Bytes, BytesMut};
use memdeck_dial::Stream;
use tokio::{
    io::{AsyncWriteExt, ReadHalf, WriteHalf},
    sync::{mpsc, oneshot},
    time::{Instant, timeout_at},
};

use crate::wire::{self, MetaReply};

/// The most requests that wait to be written, and the most that wait for their replies.
pub const MAX_WAITING: usize = 4096;
/// Worth a write of its own, even with more requests waiting.
const FULL_WRITE: usize = 64 << 10;

pub struct PipelinedRequest {
    pub bytes: Bytes,
    pub replies: usize,
    pub deadline: Instant,
    /// Gets None if the request was never written. If it is dropped, the outcome is unknown.
    pub answer: oneshot::Sender<Option<Vec<MetaReply>>>,
}

/// Serves `requests` until the connection fails, and says why it did.
pub async fn drive(
    stream: Box<dyn Stream>,
    mut requests: mpsc::Receiver<PipelinedRequest>,
) -> io::Error {
    let (input, output) = tokio::io::split(stream);
    let (written, awaited) = mpsc::channel(MAX_WAITING);
    let Err(cause) = tokio::select! {
        failure = write(output, &mut requests, written) => failure,
        failure = read(input, awaited) => failure,
    };
    requests.close();
    while let Ok(unsent) = requests.try_recv() {
        unsent.answer.send(None).ok();
    }
    cause
}

fn closed() -> io::Error {
    io::Error::other("the cache was closed")
}

async fn write(
    mut output: WriteHalf<Box<dyn Stream>>,
    requests: &mut mpsc::Receiver<PipelinedRequest>,
    written: mpsc::Sender<PipelinedRequest>,
) -> io::Result<Infallible> {
    let mut bytes: Vec<u8> = Vec::new();
    loop {
        let mut place = written.reserve().await.map_err(|_| closed())?;
        let mut request = requests.recv().await.ok_or_else(closed)?;
        // Lets the other tasks that are ready make their requests first.
        tokio::task::yield_now().await;
        loop {
            bytes.extend_from_slice(&std::mem::take(&mut request.bytes));
            place.send(request);
            let room = written.try_reserve().ok().filter(|_| bytes.len() < FULL_WRITE);
            let Some(next) = room.and_then(|room| Some((room, requests.try_recv().ok()?))) else {
                break;
            };
            (place, request) = next;
        }
        output.write_all(&bytes).await?;
        output.flush().await?;
        bytes.clear();
        bytes.shrink_to(2 * FULL_WRITE);
    }
}

async fn read(
    mut input: ReadHalf<Box<dyn Stream>>,
    mut awaited: mpsc::Receiver<PipelinedRequest>,
) -> io::Result<Infallible> {
    let mut buffer = BytesMut::new();
    loop {
        let request = tokio::select! {
            biased;
            request = awaited.recv() => request.ok_or_else(closed)?,
            // So that a gateway that has gone is noticed before a write is entrusted to it.
            read = wire::fill(&mut input, &mut buffer) => {
                read?;
                awaited.try_recv().map_err(|_| wire::garbled())?
            }
        };
        let mut replies: Vec<MetaReply> = Vec::with_capacity(request.replies);
        let reading = async {
            while replies.len() < request.replies {
                replies.push(wire::read(&mut input, &mut buffer, wire::take_reply).await?);
            }
            io::Result::Ok(())
        };
        let late = |_| io::Error::other("it did not answer in time");
        timeout_at(request.deadline, reading).await.map_err(late)??;
        request.answer.send(Some(replies)).ok();
    }
}
