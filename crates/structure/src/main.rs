//! Fails if modules of a crate import each other, or if two types of the workspace share a name.
//! It is run from the workspace's folder.

mod cycles;
mod modules;

use std::{collections::BTreeMap, fs, path::PathBuf, process::ExitCode};

use anyhow::Result;

use crate::modules::ModuleTree;

/// Each crate has its own of these, by Rust's convention.
const CONVENTIONAL: [&str; 2] = ["Error", "Result"];

fn main() -> Result<ExitCode> {
    let mut packages: Vec<PathBuf> = vec!["app".into(), "server".into()];
    for entry in fs::read_dir("crates")? {
        packages.push(entry?.path());
    }
    packages.sort();
    let mut faults: Vec<String> = Vec::new();
    let mut definitions: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for package in packages {
        let roots = ["src/lib.rs", "src/main.rs", "examples/shop/main.rs"];
        for root in roots.iter().map(|root| package.join(root)).filter(|root| root.exists()) {
            let tree = ModuleTree::read(&root)?;
            let package = package.display();
            faults.extend(cycles::find(&tree).iter().map(|it| format!("cycle in {package}: {it}")));
            for (path, module) in &tree.0 {
                for name in module.types.iter().filter(|it| !CONVENTIONAL.contains(&it.as_str())) {
                    let place = format!("{package} ({})", path[1..].join("::"));
                    definitions.entry(name.clone()).or_default().push(place);
                }
            }
        }
    }
    for (name, mut places) in definitions {
        // One module may define a name once for the server and once for the browser.
        places.dedup();
        faults.extend((places.len() > 1).then(|| format!("{name} is in {}", places.join(", "))));
    }
    faults.iter().for_each(|fault| println!("{fault}"));
    Ok(if faults.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
