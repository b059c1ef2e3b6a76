//! Reads a crate's modules, tests aside, and finds the module that a path leads to.

use std::{collections::BTreeMap, fs, path::Path};

use anyhow::{Context, Result};
use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Item, ItemUse, UseTree, Visibility, visit::Visit};

/// The segments of a path. A module's own begin with `crate`.
pub type Segments = Vec<String>;

/// Re-exports are followed this far, so that a ring of them ends.
const MAX_HOPS: u32 = 8;

#[derive(Default)]
pub struct Module {
    /// The structs, enums, traits and aliases that it defines.
    pub types: Vec<String>,
    /// The paths in its code and its private imports. A mere re-export is no use.
    pub uses: Vec<Segments>,
    imports: BTreeMap<String, Segments>,
    globs: Vec<Segments>,
}

#[derive(Default)]
pub struct ModuleTree(pub BTreeMap<Segments, Module>);

impl ModuleTree {
    pub fn read(root: &Path) -> Result<Self> {
        let mut tree = Self::default();
        let folder = root.parent().context("a crate's root is in a folder")?;
        tree.add(vec!["crate".into()], &parse(root)?, folder)?;
        Ok(tree)
    }

    fn add(&mut self, name: Segments, items: &[Item], folder: &Path) -> Result<()> {
        let mut module = Module::default();
        for item in items.iter().filter(|item| !is_test(item)) {
            if let Item::Mod(child) = item {
                let folder = folder.join(child.ident.to_string());
                let file = Some(folder.with_extension("rs")).filter(|file| file.exists());
                let items = match &child.content {
                    Some((_, items)) => items.clone(),
                    None => parse(&file.unwrap_or_else(|| folder.join("mod.rs")))?,
                };
                self.add([&name[..], &[child.ident.to_string()]].concat(), &items, &folder)?;
                continue;
            }
            module.visit_item(item);
            match item {
                Item::Use(_) => continue,
                Item::Struct(item) => module.types.push(item.ident.to_string()),
                Item::Enum(item) => module.types.push(item.ident.to_string()),
                Item::Trait(item) => module.types.push(item.ident.to_string()),
                Item::Type(item) => module.types.push(item.ident.to_string()),
                _ => {}
            }
            collect_paths(item.to_token_stream(), &mut module.uses);
        }
        // These stand alone only in `pub(crate)` and `pub(super)`.
        module.uses.retain(|path| *path != ["crate"] && *path != ["super"]);
        self.0.insert(name, module);
        Ok(())
    }

    /// The module that defines what `path` names in `from`. Another crate's item gives `from`.
    pub fn owner(&self, from: &Segments, path: &[String]) -> Segments {
        let mut found: Segments = self.resolve(from, path, MAX_HOPS);
        while !self.0.contains_key(&found) && found.pop().is_some() {}
        if found.is_empty() { from.clone() } else { found }
    }

    /// The path from `crate`, as far as the first item, or nothing for another crate's.
    fn resolve(&self, from: &Segments, path: &[String], hops: u32) -> Segments {
        let mut at: Segments = from.clone();
        for (index, segment) in path.iter().enumerate() {
            let Some(module) = self.0.get(&at) else { break };
            let child: Segments = [&at[..], std::slice::from_ref(segment)].concat();
            // A word that stands alone is a variable or a function, whatever modules there are.
            let is_child = self.0.contains_key(&child) && path.len() > 1;
            match (segment.as_str(), module.imports.get(segment)) {
                ("crate", _) => at.truncate(1),
                ("super", _) => at.truncate(at.len() - 1),
                ("self" | "*", _) => {}
                _ if is_child => at = child,
                (_, Some(import)) if hops > 0 => at = self.resolve(&at, import, hops - 1),
                _ if index == 0 && !module.types.contains(segment) => {
                    return self.through_globs(&at, path, hops);
                }
                _ => return [at, vec![String::new()]].concat(),
            }
        }
        at
    }

    /// Follows a name that a glob brings in, as from a prelude, to where that has it from.
    fn through_globs(&self, from: &Segments, path: &[String], hops: u32) -> Segments {
        (self.0[from].globs.iter().filter(|_| hops > 0))
            .map(|glob| self.resolve(from, glob, 0))
            .map(|source| self.resolve(&source, path, hops - 1))
            .find(|found| !found.is_empty())
            .unwrap_or_default()
    }
}

impl Module {
    fn import(&mut self, tree: &UseTree, mut path: Segments, private: bool) {
        let (last, alias) = match tree {
            UseTree::Path(tree) => {
                path.push(tree.ident.to_string());
                return self.import(&tree.tree, path, private);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|it| self.import(it, path.clone(), private));
            }
            UseTree::Name(leaf) => (leaf.ident.to_string(), leaf.ident.to_string()),
            UseTree::Rename(leaf) => (leaf.ident.to_string(), leaf.rename.to_string()),
            UseTree::Glob(_) => ("*".into(), "*".into()),
        };
        let alias = path.last().filter(|_| alias == "self").cloned().unwrap_or(alias);
        path.push(last);
        self.globs.extend((alias == "*").then(|| path.clone()));
        // What a glob passes on cannot be told by its name, so it counts as used.
        self.uses.extend((private || alias == "*").then(|| path.clone()));
        self.imports.insert(alias, path);
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.import(&item.tree, Vec::new(), matches!(item.vis, Visibility::Inherited));
    }
}

fn parse(file: &Path) -> Result<Vec<Item>> {
    let context = || format!("cannot read {}", file.display());
    let text: String = fs::read_to_string(file).with_context(context)?;
    Ok(syn::parse_file(&text).with_context(context)?.items)
}

fn is_test(item: &Item) -> bool {
    let head = item.to_token_stream().into_iter();
    head.take_while(|token| !matches!(token, TokenTree::Ident(_)))
        .any(|token| token.to_string().replace(' ', "") == "[cfg(test)]")
}

/// Goes by tokens, so that it sees into macros such as `view!`.
fn collect_paths(tokens: TokenStream, paths: &mut Vec<Segments>) {
    let mut before = String::new();
    for token in tokens {
        match (&token, paths.last_mut()) {
            (TokenTree::Punct(mark), _) => {
                before.push(mark.as_char());
                continue;
            }
            (TokenTree::Ident(word), Some(path)) if before == "::" => path.push(word.to_string()),
            (TokenTree::Ident(_), _) if before.ends_with('.') && !before.ends_with("..") => {}
            (TokenTree::Ident(word), _) => paths.push(vec![word.to_string()]),
            (TokenTree::Group(group), _) => collect_paths(group.stream(), paths),
            (TokenTree::Literal(_), _) => {}
        }
        before.clear();
    }
}
