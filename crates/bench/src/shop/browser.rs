//! The least HTTP that the shop needs. A full client would cost as much CPU as a cached page does.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, Result, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

const ANSWER_LIMIT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: usize = 64 << 10;

/// One connection to a front end.
pub struct ShopConnection {
    stream: TcpStream,
    answer: Vec<u8>,
}

impl ShopConnection {
    pub async fn open(address: SocketAddr) -> Result<Self> {
        let stream: TcpStream = TcpStream::connect(address).await?;
        Ok(Self { stream, answer: Vec::with_capacity(MAX_ANSWER_BYTES) })
    }

    /// Returns the page.
    pub async fn get(&mut self, path: &str) -> Result<&str> {
        Ok(self.ask(&format!("GET {path} HTTP/1.1\r\nhost: shop\r\n\r\n"), "200").await?.1)
    }

    /// Returns the head of the redirect.
    pub async fn post(&mut self, path: &str, form: &str) -> Result<&str> {
        let request: String = format!(
            "POST {path} HTTP/1.1\r\nhost: shop\r\ncontent-length: {}\r\n\
             content-type: application/x-www-form-urlencoded\r\n\r\n{form}",
            form.len()
        );
        Ok(self.ask(&request, "303").await?.0)
    }

    async fn ask(&mut self, request: &str, status: &str) -> Result<(&str, &str)> {
        self.stream.write_all(request.as_bytes()).await?;
        let head_bytes =
            timeout(ANSWER_LIMIT, self.read()).await.context("the shop did not answer")??;
        let (head, body): (&str, &str) = str::from_utf8(&self.answer)?.split_at(head_bytes);
        ensure!(head.split(' ').nth(1) == Some(status), "the shop answered {head}{body}");
        Ok((head, body))
    }

    /// Returns the length of the head.
    async fn read(&mut self) -> Result<usize> {
        self.answer.clear();
        loop {
            ensure!(self.answer.len() < MAX_ANSWER_BYTES, "the shop's answer is too long");
            ensure!(self.stream.read_buf(&mut self.answer).await? > 0, "the shop hung up");
            if let Some(at) = self.answer.windows(4).position(|bytes| bytes == b"\r\n\r\n") {
                let length = numbers_after(str::from_utf8(&self.answer[..at])?, "content-length: ");
                if self.answer.len() as u64 >= at as u64 + 4 + length.sum::<u64>() {
                    return Ok(at + 4);
                }
            }
        }
    }
}

pub fn numbers_after<'a>(text: &'a str, label: &'a str) -> impl Iterator<Item = u64> + 'a {
    let number = |rest: &str| rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok();
    text.split(label).skip(1).filter_map(number)
}
