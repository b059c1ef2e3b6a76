//! Finds the modules of a crate that import each other, directly or in a longer ring.

use std::collections::{BTreeMap, BTreeSet};

use crate::modules::ModuleTree;

/// For each import between two parts of one folder, an example of it.
type Imports = BTreeMap<(String, String), String>;

/// One line for each import that is part of a cycle.
///
/// A subfolder counts as one part of its folder, and so does the folder's own `mod.rs`. Every cycle
/// of files shows in the innermost folder that holds them all.
pub fn find(tree: &ModuleTree) -> Vec<String> {
    let mut imports = Imports::new();
    for (from, module) in &tree.0 {
        for path in &module.uses {
            let to = tree.owner(from, path);
            let shared: usize = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
            let part = |name: &[String]| match name.get(..=shared) {
                Some(child) => child.join("::"),
                None => format!("{}::self", name.join("::")),
            };
            let example = || format!("{} uses {}", from.join("::"), path.join("::"));
            if to != *from {
                imports.entry((part(from), part(&to))).or_insert_with(example);
            }
        }
    }
    (imports.iter().filter(|((from, to), _)| leads(&imports, to, from)))
        .map(|((from, to), example)| format!("{from} -> {to}, as {example}"))
        .collect()
}

fn leads(imports: &Imports, start: &str, goal: &str) -> bool {
    let (mut seen, mut next) = (BTreeSet::from([start]), vec![start]);
    while let Some(at) = next.pop() {
        let used = imports.keys().filter(|(from, _)| from == at).map(|(_, to)| to.as_str());
        next.extend(used.filter(|to| seen.insert(to)));
    }
    seen.contains(goal)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cycles(source: &str) -> usize {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().join("lib.rs");
        std::fs::write(&root, source).unwrap();
        find(&ModuleTree::read(&root).unwrap()).len()
    }

    #[test]
    fn a_cycle_is_found_however_it_is_written() {
        for source in [
            "mod a { use crate::b::B; } mod b { use super::a::{self}; }",
            "mod a { use crate::b::*; } mod b { fn f() { view! { <crate::a::A /> } } }",
            "pub use b::B; mod a { use crate::B; } mod b { fn f() { use crate::{a::A}; } }",
            "mod p { pub use crate::b::B; } mod a { use crate::p::*; fn f(b: B) {} }
             mod b { use crate::a::A; }",
            "mod a { use crate::Shared; } struct Shared(a::A);",
            "mod a { use crate::Shared; } pub use a::A; struct Shared(A);",
            "mod a { mod x { use crate::b::B; } mod y {} } mod b { use crate::a::y::Y; }",
        ] {
            assert_eq!(cycles(source), 2, "{source}");
        }
        let ring = "mod a { use crate::b; } mod b { use crate::c; } mod c { use crate::a; }";
        assert_eq!(cycles(ring), 3);
    }

    #[test]
    fn re_exports_tests_and_other_crates_make_none() {
        for source in [
            "mod a { use crate::Shared; } pub use a::A; struct Shared; fn f(a: u8) {}",
            "mod a { use crate::b::B; } mod b { #[cfg(test)] mod tests { use crate::a::A; } }",
            "mod a { pub(crate) struct A; pub(super) struct B; } struct Both(a::A, a::B);",
            "mod a { use crate::b::B; } mod b { use other::a::A; }",
        ] {
            assert_eq!(cycles(source), 0, "{source}");
        }
    }
}
