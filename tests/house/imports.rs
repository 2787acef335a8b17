//! Which files of a crate import which.
//!
//! A file imports another if it declares it as a module, names one of its items by any path, or calls a method that
//! the other adds to a type from a third file. A name that is re-exported counts for each file that it passes
//! through, but for the crate's root. So no file may use its own folder's `mod.rs`.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};

use crate::source::{ModulePath, SourceFile};

/// For each file, those that it imports, each with one of the names that it takes from there.
pub type Imports = BTreeMap<String, BTreeMap<String, String>>;

/// What one file defines and names.
#[derive(Default)]
struct Names {
    /// The path that each name of a `use` stands for.
    aliases: BTreeMap<String, Vec<String>>,
    paths: Vec<Vec<String>>,
    types: BTreeSet<String>,
    functions: BTreeSet<String>,
    /// The methods of its own `impl` blocks, each with the name of its type.
    methods: Vec<(String, String)>,
    calls: BTreeSet<String>,
}

impl Names {
    fn of(file: &SourceFile) -> Self {
        let mut names = Self::default();
        names.visit_file(&file.syntax);
        names
    }

    fn add_use(&mut self, tree: &syn::UseTree, prefix: &[String]) {
        let with = |name: &syn::Ident| {
            if name == "self" { prefix.to_vec() } else { [prefix, &[name.to_string()]].concat() }
        };
        match tree {
            syn::UseTree::Path(step) => self.add_use(&step.tree, &with(&step.ident)),
            syn::UseTree::Name(leaf) => {
                let path = with(&leaf.ident);
                self.add_alias(path[path.len() - 1].clone(), path);
            }
            syn::UseTree::Rename(leaf) => self.add_alias(leaf.rename.to_string(), with(&leaf.ident)),
            syn::UseTree::Glob(_) => self.paths.push([prefix, &["*".into()]].concat()),
            syn::UseTree::Group(group) => {
                for item in &group.items {
                    self.add_use(item, prefix);
                }
            }
        }
    }

    fn add_alias(&mut self, name: String, path: Vec<String>) {
        self.paths.push(path.clone());
        self.aliases.insert(name, path);
    }

    /// Finds the paths and the calls of methods among the tokens of a macro.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let mut path = Vec::new();
        let mut punctuation = String::new();
        let mut tokens = tokens.into_iter().peekable();
        while let Some(token) = tokens.next() {
            match token {
                TokenTree::Punct(mark) => {
                    punctuation.push(mark.as_char());
                    continue;
                }
                TokenTree::Ident(name) if punctuation == "." => {
                    let is_call = matches!(tokens.peek(), Some(TokenTree::Group(_)));
                    if is_call {
                        self.calls.insert(name.to_string());
                    }
                }
                TokenTree::Ident(name) if punctuation == "::" => path.push(name.to_string()),
                TokenTree::Ident(name) => self.add_path(std::mem::replace(&mut path, vec![name.to_string()])),
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                TokenTree::Literal(_) => {}
            }
            punctuation.clear();
        }
        self.add_path(path);
    }

    fn add_path(&mut self, path: Vec<String>) {
        if let [.., owner, last] = &path[..] {
            if owner.starts_with(char::is_uppercase) {
                self.calls.insert(last.clone());
            }
            self.paths.push(path);
        }
    }
}

impl Visit<'_> for Names {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(&item.tree, &[]);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        self.add_path(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(call.tokens.clone());
    }

    fn visit_expr_method_call(&mut self, call: &syn::ExprMethodCall) {
        self.calls.insert(call.method.to_string());
        visit::visit_expr_method_call(self, call);
    }

    fn visit_signature(&mut self, signature: &syn::Signature) {
        self.functions.insert(signature.ident.to_string());
        visit::visit_signature(self, signature);
    }

    fn visit_item(&mut self, item: &syn::Item) {
        match item {
            syn::Item::Struct(syn::ItemStruct { ident, .. })
            | syn::Item::Enum(syn::ItemEnum { ident, .. }) => {
                self.types.insert(ident.to_string());
            }
            syn::Item::Impl(block) if block.trait_.is_none() => {
                let syn::Type::Path(of) = &*block.self_ty else { return };
                let of = of.path.segments.last().unwrap().ident.to_string();
                for member in &block.items {
                    if let syn::ImplItem::Fn(method) = member {
                        self.methods.push((method.sig.ident.to_string(), of.clone()));
                    }
                }
            }
            _ => {}
        }
        visit::visit_item(self, item);
    }
}

struct Crate {
    modules: BTreeMap<ModulePath, Names>,
}

impl Crate {
    /// Adds to `files` the modules that a path takes a name from. Returns the module that it names, if it names one.
    fn resolve(&self, from: &[String], path: &[String], files: &mut Vec<ModulePath>) -> Option<ModulePath> {
        let mut module = from.to_vec();
        for (position, name) in path.iter().enumerate() {
            let child = [&module[..], std::slice::from_ref(name)].concat();
            let alias = self.modules[&module]
                .aliases
                .get(name)
                .filter(|target| target[0] != *name || target.len() > 1);
            if name == "crate" {
                module.clear();
            } else if name == "super" {
                module.pop();
            } else if self.modules.contains_key(&child) {
                module = child;
            } else if position > 0 && module == from {
                // A file names an item of its own, as an inline module may.
                return None;
            } else if name != "self" {
                if position > 0 && (alias.is_none() || !module.is_empty()) {
                    files.push(module.clone());
                }
                // An alias that starts with its own name is one of another crate's.
                let target = alias.filter(|target| target[0] != *name)?;
                module = self.resolve(&module, target, files)?;
            }
        }
        Some(module)
    }

    /// The methods that a file adds to another file's type, if no other function has their name.
    fn added_methods(&self) -> BTreeMap<&String, &ModulePath> {
        let mut added = BTreeMap::new();
        for (module, names) in &self.modules {
            for (method, of) in &names.methods {
                let namesakes = self.modules.values().filter(|other| other.functions.contains(method));
                if !names.types.contains(of) && namesakes.count() == 1 {
                    added.insert(method, module);
                }
            }
        }
        added
    }
}

pub fn of(files: &[SourceFile]) -> Imports {
    let all = Crate { modules: files.iter().map(|file| (file.module.clone(), Names::of(file))).collect() };
    let paths: BTreeMap<_, _> = files.iter().map(|file| (&file.module, &file.path)).collect();
    let added_methods = all.added_methods();
    let mut imports = Imports::new();
    for (module, names) in &all.modules {
        let own = imports.entry(paths[module].clone()).or_default();
        let mut add = |target: &ModulePath, name: String| {
            if target != module {
                own.entry(paths[target].clone()).or_insert(name);
            }
        };
        for path in &names.paths {
            let mut targets = Vec::new();
            all.resolve(module, path, &mut targets);
            for target in &targets {
                add(target, path.join("::"));
            }
        }
        for call in &names.calls {
            if let Some(target) = added_methods.get(call) {
                add(target, format!(".{call}()"));
            }
        }
        for child in
            all.modules.keys().filter(|child| child.split_last().is_some_and(|(_, parent)| parent == module))
        {
            add(child, "mod".into());
        }
    }
    imports
}

/// A shortest circle through each file that is on one, with the name that makes each step.
pub fn circles(imports: &Imports) -> Vec<String> {
    let mut circles = Vec::new();
    let mut on_circle = BTreeSet::new();
    for start in imports.keys() {
        if on_circle.contains(start) {
            continue;
        }
        let mut trails = std::collections::VecDeque::from([vec![start]]);
        let mut seen = BTreeSet::new();
        while let Some(trail) = trails.pop_front() {
            let imported = &imports[trail[trail.len() - 1]];
            if imported.contains_key(start) {
                let steps = trail.iter().zip(trail.iter().cycle().skip(1));
                let steps: Vec<_> =
                    steps.map(|(&from, &to)| format!("{from} ({})", imports[from][to])).collect();
                circles.push(format!("{} -> {start}", steps.join(" -> ")));
                on_circle.extend(trail);
                break;
            }
            trails.extend(
                imported.keys().filter(|&next| seen.insert(next)).map(|next| [&trail[..], &[next]].concat()),
            );
        }
    }
    circles
}
