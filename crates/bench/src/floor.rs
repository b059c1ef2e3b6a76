//! The floor: a server that answers each request with fixed bytes, and so costs only its sockets.

use std::{
    net::Ipv4Addr,
    process::{Command, Stdio},
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::{
    load::{Exchange, LOADS, Load},
    rig::{ProxyProcess, start_and_read},
};

const LABEL: &str = "Floor:";
const READ_BYTES: usize = 64 << 10;

/// Starts this program again as the floor of `load`, so that its CPU time is counted apart.
pub async fn start(load: &Load) -> Result<ProxyProcess> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["--serve-floor", load.name]).stdout(Stdio::piped());
    let (process, address) = start_and_read(&mut command, LABEL).await?;
    Ok(ProxyProcess { process, address: address.parse()? })
}

/// What the process of [`start`] does.
pub async fn run(name: &str) -> Result<()> {
    let load: &Load = (LOADS.iter().find(|load| load.name == name))
        .with_context(|| format!("no load is called `{name}`"))?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    println!("{LABEL} {}", listener.local_addr()?);
    serve(listener, load).await
}

async fn serve(listener: TcpListener, load: &Load) -> Result<()> {
    let samples: Arc<[Exchange; 2]> = Arc::new(load.sample_get_and_set());
    loop {
        let (stream, samples) = (listener.accept().await?.0, samples.clone());
        // A failure closes the connection, which fails the turn.
        tokio::spawn(async move { answer(stream, &samples).await });
    }
}

/// A load's gets all have one length, and so have its sets. So a request's first byte tells where
/// it ends, and no other byte is looked at. A read causes one write at most.
async fn answer(mut stream: TcpStream, [get, set]: &[Exchange; 2]) -> Result<()> {
    stream.set_nodelay(true)?;
    let (mut buffer, mut joined): (Vec<u8>, Vec<u8>) = (vec![0; READ_BYTES], Vec::new());
    let mut replies: Vec<&[u8]> = Vec::new();
    let (mut current, mut unread): (&Exchange, usize) = (get, 0);
    loop {
        let length: usize = stream.read(&mut buffer).await?;
        if length == 0 {
            return Ok(());
        }
        let mut rest: &[u8] = &buffer[..length];
        while let Some(first) = rest.first() {
            if unread == 0 {
                current = match first {
                    b'g' => get,
                    b's' => set,
                    _ => bail!("a request is neither a get nor a set"),
                };
                unread = current.request.len();
            }
            let skipped: usize = unread.min(rest.len());
            (rest, unread) = (&rest[skipped..], unread - skipped);
            if unread == 0 {
                replies.push(&current.reply);
            }
        }
        if let [only] = replies[..] {
            stream.write_all(only).await?;
        } else {
            joined.clear();
            replies.iter().for_each(|reply| joined.extend_from_slice(reply));
            stream.write_all(&joined).await?;
        }
        replies.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::load::{ONE_KEY, connect};

    async fn start_here(load: Load) -> std::net::SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move { serve(listener, &load).await });
        address
    }

    #[tokio::test]
    async fn the_floor_moves_as_many_bytes_as_a_real_server_under_every_load() {
        for load in LOADS {
            let (real, fixed) = (load.script(), load.floor_script());
            for (real, fixed) in real.exchanges.iter().zip(fixed.exchanges.iter()) {
                assert_eq!((&real.request, real.reply.len()), (&fixed.request, fixed.reply.len()));
            }
            let address = start_here(load).await;
            fixed.play(address, std::process::id(), Duration::from_millis(10)).await.unwrap();
        }
    }

    #[tokio::test]
    async fn requests_may_be_split_anywhere() {
        let [get, set] = ONE_KEY.sample_get_and_set();
        let mut stream = connect(start_here(ONE_KEY).await).await.unwrap();
        for piece in [&set.request[..], &get.request, &set.request].concat().chunks(7) {
            stream.write_all(piece).await.unwrap();
            tokio::task::yield_now().await;
        }
        stream.shutdown().await.unwrap();
        let mut replies = Vec::new();
        stream.read_to_end(&mut replies).await.unwrap();
        assert_eq!(replies, [&set.reply[..], &get.reply, &set.reply].concat());
    }
}
