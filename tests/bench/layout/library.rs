//! The same documents in a plain indexed table, in a layout, and hashed.

use sbp_tests::{DataDir, Db};

use super::LEVELS;
use crate::timing::{Seconds, timed};

const REAL_TREE: &str = "google_products";

pub struct Library {
    pub db: Db,
    pub documents: i64,
    /// They are numbered from 1, and each has documents of its own.
    pub categories: i64,
    /// How long the conversion took, and the bytes of the key directory after it.
    pub conversion: (Seconds, i64),
}

impl Library {
    /// On a real tree if `DATA` has it.
    pub fn new(db: Db, documents: i64, bins: i64) -> Library {
        let data = std::env::var("DATA").is_ok_and(|dir| !dir.is_empty()).then(DataDir::from_environment);
        match data.filter(|data| data.has(&format!("trees/{REAL_TREE}"))) {
            Some(data) => data.load_tree(&db, REAL_TREE),
            None => db.run(&format!(
                "CREATE TABLE {REAL_TREE} AS SELECT n AS id, nullif((n + 8) / 10, 0) AS parent_id \
                 FROM generate_series(1, {} - 1) n",
                LEVELS[3].end
            )),
        }
        db.run(&format!(
            "CREATE TABLE categories (id int PRIMARY KEY, parent_id int REFERENCES categories);
             WITH numbered AS (SELECT *, row_number() OVER (ORDER BY id) AS n FROM {REAL_TREE})
             INSERT INTO categories SELECT c.n, p.n FROM numbered c LEFT JOIN numbered p ON p.id = c.parent_id;
             CREATE INDEX ON categories (parent_id)"
        ));
        let categories = db.int("SELECT count(*) FROM categories");
        let mut library = Library { db, documents, categories, conversion: Default::default() };
        for table in ["plain", "documents"] {
            library.fill(table, None);
        }
        let db = &library.db;
        db.run("VACUUM ANALYZE");
        let time = timed(|| db.run("SELECT sbp_convert_table('documents')")).1;
        library.conversion = (time, library.directory_bytes());
        db.run(&format!(
            "SELECT sbp_create_layout('docs', 'categories', 'size', leaf_table => 'documents', \
             options => '{{\"bins\": {bins}}}')"
        ));
        for command in ["CALL sbp_maintain('docs')", "VACUUM FULL documents_inbox", "VACUUM ANALYZE"] {
            db.run(command);
        }
        db.preload();
        library
    }

    pub fn directory_bytes(&self) -> i64 {
        self.db.int("SELECT pg_total_relation_size('_sbp_documents_keys')")
    }

    /// Runs `work` while the directory has the index on `created` too.
    pub fn with_global_index(&self, work: impl FnOnce()) {
        let set = |names: &str| {
            self.db.run(&format!(
                r#"SELECT sbp_alter_layout('docs', options => '{{"global_indexes": [{names}]}}')"#
            ));
            self.db.run("VACUUM FULL ANALYZE _sbp_documents_keys");
        };
        set(r#""documents_created_idx""#);
        work();
        set("");
    }

    /// A query for new documents, whose categories are in no order.
    pub fn generated(&self, from: i64, count: i64) -> String {
        format!(
            "SELECT n AS id, (1 + abs(hashint8(n)::bigint) % {})::int AS category_id, timestamptz '2020-01-01Z' \
             + n * interval '1s' AS created,
                    1 + abs(hashint8(n * 3 + 1) % 100) AS size, repeat(md5(n::text), 3) AS body
             FROM generate_series({from}::bigint, {from} + {count} - 1) n",
            self.categories
        )
    }

    /// Makes a table of the documents, in so many hash partitions by key or in none.
    pub fn fill(&self, table: &str, partitions: Option<i64>) {
        self.db.run(&format!(
            "CREATE TABLE {table} (id bigint NOT NULL, category_id int NOT NULL, created timestamptz NOT NULL, \
             size int NOT NULL, body text) {}",
            partitions.map_or("", |_| "PARTITION BY HASH (id)")
        ));
        for (n, all) in partitions.into_iter().flat_map(|all| (0..all).map(move |n| (n, all))) {
            self.db.run(&format!(
                "CREATE TABLE {table}_{n} PARTITION OF {table} FOR VALUES WITH (MODULUS {all}, REMAINDER {n})"
            ));
        }
        self.db.run(&format!(
            "INSERT INTO {table} {}; ALTER TABLE {table} ADD PRIMARY KEY (id), ADD FOREIGN KEY (category_id) \
             REFERENCES categories;
             CREATE INDEX ON {table} (category_id, created); CREATE INDEX ON {table} (created)",
            self.generated(1, self.documents)
        ));
    }
}
