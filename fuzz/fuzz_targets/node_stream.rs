//! What a node answers.
#![no_main]

use std::hint::black_box;

use memdeck_protocol::admin::{DumpLine, StatsLine, watch::WatchLine};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    memdeck_fuzz::node_stream(data);
    black_box(StatsLine::parse(data));
    black_box(DumpLine::parse(data, &mut Vec::new()));
    black_box(WatchLine::parse(data, &mut Vec::new()));
});
