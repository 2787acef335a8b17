//! A coordinator and its shards, each a cluster of its own.

use std::sync::LazyLock;
use std::thread;

use crate::{Cluster, Db};

pub struct Fleet {
    /// Has the tablespace `disk`.
    pub coordinator: Cluster,
    /// Behind the foreign servers `s1`, `s2` and so on. Their log lines start with the database's name.
    pub shards: Vec<Cluster>,
}

impl Fleet {
    /// Two shards, for the tests that stop no server.
    pub fn shared() -> &'static Fleet {
        static SHARED: LazyLock<Fleet> = LazyLock::new(|| Fleet::new(2, &[]));
        &SHARED
    }

    pub fn new(shards: usize, settings: &[(&str, &str)]) -> Fleet {
        // A run gives way to autovacuum's locks, and then would not finish the work.
        let settings = [&[("autovacuum", "off"), ("log_line_prefix", "%d ")], settings].concat();
        thread::scope(|scope| {
            let starting: Vec<_> = (0..shards).map(|_| scope.spawn(|| Cluster::new(&settings))).collect();
            let coordinator = Cluster::new(&settings);
            coordinator.create_tablespaces(&["disk"]);
            let shards = starting.into_iter().map(|shard| shard.join().expect("start a shard")).collect();
            Fleet { coordinator, shards }
        })
    }

    /// A new database with sbp and a foreign server for each shard, where it has an empty namesake.
    pub fn database(&self) -> Db {
        let db = self.coordinator.database();
        let name = db.name();
        db.run("CREATE EXTENSION postgres_fdw");
        for (number, shard) in (1..).zip(&self.shards) {
            shard.connect("postgres", "postgres").run(&format!("CREATE DATABASE {name}"));
            db.run(&format!(
                "CREATE SERVER s{number} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname '{name}');
                 CREATE USER MAPPING FOR postgres SERVER s{number} OPTIONS (user 'postgres')",
                shard.host().display()
            ));
        }
        db
    }

    /// A connection straight to what is server `s<number>` in `db`.
    pub fn shard(&self, db: &Db, number: usize) -> Db {
        self.shards[number - 1].connect(db.name(), "postgres")
    }
}
