//! The two I/O back ends. The other tests get io_uring where the system has it, and one test here
//! runs them all again where it is forbidden.

use std::{env, process::Command, thread};

use memdeck_gateway::{GatewayStartError, IoChoice};
use nix::libc;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::rig::{Client, RUNTIME, Rig, SHOP, TestConsole, config, eventually, snapshot};

/// Runs `work` on a thread that is refused a system call, as in a container. So are the threads and
/// processes that it starts.
fn refusing<T: Send>(call: libc::c_long, work: impl FnOnce() -> T + Send) -> T {
    let (refusal, arch) = (SeccompAction::Errno(libc::EPERM as u32), env::consts::ARCH);
    let rules = [(call, Vec::new())].into();
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, refusal, arch.try_into().unwrap());
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    // The runtime's first threads are not to inherit the filter.
    RUNTIME.handle();
    let filtered = || {
        seccompiler::apply_filter(&program).unwrap();
        work()
    };
    thread::scope(|scope| scope.spawn(filtered).join().unwrap())
}

fn system_has_io_uring() -> bool {
    let ring: std::io::Result<io_uring::IoUring> =
        io_uring::IoUring::builder().setup_single_issuer().build(2);
    ring.is_ok()
}

/// The back end that it reports, once it has served a client.
fn backend_of(rig: &Rig) -> String {
    assert_eq!(rig.client(SHOP).set("k", "v").get("k").as_deref(), Some("v"));
    eventually("it has reported", || rig.console.load().io.is_some());
    rig.console.load().io.unwrap()
}

/// Its name puts it first, so that it runs beside the tests that it repeats.
#[test]
fn all_other_tests_pass_on_epoll_too() {
    if !system_has_io_uring() {
        return eprintln!("This system has no io_uring, so all tests run on epoll as it is.");
    }
    let mut tests = Command::new(env::current_exe().unwrap());
    tests.args(["--skip", "all_other_tests_pass_on_epoll_too"]);
    let output = refusing(libc::SYS_io_uring_setup, || tests.output().unwrap());
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && printed.contains(" 1 filtered out"), "{printed}");
}

#[test]
fn the_operator_chooses_and_the_report_tells() {
    let best = if system_has_io_uring() { "io_uring" } else { "epoll" };
    for (name, expected) in [("auto", best), (best, best), ("epoll", "epoll")] {
        let rig = Rig::with(1, |config| config.io = name.parse().unwrap());
        assert_eq!(backend_of(&rig), expected, "{name}");
    }
    assert_eq!("uring".parse::<IoChoice>(), Err("write auto, io_uring or epoll"));
}

#[test]
fn where_io_uring_is_refused_auto_falls_back_and_insisting_is_an_error() {
    let mut rig = Rig::start(1);
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_register, libc::SYS_io_uring_enter] {
        rig.stop_gateway();
        rig.console.set(|state| state.reports.clear());
        rig.gateway = Some(refusing(call, || rig.console.start_gateway(&rig.config)));
        assert_eq!(backend_of(&rig), "epoll");

        let mut config = config("insisting", [127, 0, 0, 1].into());
        config.io = IoChoice::IoUring;
        let console = TestConsole::new(snapshot(&[]));
        let error = refusing(call, || console.try_to_start(&config).err()).unwrap();
        assert!(matches!(error, GatewayStartError::IoUring(_)), "{error}");
    }
}

#[test]
fn more_clients_than_the_ring_has_buffers_each_get_their_own_replies() {
    let rig = Rig::start(1);
    let mut clients: Vec<Client> = (0..300).map(|_| rig.client(SHOP)).collect();
    for round in 0..3 {
        let value = |number: usize| format!("{round}:{number:03};").repeat(1500);
        for (number, client) in clients.iter_mut().enumerate() {
            let value = value(number);
            client.send(format!("set k{number} 0 0 9000\r\n{value}\r\nget k{number}\r\n"));
        }
        for (number, client) in clients.iter_mut().enumerate() {
            let value = value(number);
            client.expect(&format!("STORED\r\nVALUE k{number} 0 9000\r\n{value}\r\nEND\r\n"));
        }
        // New clients get the numbers of these, which leave with input on its way.
        for client in clients.iter_mut().step_by(3) {
            client.send("quit\r\nget k0\r\n");
            *client = rig.client(SHOP);
        }
    }
}
