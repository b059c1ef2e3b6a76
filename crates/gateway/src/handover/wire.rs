//! What two gateway processes say over the handover socket.
//!
//! A frame is three lengths, each of four bytes with the highest first, and then as many bytes: a
//! message in JSON, a client's input and its output. A file descriptor may come with its first byte.
//!
//! Processes of other versions speak this format. Only add fields, with `#[serde(default)]`. A new
//! message or login needs a higher [`FORMAT`], and goes only to a peer that has named that.

use std::{
    fs::File,
    io::{self, IoSlice, IoSliceMut},
    mem::{self, MaybeUninit},
    os::fd::{AsRawFd, BorrowedFd, OwnedFd},
    path::{Path, PathBuf},
    time::Duration,
};

use memdeck_gateway_core::messages::{ClientState, FollowerState};
use nix::unistd::geteuid;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use socket2::SockAddr;
use tokio::{io::Interest, net::UnixStream, time::timeout};

pub const FORMAT: u32 = 1;
const MAX_JSON_BYTES: usize = 256 << 20;
/// Memory is taken as bytes arrive, not on a length's word.
const READ_SIZE: usize = 1 << 20;

/// In the order in which they are sent.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HandoverMessage {
    /// From the new process.
    Hello {
        format: u32,
        version: String,
    },
    /// With the data folder's lock.
    Welcome {
        format: u32,
        /// The socket would name the process that first listened on it.
        pid: i32,
    },
    /// From the new process, once it has done all that it can do beforehand.
    Start,
    /// With its socket.
    Listener(String),
    /// With its socket. More may follow the `Commit`: those that were still shaking hands.
    Client(ClientState),
    State(FollowerState),
    /// From the new process: it lacks nothing.
    Prepared,
    Commit,
    /// From either, in place of its next message.
    Refused(String),
}

pub struct HandoverPeer(pub UnixStream);

impl HandoverPeer {
    /// Gives its process id. Whoever takes over gets every client, and writes to the data folder.
    pub fn check_user(&self) -> io::Result<Option<i32>> {
        let peer = self.0.peer_cred()?;
        match peer.uid() == geteuid().as_raw() {
            true => Ok(peer.pid()),
            false => Err(io::Error::other("the two processes belong to different users")),
        }
    }

    pub async fn send(
        &self,
        message: &HandoverMessage,
        fd: Option<BorrowedFd<'_>>,
    ) -> io::Result<()> {
        let json: Vec<u8> = serde_json::to_vec(message)?;
        let parts: [&[u8]; 3] = match message {
            HandoverMessage::Client(state) => [&json, &state.input, &state.output],
            _ => [&json, &[], &[]],
        };
        let mut frame: Vec<u8> = Vec::new();
        for part in parts {
            frame.extend(u32::try_from(part.len()).map_err(io::Error::other)?.to_be_bytes());
        }
        parts.iter().for_each(|part| frame.extend_from_slice(part));
        let (mut rest, mut fds) = (&frame[..], fd.as_slice());
        while !rest.is_empty() {
            let write = || {
                let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
                let mut control = SendAncillaryBuffer::new(&mut space);
                if !fds.is_empty() {
                    control.push(SendAncillaryMessage::ScmRights(fds));
                }
                Ok(sendmsg(&self.0, &[IoSlice::new(rest)], &mut control, SendFlags::empty())?)
            };
            let written: usize = self.0.async_io(Interest::WRITABLE, write).await?;
            (rest, fds) = (&rest[written..], &[]);
        }
        Ok(())
    }

    /// A refusal is an error, with its reason.
    pub async fn receive(&self) -> io::Result<(HandoverMessage, Option<OwnedFd>)> {
        let mut fd: Option<OwnedFd> = None;
        let header: Vec<u8> = self.read(12, &mut fd).await?;
        let length = |part: usize| u32::from_be_bytes(header.as_chunks().0[part]) as usize;
        if length(0) > MAX_JSON_BYTES {
            return Err(unexpected());
        }
        let json: Vec<u8> = self.read(length(0), &mut fd).await?;
        // The parser's own message could quote the hash of a secret.
        let mut message: HandoverMessage =
            serde_json::from_slice(&json).map_err(|_| unexpected())?;
        let input: Vec<u8> = self.read(length(1), &mut fd).await?;
        let output: Vec<u8> = self.read(length(2), &mut fd).await?;
        match &mut message {
            HandoverMessage::Refused(reason) => return Err(io::Error::other(mem::take(reason))),
            HandoverMessage::Client(state) => (state.input, state.output) = (input, output),
            _ => {}
        }
        Ok((message, fd))
    }

    /// Receives the next message, which must be of the kind of `wanted`.
    pub async fn expect(&self, wanted: HandoverMessage) -> io::Result<()> {
        let (message, _) = self.receive().await?;
        let is_wanted: bool = mem::discriminant(&message) == mem::discriminant(&wanted);
        is_wanted.then_some(()).ok_or_else(unexpected)
    }

    /// Tells the peer why this process gives up, if it still listens.
    pub async fn refuse(&self, reason: String) {
        let message = HandoverMessage::Refused(reason);
        timeout(Duration::from_millis(100), self.send(&message, None)).await.ok();
    }

    /// Never reads into the next frame, so a descriptor stays with its own.
    async fn read(&self, length: usize, fd: &mut Option<OwnedFd>) -> io::Result<Vec<u8>> {
        let mut bytes: Vec<u8> = Vec::new();
        let mut filled: usize = 0;
        while filled < length {
            bytes.resize(length.min(filled + READ_SIZE), 0);
            let read = || {
                let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
                let mut control = RecvAncillaryBuffer::new(&mut space);
                let buffer = &mut [IoSliceMut::new(&mut bytes[filled..])];
                let received = recvmsg(&self.0, buffer, &mut control, RecvFlags::empty())?;
                if let Some(RecvAncillaryMessage::ScmRights(mut fds)) = control.drain().next() {
                    *fd = fds.next();
                }
                Ok(received.bytes)
            };
            match self.0.async_io(Interest::READABLE, read).await? {
                0 => return Err(io::Error::other("the other process has closed the connection")),
                count => filled += count,
            }
        }
        Ok(bytes)
    }
}

pub fn unexpected() -> io::Error {
    io::Error::other("the other process has sent something that this one does not understand")
}

/// Fails with `reason` if `work` takes longer than `limit`.
pub async fn within<T>(
    limit: Duration,
    reason: &str,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let late = |_| io::Error::other(format!("{reason} within {} s", limit.as_secs()));
    timeout(limit, work).await.map_err(late)?
}

/// A way to `path` that fits a socket's address. It holds while the open folder is kept.
pub fn short_path(path: &Path) -> io::Result<(PathBuf, Option<File>)> {
    match (SockAddr::unix(path), path.parent().zip(path.file_name())) {
        (Err(_), Some((folder, name))) => {
            let folder = File::open(folder)?;
            let through = PathBuf::from(format!("/proc/self/fd/{}", folder.as_raw_fd()));
            Ok((through.join(name), Some(folder)))
        }
        _ => Ok((path.to_owned(), None)),
    }
}

#[cfg(test)]
mod tests {
    use memdeck_gateway_core::messages::ClientLogin;

    use super::*;

    #[test]
    fn messages_of_the_first_format_are_read_with_fields_that_later_ones_add() {
        let read = |json: &str| serde_json::from_str::<HandoverMessage>(json).unwrap();
        let secret = format!(r#"{{"secret":{{"sha256":{:?}}}}}"#, [7; 32]);
        for (json, login) in [
            (
                r#"{"pending":{"ms_left":5,"has_failed":true}}"#,
                ClientLogin::Pending { ms_left: 5, has_failed: true },
            ),
            (r#""anonymous""#, ClientLogin::Anonymous),
            (&secret, ClientLogin::Secret { sha256: [7; 32] }),
            (r#"{"port":11300}"#, ClientLogin::Port(11300)),
            (r#""socket""#, ClientLogin::Socket),
            (r#""refused""#, ClientLogin::Refused),
        ] {
            let HandoverMessage::Client(state) = read(&format!(
                r#"{{"client":{{"login":{json},"bucket":3,"peer":"::1","is_fresh":false,"is_ending":false,
                "idle_ms":9,"is_binary":true,"skip_bytes":4,"skip_line":false,"later":1}}}}"#
            )) else {
                panic!("{json}");
            };
            assert_eq!((state.login, state.is_binary, state.skip_bytes), (login, Some(true), 4));
        }
        let HandoverMessage::State(state) = read(
            r#"{"state":{"installation":"i","version":2,"is_in_contact":true,"contact_ms_ago":8,"later":1,
            "usage":{"installation":"i","buckets":{"3":{}}},
            "writes_in_doubt":[{"bucket":3,"slot":1,"node":1,"epoch":1}]}}"#,
        ) else {
            panic!("no state");
        };
        assert_eq!((state.version, state.is_in_contact, state.contact_ms_ago), (2, true, Some(8)));
        assert_eq!((state.usage.buckets.len(), state.writes_in_doubt.len()), (1, 1));
        for json in [
            r#"{"hello":{"format":1,"version":"0.1.0"}}"#,
            r#"{"welcome":{"format":1,"pid":7}}"#,
            r#""start""#,
            r#"{"listener":"shared"}"#,
            r#""prepared""#,
            r#""commit""#,
            r#"{"refused":"why"}"#,
        ] {
            assert_eq!(serde_json::to_string(&read(json)).unwrap(), json);
        }
    }
}
