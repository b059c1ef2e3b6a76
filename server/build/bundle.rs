//! Compiles `app` for the browser with a second cargo, and generates its JavaScript glue.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, bail, ensure};
use wasm_bindgen_cli_support::Bindgen;

use crate::watch;

const TARGET: &str = "wasm32-unknown-unknown";

/// What the outer cargo tells a build script about the server. None of it is true of the bundle.
const OUTER_VARIABLES: [&str; 8] = [
    "CARGO_CFG_",
    "CARGO_FEATURE_",
    "CARGO_PKG_",
    "CARGO_MANIFEST_",
    "CLIPPY_",
    "RUSTC_LINKER",
    "RUSTC_WORKSPACE_WRAPPER",
    "RUSTFLAGS",
];

pub struct Bundle {
    pub script: Vec<u8>,
    pub wasm: Vec<u8>,
}

impl Bundle {
    /// A script that says in the browser's console why the page stays still.
    pub fn absent() -> Self {
        let script = "export default async function () {}\nexport function hydrate() { \
                      console.error('This server was built with MEMDECK_SKIP_BUNDLE.'); }\n";
        Self { script: script.into(), wasm: Vec::new() }
    }
}

pub fn build(root: &Path, out: &Path, release: bool) -> Result<Bundle> {
    // `out` is target/<profile>/build/<package>/out. The outer cargo has <profile> locked.
    let target = out.ancestors().nth(4).context("OUT_DIR is not in a target folder")?.join("wasm");
    let (profile, folder) = if release { ("bundle", "bundle") } else { ("dev", "debug") };

    let mut cargo = cargo_for_wasm()?;
    for (name, _) in env::vars_os() {
        if OUTER_VARIABLES.iter().any(|outer| name.to_string_lossy().starts_with(outer)) {
            cargo.env_remove(name);
        }
    }
    // A build folder of the user's choice is the outer cargo's, which has it locked.
    cargo.env("CARGO_BUILD_BUILD_DIR", &target);
    // Hydration fails unless server and bundle agree on this.
    let erased = env::var_os("CARGO_CFG_ERASE_COMPONENTS").is_some();
    cargo.env("CARGO_ENCODED_RUSTFLAGS", if erased { "--cfg\x1ferase_components" } else { "" });
    cargo.args(["-p", "memdeck-app", "--lib", "--crate-type", "cdylib", "--features", "hydrate"]);
    cargo.args(["--target", TARGET, "--profile", profile, "--quiet", "--target-dir"]).arg(&target);
    let output = cargo.current_dir(root).output().context("cannot run cargo")?;
    let said = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "The browser bundle did not build:\n{said}");

    let built = target.join(TARGET).join(folder);
    watch_sources(root, &built.join("memdeck_app.d"))?;
    bind(&built.join("memdeck_app.wasm"), &built.join("glue"))
}

/// `cargo rustc` of the first toolchain that can compile for the browser.
fn cargo_for_wasm() -> Result<Command> {
    let rustc = env::var("RUSTC")?;
    if print(&rustc, "target-libdir").is_some_and(|folder| folder.is_dir()) {
        let mut cargo = Command::new(env::var("CARGO")?);
        cargo.arg("rustc");
        return Ok(cargo);
    }
    // Where rustup cannot download, Debian's Rust builds the standard library from its sources.
    let has_sources = print("/usr/bin/rustc", "sysroot")
        .is_some_and(|sysroot| sysroot.join("lib/rustlib/src/rust/library").is_dir());
    let Some(linker) = newest_linker().filter(|_| has_sources) else {
        bail!(
            "The browser bundle needs Rust's {TARGET} target. Run `./x build`, which installs \
             it, or one of:\n  rustup target add {TARGET}\n  apt-get install rustc-web cargo-web \
             rust-web-src lld-22"
        );
    };
    let mut cargo = Command::new("/usr/bin/cargo");
    cargo.args(["rustc", "-Zbuild-std=std,panic_abort"]);
    cargo.env("RUSTC_BOOTSTRAP", "1").env("RUSTC", "/usr/bin/rustc");
    cargo.env("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", linker);
    cargo.env_remove("CARGO").env_remove("RUSTDOC").env_remove("LD_LIBRARY_PATH");
    Ok(cargo)
}

fn print(rustc: &str, what: &str) -> Option<PathBuf> {
    let output = Command::new(rustc).args(["--target", TARGET, "--print", what]).output().ok()?;
    let text = String::from_utf8(output.stdout).ok().filter(|_| output.status.success())?;
    Some(PathBuf::from(text.trim_end()))
}

fn newest_linker() -> Option<String> {
    let version = (fs::read_dir("/usr/bin").ok()?.flatten())
        .filter_map(|file| file.file_name().to_str()?.strip_prefix("wasm-ld-")?.parse::<u32>().ok())
        .max()?;
    Some(format!("wasm-ld-{version}"))
}

/// Has this script run again when anything changes that went into the bundle.
fn watch_sources(root: &Path, dependency_file: &Path) -> Result<()> {
    for manifest in ["Cargo.toml", "Cargo.lock", "app/Cargo.toml"] {
        watch(&root.join(manifest));
    }
    // A line of a Makefile: `target: source source`, where a space in a name is `\ `.
    let rule = fs::read_to_string(dependency_file)?.replace("\\ ", "\0");
    for source in rule.split_whitespace().skip(1) {
        watch(&root.join(source.replace('\0', " ")));
    }
    Ok(())
}

/// Runs wasm-bindgen, unless its output in `glue` was made from this very module.
fn bind(module: &Path, glue: &Path) -> Result<Bundle> {
    let (stamp_file, stamp) = (glue.join("stamp"), format!("{:?}", module.metadata()?.modified()?));
    if fs::read_to_string(&stamp_file).ok().as_ref() != Some(&stamp) {
        let _ = fs::remove_dir_all(glue);
        Bindgen::new()
            .input_path(module)
            .web(true)?
            .demangle(false)
            .remove_name_section(true)
            .remove_producers_section(true)
            .generate(glue)?;
        ensure!(!glue.join("snippets").exists(), "JavaScript snippets are not embedded.");
        fs::write(stamp_file, stamp)?;
    }
    Ok(Bundle {
        script: fs::read(glue.join("memdeck_app.js"))?,
        wasm: fs::read(glue.join("memdeck_app_bg.wasm"))?,
    })
}
