//! A directory of real hierarchies: `trees/NAME.csv.gz` with columns `id,parent_id,weight`, and
//! `targets.csv` with a line for each tree and capacity.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;

use flate2::read::MultiGzDecoder;

use crate::Db;

pub struct DataDir(PathBuf);

/// One line of `targets.csv`.
pub struct Target(HashMap<String, String>);

impl DataDir {
    /// The directory that the environment variable `DATA` names.
    pub fn from_environment() -> DataDir {
        DataDir(std::env::var_os("DATA").expect("DATA is not set: pass DATA=dir to make").into())
    }

    pub fn targets(&self) -> Vec<Target> {
        let text = fs::read_to_string(self.0.join("targets.csv")).expect("read targets.csv");
        let mut lines = text.lines().map(|line| line.split(',').map(str::to_owned));
        let header: Vec<String> = lines.next().expect("a header in targets.csv").collect();
        lines.map(|values| Target(header.iter().cloned().zip(values).collect())).collect()
    }

    /// The lines of `optima.jsonl`, if there is one.
    pub fn optima(&self) -> Vec<String> {
        let text = fs::read_to_string(self.0.join("optima.jsonl")).unwrap_or_default();
        text.lines().map(str::to_owned).collect()
    }

    /// The tree in `targets.csv` that has the largest file.
    pub fn largest_tree(&self) -> String {
        let size = |name: &String| fs::metadata(self.path(&format!("trees/{name}"))).expect("a tree").len();
        self.targets().iter().map(|case| case.tree().to_owned()).max_by_key(size).expect("a target")
    }

    /// Creates or replaces a table `(id, parent_id, weight)` that has the tree's name.
    pub fn load_tree(&self, db: &Db, name: &str) {
        db.load_tree(name, self.open(&format!("trees/{name}")));
    }

    /// Whether there is a `NAME.csv.gz`.
    pub fn has(&self, name: &str) -> bool {
        self.path(name).exists()
    }

    /// The text of `NAME.csv.gz`.
    pub fn open(&self, name: &str) -> impl Read + use<> {
        let path = self.path(name);
        MultiGzDecoder::new(File::open(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display())))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.csv.gz"))
    }
}

impl Target {
    pub fn tree(&self) -> &str {
        &self.0["tree"]
    }

    /// A column that may be empty.
    pub fn optional(&self, column: &str) -> Option<i64> {
        let text = self.0.get(column).filter(|text| !text.is_empty())?;
        Some(text.parse().unwrap_or_else(|_| panic!("{column} is not an integer: {text}")))
    }

    pub fn get(&self, column: &str) -> i64 {
        self.optional(column).unwrap_or_else(|| panic!("no {column} for {}", self.tree()))
    }
}
