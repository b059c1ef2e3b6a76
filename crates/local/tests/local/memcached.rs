//! memcached as a child, and the ports that it is given.

use std::{
    collections::HashSet,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    os::unix::net::UnixStream,
    time::Duration,
};

use memdeck_local::{Memcached, Port};

fn ask(mut stream: impl Read + Write, request: &str) -> std::io::Result<String> {
    stream.write_all(request.as_bytes())?;
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line)?;
    Ok(line)
}

#[test]
fn it_hangs_resumes_dies_and_comes_back_empty_at_the_same_address() {
    let mut node = Memcached::builder().unprivileged().start().unwrap();
    let address = node.address();
    let connect = || TcpStream::connect(&address);
    assert_eq!(ask(connect().unwrap(), "set k 0 0 1\r\nv\r\n").unwrap(), "STORED\r\n");

    node.pause().unwrap();
    let hung = connect().unwrap();
    hung.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    assert!(ask(hung, "get k\r\n").is_err());
    node.resume();
    assert_eq!(ask(connect().unwrap(), "get k\r\n").unwrap(), "VALUE k 0 1\r\n");

    node.kill();
    assert!(connect().is_err());
    assert!(Port::claim(node.port()).is_none(), "the port stays claimed");
    node.restart().unwrap();
    assert_eq!(ask(connect().unwrap(), "get k\r\n").unwrap(), "END\r\n");
}

#[test]
fn it_listens_on_a_unix_socket() {
    let node = Memcached::builder().unix_socket().start().unwrap();
    let stream = UnixStream::connect(node.address()).unwrap();
    assert!(ask(stream, "version\r\n").unwrap().starts_with("VERSION 1."));
}

#[test]
fn a_refused_argument_is_reported_in_memcacheds_words() {
    let error = Memcached::builder().args(["--no-such-flag"]).start().unwrap_err();
    assert!(error.to_string().contains("no-such-flag"), "{error}");
}

#[test]
fn a_port_is_given_once_and_never_while_in_use() {
    let ports: Vec<Port> = (0..300).map(|_| Port::any().unwrap()).collect();
    let given_back = (0..700).map(|_| Port::any().unwrap().number());
    let numbers: HashSet<u16> = ports.iter().map(Port::number).chain(given_back).collect();
    assert_eq!(numbers.len(), 1000);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    assert!(Port::claim(listener.local_addr().unwrap().port()).is_none());
}
