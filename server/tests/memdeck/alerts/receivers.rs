//! A web server and a mail server that keep what they are sent.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU16, Ordering::SeqCst},
};

use axum::{
    Router,
    http::{HeaderMap, StatusCode, Uri},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader},
    net::TcpListener,
};
use tokio_rustls::TlsAcceptor;

use crate::prelude::*;
use crate::running::relay;

#[derive(Clone)]
pub struct Call {
    pub path: String,
    pub headers: HeaderMap,
    pub body: String,
}

impl Call {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

/// Nothing listens on its port until [`Self::open`].
#[derive(Clone)]
pub struct Receiver<T> {
    pub port: u16,
    /// What a web server answers.
    pub status: Arc<AtomicU16>,
    got: Arc<Mutex<Vec<T>>>,
}

impl<T: Clone> Receiver<T> {
    pub fn closed() -> Self {
        Self { port: free_port().unwrap(), status: Arc::new(200.into()), got: Arc::default() }
    }

    pub fn got(&self) -> Vec<T> {
        self.got.lock().unwrap().clone()
    }

    pub async fn await_count(&self, count: usize) -> Vec<T> {
        let enough = async || Some(self.got()).filter(|got| got.len() >= count);
        eventually("the messages arrive", enough).await
    }

    async fn listen(&self) -> TcpListener {
        TcpListener::bind(("127.0.0.1", self.port)).await.unwrap()
    }
}

impl Receiver<Call> {
    pub async fn listening() -> Self {
        let receiver = Self::closed();
        receiver.open().await;
        receiver
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub async fn open(&self) {
        let receiver = self.clone();
        let take = async move |uri: Uri, headers: HeaderMap, body: String| {
            receiver.got.lock().unwrap().push(Call { path: uri.path().to_owned(), headers, body });
            let status = StatusCode::from_u16(receiver.status.load(SeqCst)).unwrap();
            (status, [("location", "/elsewhere")])
        };
        tokio::spawn(axum::serve(self.listen().await, Router::new().fallback(take)).into_future());
    }
}

impl Receiver<String> {
    /// It takes mail only over TLS, from `ops` with the password `mail-secret`.
    pub async fn open(&self, authority: &Authority, starts_plain: bool) {
        let (certificate, key) = authority.server();
        let (listener, tls, receiver) =
            (self.listen().await, relay::tls(&certificate, &key), self.clone());
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(receiver.clone().serve(stream, tls.clone(), starts_plain));
            }
        });
    }

    async fn serve(
        self,
        mut stream: tokio::net::TcpStream,
        tls: TlsAcceptor,
        starts_plain: bool,
    ) -> std::io::Result<()> {
        if starts_plain {
            stream.write_all(b"220 ready\r\n").await?;
            self.talk(&mut stream, false).await?;
        }
        let mut stream = tls.accept(stream).await?;
        if !starts_plain {
            stream.write_all(b"220 ready\r\n").await?;
        }
        self.talk(&mut stream, true).await
    }

    async fn talk(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        is_secure: bool,
    ) -> std::io::Result<()> {
        let (mut lines, mut logged_in) = (BufReader::new(stream).lines(), false);
        while let Some(line) = lines.next_line().await? {
            let reply = match line.split(' ').next().unwrap() {
                "EHLO" if is_secure => "250-hello\r\n250 AUTH PLAIN",
                "EHLO" => "250-hello\r\n250 STARTTLS",
                "STARTTLS" => return lines.get_mut().write_all(b"220 go on\r\n").await,
                "AUTH" => {
                    logged_in = is_secure && line.ends_with(&STANDARD.encode("\0ops\0mail-secret"));
                    if logged_in { "235 welcome" } else { "535 who are you" }
                }
                "QUIT" => "221 bye",
                _ if !logged_in => "530 log in first",
                "DATA" => {
                    lines.get_mut().write_all(b"354 go on\r\n").await?;
                    let mut mail = String::new();
                    while let Some(line) = lines.next_line().await?.filter(|line| line != ".") {
                        // Undoes the folding of long lines.
                        mail += &line.strip_suffix('=').map_or(format!("{line}\n"), str::to_owned);
                    }
                    self.got.lock().unwrap().push(mail);
                    "250 taken"
                }
                _ => "250 fine",
            };
            lines.get_mut().write_all(format!("{reply}\r\n").as_bytes()).await?;
        }
        Ok(())
    }
}
