//! Keeps out of this crate whatever would make two runs with the same inputs differ.

use std::{fs, path::Path};

/// Neither its source nor its manifest may hold any of these words.
const FORBIDDEN: &str = "tokio futures memdeck-dial async mpsc Condvar Waker thread:: fs:: io:: \
    env:: process:: TcpStream UdpSocket UnixStream ::now .elapsed( HashMap HashSet RandomState \
    rand::random rand::rng( make_rng";

/// Gives the number of files that it has read. Unit tests may read the clock.
fn check(path: &Path) -> usize {
    if path.is_dir() {
        return fs::read_dir(path).expect("a folder").flatten().map(|it| check(&it.path())).sum();
    }
    let text: String = fs::read_to_string(path).expect("a text file");
    let shipped: &str = text.split("#[cfg(test)]\nmod tests").next().unwrap_or_default();
    for word in FORBIDDEN.split_whitespace() {
        assert!(!shipped.contains(word), "{} has `{word}`", path.display());
    }
    1
}

#[test]
fn it_has_no_io_clock_or_unseeded_randomness() {
    assert!(check(Path::new("src")) + check(Path::new("Cargo.toml")) > 40);
}
