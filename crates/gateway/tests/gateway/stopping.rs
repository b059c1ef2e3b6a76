//! A graceful stop.

use std::net::TcpStream;

use crate::rig::{RUNTIME, Rig, SHOP, eventually};

#[test]
fn requests_in_flight_finish_and_the_console_is_told() {
    let mut rig = Rig::start(2);
    let (stuck, free) = (rig.key_on(0), rig.key_on(1));
    let (mut waiting, mut sending, mut idle) =
        (rig.client(SHOP), rig.client(SHOP), rig.client(SHOP));
    idle.set(&stuck, "v");
    rig.nodes[0].pause().unwrap();
    waiting.ask(&format!("get {free}\r\nget {stuck}\r\n"), "END\r\n");
    sending.ask(&format!("mn\r\nset {free} 0 0 4\r\nha"), "MN\r\n");

    let stopped = RUNTIME.spawn(rig.gateway.take().unwrap().stop());
    idle.expect_end();
    sending.ask("lf\r\n", "STORED\r\n").expect_end();
    rig.nodes[0].resume();
    waiting.expect(&format!("VALUE {stuck} 0 1\r\nv\r\nEND\r\n")).expect_end();
    RUNTIME.block_on(stopped).unwrap();

    assert!(rig.console.position().leaving);
    assert_eq!(rig.console.counted(SHOP, |row| row.hits + row.misses + row.sets), 4);
    eventually("the port is closed", || TcpStream::connect(rig.config.listen).is_err());
}

#[test]
fn a_client_that_never_finishes_cannot_prevent_a_stop() {
    let (mut rig, mut client) = Rig::start(1).with_client();
    client.ask("mn\r\nset k 0 0 4\r\nha", "MN\r\n");
    rig.stop_gateway();
    client.expect_end();
}
