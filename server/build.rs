//! Builds the browser bundle and the stylesheet, and lists them for `src/assets.rs` to embed.
//!
//! With `MEMDECK_SKIP_BUNDLE=1`, a debug build leaves the bundle out: pages render but stay still.

#[path = "build/bundle.rs"]
mod bundle;

use std::{
    env,
    fmt::Write as _,
    fs,
    io::Write as _,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use flate2::{Compression, write::GzEncoder};
use sha2::{Digest, Sha256};

fn main() {
    if let Err(error) = build() {
        for line in format!("{error:#}").lines() {
            println!("cargo::error={line}");
        }
    }
}

fn build() -> Result<()> {
    let server = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?);
    let root = server.parent().context("the server package is outside the workspace")?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let release = env::var("PROFILE")? == "release";

    println!("cargo::rerun-if-env-changed=MEMDECK_SKIP_BUNDLE");
    let skip = env::var("MEMDECK_SKIP_BUNDLE").is_ok_and(|value| !matches!(&*value, "" | "0"));
    ensure!(!(skip && release), "A release needs its bundle. Unset MEMDECK_SKIP_BUNDLE.");
    let bundle = if skip { bundle::Bundle::absent() } else { bundle::build(root, &out, release)? };

    let mut listing = Listing { out: &out, release, constants: String::new(), rows: String::new() };
    listing.add("STYLESHEET", "css", "text/css; charset=utf-8", &stylesheet(root)?, true)?;
    listing.add("SCRIPT", "js", "text/javascript; charset=utf-8", &bundle.script, true)?;
    // An unoptimized bundle is large, and packing it would slow every debug build.
    listing.add("WASM", "wasm", "application/wasm", &bundle.wasm, release)?;
    let Listing { constants, rows, .. } = listing;
    let code = format!("{constants}static ASSETS: &[Asset] = &[\n{rows}];\n");
    Ok(fs::write(out.join("assets.rs"), code)?)
}

/// `style/*.css`, joined in name order.
fn stylesheet(root: &Path) -> Result<Vec<u8>> {
    let folder = root.join("style");
    watch(&folder);
    let mut files = Vec::new();
    for entry in fs::read_dir(&folder).context("cannot read style/")? {
        files.push(entry?.path());
    }
    files.retain(|file| file.extension().is_some_and(|extension| extension == "css"));
    files.sort();
    Ok(files.iter().map(fs::read).collect::<Result<Vec<_>, _>>()?.join(&b'\n'))
}

fn watch(path: &Path) {
    println!("cargo::rerun-if-changed={}", path.display());
}

/// The generated code: a constant with each asset's URL, and a table of their contents.
struct Listing<'a> {
    out: &'a Path,
    release: bool,
    constants: String,
    rows: String,
}

impl Listing<'_> {
    fn add(&mut self, name: &str, suffix: &str, kind: &str, body: &[u8], pack: bool) -> Result<()> {
        let hash: String = Sha256::digest(body)[..8].iter().map(|b| format!("{b:02x}")).collect();
        writeln!(self.constants, "pub const {name}: &str = \"/assets/memdeck-{hash}.{suffix}\";")?;
        let plain = self.embed(suffix, body)?;
        let gzip = if pack {
            format!("Some({})", self.embed(&format!("{suffix}.gz"), &self.gzip(body)?)?)
        } else {
            "None".to_owned()
        };
        let row = format!("url: {name}, content_type: {kind:?}, plain: {plain}, gzip: {gzip}");
        Ok(writeln!(self.rows, "Asset {{ {row} }},")?)
    }

    /// Zopfli's gzip is about 5% smaller, and takes too long for a debug build.
    fn gzip(&self, body: &[u8]) -> Result<Vec<u8>> {
        if !self.release {
            let mut encoder = GzEncoder::new(Vec::new(), Compression::best());
            encoder.write_all(body)?;
            return Ok(encoder.finish()?);
        }
        let options = zopfli::Options {
            iteration_count: 5.try_into()?,
            maximum_block_splits: 100,
            ..zopfli::Options::default()
        };
        let mut packed: Vec<u8> = Vec::new();
        zopfli::compress(options, zopfli::Format::Gzip, body, &mut packed)?;
        Ok(packed)
    }

    fn embed(&self, suffix: &str, body: &[u8]) -> Result<String> {
        let file = self.out.join(format!("memdeck.{suffix}"));
        fs::write(&file, body)?;
        Ok(format!("include_bytes!({file:?})"))
    }
}
