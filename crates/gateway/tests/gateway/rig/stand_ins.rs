//! What stands in a node's place: a script, or a tap or a gate before a real one. All end with the
//! process.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Condvar, Mutex},
    thread,
};

use memdeck_local::Memcached;
use memdeck_model::routing::NodeEndpoint;

/// Serves each connection on a thread of its own.
fn listen(serve: impl Fn(TcpStream) + Clone + Send + 'static) -> NodeEndpoint {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let serve = serve.clone();
            thread::spawn(move || serve(stream));
        }
    });
    super::endpoint(&address.to_string())
}

/// Answers each `get` with what `script` makes of its first key, as no real node can be made to.
pub fn scripted_node(script: fn(&str) -> String) -> NodeEndpoint {
    listen(move |stream| {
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
    })
}

/// Keeps what a node is sent.
#[derive(Clone, Default)]
pub struct Tap(Arc<Mutex<Vec<String>>>);

impl Tap {
    pub fn before(&self, node: &Memcached) -> NodeEndpoint {
        let (node, tap) = (node.address(), self.clone());
        listen(move |gateway| {
            let Ok(mut node) = TcpStream::connect(&node) else { return };
            let (mut from, mut to) = (node.try_clone().unwrap(), gateway.try_clone().unwrap());
            thread::spawn(move || io::copy(&mut from, &mut to));
            for line in BufReader::new(gateway).lines().map_while(Result::ok) {
                tap.0.lock().unwrap().push(line.clone());
                node.write_all((line + "\r\n").as_bytes()).ok();
            }
        })
    }

    pub fn lines_but_pings(&self) -> Vec<String> {
        self.0.lock().unwrap().iter().filter(|line| *line != "mn").cloned().collect()
    }
}

/// While it is shut, a node runs its commands, but a value that it returns is held up, and with it
/// all that follows on that connection.
#[derive(Clone, Default)]
pub struct ReplyGate(Arc<(Mutex<bool>, Condvar)>);

impl ReplyGate {
    pub fn before(&self, node: &Memcached) -> NodeEndpoint {
        let (node, gate) = (node.address(), self.clone());
        listen(move |mut gateway| {
            let Ok(mut node) = TcpStream::connect(&node) else { return };
            let (mut from, mut to) = (gateway.try_clone().unwrap(), node.try_clone().unwrap());
            [&from, &to].iter().for_each(|socket| _ = socket.set_nodelay(true));
            thread::spawn(move || io::copy(&mut from, &mut to));
            let (mut buffer, (is_shut, changed)) = (vec![0; 64 << 10], &*gate.0);
            while let Ok(length @ 1..) = node.read(&mut buffer) {
                if buffer[..length].split(|byte| *byte == b'\n').any(|it| it.starts_with(b"VA")) {
                    drop(changed.wait_while(is_shut.lock().unwrap(), |is_shut| *is_shut));
                }
                gateway.write_all(&buffer[..length]).ok();
            }
        })
    }

    pub fn shut(&self, is_shut: bool) {
        *self.0.0.lock().unwrap() = is_shut;
        self.0.1.notify_all();
    }
}
