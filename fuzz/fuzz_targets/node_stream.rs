//! What a node answers.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    memdeck_fuzz::node_stream(data);
    std::hint::black_box(memdeck_protocol::admin::StatsLine::parse(data));
});
