//! What a node itself has counted.

use std::collections::HashMap;

use anyhow::{Context, Result};
use memdeck_local::Memcached;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time,
};

use crate::load::REPLY_LIMIT;

/// The numbers in `stats` and `stats slabs`.
pub struct MemcachedStats(HashMap<String, f64>);

impl MemcachedStats {
    pub async fn read(node: &Memcached) -> Result<Self> {
        let (mut stream, mut text) = (TcpStream::connect(node.address()).await?, String::new());
        stream.write_all(b"stats\r\nstats slabs\r\nquit\r\n").await?;
        time::timeout(REPLY_LIMIT, stream.read_to_string(&mut text)).await??;
        let figure = |line: &str| {
            let (name, value) = line.strip_prefix("STAT ")?.split_once(' ')?;
            Some((name.to_owned(), value.parse().ok()?))
        };
        Ok(Self(text.lines().filter_map(figure).collect()))
    }

    pub fn get(&self, name: &str) -> Result<f64> {
        self.0.get(name).copied().with_context(|| format!("a node does not tell {name}"))
    }

    /// The bytes of the chunks that hold items.
    pub fn chunk_bytes(&self) -> Result<f64> {
        let figures = self.0.iter();
        let classes =
            figures.filter_map(|(name, it)| Some((name.strip_suffix(":chunk_size")?, it)));
        classes.map(|(class, size)| Ok(size * self.get(&format!("{class}:used_chunks"))?)).sum()
    }
}
