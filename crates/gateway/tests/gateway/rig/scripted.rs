//! A stand-in for a node, for the replies that a real one cannot be made to give.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    thread,
};

use memdeck_model::routing::NodeEndpoint;

use super::endpoint;

pub struct ScriptedNode;

impl ScriptedNode {
    /// Answers each `get` with what `script` makes of its first key. It ends with the process.
    pub fn start(script: fn(&str) -> String) -> NodeEndpoint {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                thread::spawn(move || {
                    for line in BufReader::new(&stream).lines().map_while(Result::ok) {
                        let reply = match line.split(' ').nth(1) {
                            Some(_) if line.starts_with("ms ") => "CLIENT_ERROR\r\n".to_owned(),
                            None if line == "version" => continue,
                            Some(key) => script(key),
                            None if line == "stats" => "ERROR\r\n".to_owned(),
                            None => "MN\r\n".to_owned(),
                        };
                        (&stream).write_all(reply.as_bytes()).ok();
                    }
                });
            }
        });
        endpoint(&address.to_string())
    }
}
