//! The source files of a crate, parsed.

use std::fs;
use std::path::{Path, PathBuf};

/// The path of a module from the crate's root, such as `["pg", "sql"]`.
pub type ModulePath = Vec<String>;

pub struct SourceFile {
    /// From the root of the repository.
    pub path: String,
    pub module: ModulePath,
    pub text: String,
    pub syntax: syn::File,
}

impl SourceFile {
    /// `folder` is the crate's folder of sources, and `path` starts with it.
    pub fn parse(folder: &str, path: &str, text: &str) -> Self {
        let parts = path[folder.len() + 1..].trim_end_matches(".rs").split('/');
        let module = parts.filter(|part| !["mod", "lib"].contains(part)).map(str::to_owned).collect();
        let syntax = syn::parse_file(text).unwrap_or_else(|error| panic!("{path}: {error}"));
        Self { path: path.to_owned(), module, text: text.to_owned(), syntax }
    }
}

/// The files of the extension.
pub fn extension() -> Vec<SourceFile> {
    read("src")
}

/// The files of `sbp-core`.
pub fn core() -> Vec<SourceFile> {
    read("core/src")
}

/// Cargo runs a test in the folder of its package, which is one below the root.
fn read(folder: &str) -> Vec<SourceFile> {
    let root = Path::new("..");
    let mut paths = files_under(&root.join(folder));
    paths.sort();
    let parse = |path: &PathBuf| {
        let name = path.strip_prefix(root).unwrap().to_str().unwrap();
        SourceFile::parse(folder, name, &fs::read_to_string(path).unwrap())
    };
    paths.iter().map(parse).collect()
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}
