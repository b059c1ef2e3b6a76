//! Stands between a gateway and a real node, and keeps what the node is sent.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use memdeck_local::Memcached;
use memdeck_model::routing::NodeEndpoint;

use super::endpoint;

pub struct Tap {
    address: SocketAddr,
    lines: Arc<Mutex<Vec<String>>>,
}

impl Tap {
    /// It ends with the process.
    pub fn before(node: &Memcached) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let tap = Self { address: listener.local_addr().unwrap(), lines: Arc::default() };
        let (node, lines) = (node.address(), Arc::clone(&tap.lines));
        thread::spawn(move || {
            for gateway in listener.incoming().flatten() {
                let Ok(mut node) = TcpStream::connect(&node) else { return };
                let (mut from, mut to) = (node.try_clone().unwrap(), gateway.try_clone().unwrap());
                thread::spawn(move || io::copy(&mut from, &mut to));
                let lines = Arc::clone(&lines);
                thread::spawn(move || {
                    for line in BufReader::new(gateway).lines().map_while(Result::ok) {
                        let bytes = format!("{line}\r\n");
                        lines.lock().unwrap().push(line);
                        node.write_all(bytes.as_bytes()).ok();
                    }
                });
            }
        });
        tap
    }

    pub fn endpoint(&self) -> NodeEndpoint {
        endpoint(&self.address.to_string())
    }

    pub fn lines_but_pings(&self) -> Vec<String> {
        self.lines.lock().unwrap().iter().filter(|line| *line != "mn").cloned().collect()
    }
}
