//! Each floor imports only from those below it, and no files import each other in a circle.

use crate::imports::{self, Imports};
use crate::source::{self, SourceFile};

/// From the top. The core is a crate of its own, and so cannot import any of these.
const FLOORS: [&[&str]; 9] = [
    &["lib", "load", "schema", "functions", "compat"],
    &["planner"],
    &["manage"],
    &["run"],
    &["shards"],
    &["layout"],
    &["table"],
    &["packing"],
    &["pg"],
];

fn floor_of(path: &str) -> usize {
    let name = path.split(['/', '.']).nth(1).unwrap();
    FLOORS.iter().position(|floor| floor.contains(&name)).unwrap_or_else(|| panic!("{path} is on no floor"))
}

fn upward(imports: &Imports) -> Vec<String> {
    let mut found = Vec::new();
    for (file, imported) in imports {
        for (other, name) in imported.iter().filter(|(other, _)| floor_of(other) < floor_of(file)) {
            found.push(format!("{file} takes {name} from {other}"));
        }
    }
    found
}

#[test]
fn no_file_imports_from_a_higher_floor() {
    let found = upward(&imports::of(&source::extension()));
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let found =
        [source::extension(), source::core()].map(|files| imports::circles(&imports::of(&files))).concat();
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

/// The imports of a small crate, whose file `table/keys.rs` has this text.
fn imports_with(keys: &str) -> Imports {
    let files = [
        ("src/lib.rs", "mod layout; mod table;"),
        ("src/layout/mod.rs", "pub mod open; pub use open::Layout;"),
        (
            "src/layout/open.rs",
            "use crate::table::Table; pub struct Layout; impl Table { pub fn layout_of_table(&self) {} }",
        ),
        ("src/table/mod.rs", "mod catalog; mod keys; pub use catalog::Table;"),
        ("src/table/catalog.rs", "pub struct Table(super::keys::Key);"),
        ("src/table/keys.rs", keys),
    ];
    imports::of(&files.map(|(path, text)| SourceFile::parse("src", path, text)))
}

#[test]
fn each_way_to_import_from_above_is_noticed() {
    assert_eq!(upward(&imports_with("pub struct Key;")), [""; 0]);
    for text in [
        "use crate::layout::Layout;",
        "use crate::{layout::{self as above}}; type Key = above::open::Layout;",
        "use super::super::layout::*;",
        "fn check() { assert!(crate::layout::open::exists()); }",
        "fn check() { table.layout_of_table(); }",
    ] {
        assert!(!upward(&imports_with(text)).is_empty(), "{text}");
    }
}

#[test]
fn each_way_to_close_a_circle_is_noticed() {
    assert_eq!(imports::circles(&imports_with("pub struct Key;")), [""; 0]);
    for text in ["use super::catalog::Table;", "use super::Table;", "fn check(_: crate::table::Table) {}"] {
        assert!(!imports::circles(&imports_with(text)).is_empty(), "{text}");
    }
}
