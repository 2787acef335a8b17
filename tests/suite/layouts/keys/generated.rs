//! Seeded sequences of DDL, writes, runs, trigger switches, dumps and restores, on a layout and on a plain twin. A second
//! session does DDL on other tables meanwhile.
//!
//! `POINTS` is the number of steps, and `SEED` picks others.

use std::collections::BTreeMap;
use std::thread;

use fastrand::Rng;
use sbp_tests::Cluster;

use super::restores::pipe;
use super::*;
use crate::number_from;

const STEPS_OF_SEQUENCE: u64 = 125;

const SCHEMA: &str = "
    CREATE TABLE cats (id int PRIMARY KEY, parent_id int REFERENCES cats);
    INSERT INTO cats VALUES (1, NULL), (2, 1), (3, 1), (4, 1), (5, 1);
    CREATE TABLE docs (id int PRIMARY KEY, cat int NOT NULL REFERENCES cats, a int, b text, c int);
    INSERT INTO docs SELECT n, 2 + n % 4, n, 'w' || n, n FROM generate_series(1, 24) n;
    CREATE TABLE comments (doc int CONSTRAINT of_doc REFERENCES docs ON DELETE CASCADE ON UPDATE CASCADE, a int);
    CREATE SCHEMA other";

/// Commands for both tables. Many fail, and must fail alike.
const DDL: &[&str] = &[
    "ALTER TABLE docs ADD CONSTRAINT key_a UNIQUE (a)",
    "ALTER TABLE ONLY docs ADD CONSTRAINT key_a UNIQUE (a)",
    "ALTER TABLE docs DROP CONSTRAINT key_a",
    "ALTER TABLE docs DROP CONSTRAINT IF EXISTS key_a CASCADE, ADD CONSTRAINT key_a UNIQUE (a)",
    "ALTER TABLE docs ADD CONSTRAINT key_c UNIQUE (c) DEFERRABLE",
    "ALTER TABLE docs DROP CONSTRAINT key_c",
    "CREATE UNIQUE INDEX key_b ON docs (lower(b))",
    "CREATE UNIQUE INDEX key_b ON docs (b, cat) WHERE c > 10",
    "CREATE FUNCTION public.tidy(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT upper($1)'; CREATE UNIQUE INDEX key_b ON docs (public.tidy(b))",
    "DROP FUNCTION tidy CASCADE",
    "DROP INDEX key_b",
    "ALTER TABLE docs DROP a CASCADE, ADD a int",
    "ALTER TABLE docs DROP b, ADD b text CONSTRAINT key_b2 UNIQUE",
    "ALTER TABLE docs ALTER a TYPE bigint",
    "ALTER TABLE docs ALTER c TYPE int USING c + 1",
    "ALTER TABLE docs ALTER id TYPE bigint",
    "ALTER TABLE docs RENAME a TO x; ALTER TABLE docs RENAME c TO a; ALTER TABLE docs RENAME x TO c",
    "ALTER TABLE docs DROP CONSTRAINT docs_pkey CASCADE, ADD PRIMARY KEY (id)",
    "ALTER TABLE comments ADD CONSTRAINT of_doc FOREIGN KEY (doc) REFERENCES docs ON DELETE CASCADE ON UPDATE CASCADE",
    "DELETE FROM comments; ALTER TABLE comments ADD CONSTRAINT of_a FOREIGN KEY (a) REFERENCES docs (a) ON DELETE SET NULL",
    "ALTER TABLE comments DROP CONSTRAINT of_a",
    "BEGIN; SAVEPOINT s; ALTER TABLE docs DROP a CASCADE; ROLLBACK TO s; COMMENT ON TABLE docs IS 'x'; COMMIT",
    "REINDEX TABLE docs",
    "REINDEX TABLE CONCURRENTLY docs",
    "VACUUM FULL docs",
    "TRUNCATE docs",
    "TRUNCATE docs CASCADE; INSERT INTO docs (id, cat, a, c) SELECT n, 2 + n % 4, n, n FROM generate_series(1, 24) n",
];

/// Commands for the layout alone, which change no row.
const UPKEEP: &[&str] = &[
    "UPDATE docs SET bin_id = -1 WHERE id % 3 = 0",
    "VACUUM FULL _sbp_docs_keys",
    "REINDEX TABLE CONCURRENTLY _sbp_docs_keys",
    "DELETE FROM _sbp_docs_keys",
    "DELETE FROM _sbp_docs_routes",
    "INSERT INTO _sbp_docs_keys TABLE _sbp_docs_keys",
    "ALTER TABLE _sbp_docs_keys DISABLE TRIGGER ALL; UPDATE _sbp_docs_keys SET bin_id = 9; ALTER TABLE _sbp_docs_keys ENABLE TRIGGER ALL",
    r#"DROP TRIGGER "!sbp_keys_insert" ON docs; SELECT sbp_convert_table('docs')"#,
    "DROP TRIGGER sbp_route_insert ON docs; SELECT sbp_alter_layout('docs')",
];

const OTHER_DDL: &[&str] = &[
    "CREATE TABLE other.t (n int PRIMARY KEY, m int)",
    "CREATE INDEX t_m ON other.t (m)",
    "DROP INDEX CONCURRENTLY other.t_m",
    "ALTER TABLE other.t ADD UNIQUE (m)",
    "DROP TABLE other.t",
    "DROP SCHEMA other CASCADE; CREATE SCHEMA other",
];

struct Twins {
    rng: Rng,
    plain: Db,
    layout: Db,
    neighbour: Db,
    /// What has been done so far, for the message of a failure.
    history: Vec<String>,
}

impl Twins {
    fn new(seed: u64) -> Self {
        let layout = Db::with(&format!(
            "{SCHEMA}; SELECT sbp_convert_table('docs');
             SELECT sbp_create_layout('docs', 'cats', NULL, 8, leaf_table => 'docs', options => '{{\"leaf_id_col\": \"id\"}}')"
        ));
        layout.run(MAINTAIN);
        let neighbour = layout.session("postgres");
        Self {
            rng: Rng::with_seed(seed),
            plain: Db::with(SCHEMA),
            layout,
            neighbour,
            history: vec![format!("seed {seed}")],
        }
    }

    /// What has been done, and the last that the server has said.
    fn story(&self) -> String {
        let log = Cluster::shared().log();
        let lines: Vec<_> = log.lines().collect();
        format!("{};\n{}", self.history.join(";\n"), lines[lines.len().saturating_sub(10)..].join("\n"))
    }

    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.rng.usize(..choices.len())]
    }

    fn value(&mut self) -> i32 {
        self.rng.i32(1..60)
    }

    fn insert(&mut self) -> String {
        let [id, a, b, c] = [(); 4].map(|()| self.value());
        let (cat, initial) = (self.rng.i32(2..6), self.pick(&["w", "W"]));
        format!("INSERT INTO docs (id, cat, a, b, c) VALUES ({id}, {cat}, {a}, '{initial}{b}', {c})")
    }

    /// Then the outcome of an upsert depends on the order of their OIDs, which a restore changes.
    fn has_two_keys_on_a(&self) -> bool {
        let keys =
            "SELECT count(*) FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0]
                    WHERE indrelid = 'docs'::regclass AND attname = 'a'";
        self.plain.int(keys) > 1
    }

    fn write(&mut self) -> String {
        let [id, other] = [(); 2].map(|()| self.value());
        match self.rng.u8(..10) {
            0..3 => self.insert(),
            4 if self.has_two_keys_on_a() => self.insert(),
            3 => format!("{} ON CONFLICT (id) DO UPDATE SET a = excluded.a RETURNING id", self.insert()),
            4 => format!("{} ON CONFLICT (a) DO NOTHING RETURNING id", self.insert()),
            5 | 6 => {
                format!("UPDATE docs SET {} = {other} WHERE id = {id}", self.pick(&["id", "a", "c", "b"]))
            }
            7 => format!("DELETE FROM docs WHERE id = {id}"),
            _ => format!("INSERT INTO comments VALUES ({id}, {other})"),
        }
    }

    /// Runs statements on both tables while the neighbour does DDL, and returns their SQLSTATE.
    #[track_caller]
    fn on_both(&mut self, statements: &str) -> String {
        let expected = outcome(&self.plain, statements);
        let found = self.on_layout(statements);
        assert_eq!(found, expected, "{}", self.story());
        expected.err().unwrap_or("00000".into())
    }

    fn on_layout(&mut self, statements: &str) -> Result<Vec<String>, String> {
        self.history.push(statements.into());
        let other_ddl = self.pick(OTHER_DDL);
        let Self { layout, neighbour, .. } = self;
        thread::scope(|scope| {
            scope.spawn(move || outcome(neighbour, other_ddl).ok());
            outcome(layout, statements)
        })
    }

    #[track_caller]
    fn must_work_on_layout(&mut self, statements: &str) {
        let found = self.on_layout(statements);
        assert!(found.is_ok(), "{found:?}: {}", self.story());
    }

    /// Writes while the triggers of one relation are off.
    fn switch_triggers(&mut self) {
        let relation = self.pick(&["docs", "docs_inbox", "docs_bin_1", "_sbp_docs_keys", "_sbp_docs_routes"]);
        let which = self.pick(&["ALL", "USER"]);
        self.must_work_on_layout(&format!("ALTER TABLE {relation} DISABLE TRIGGER {which}"));
        // A foreign key that is off would act on one table and not on the other, and so would a deferrable key.
        let [id, cat] = [self.value(), self.rng.i32(2..6)];
        let insert = format!("INSERT INTO docs (id, cat) VALUES ({id}, {cat})");
        self.on_both(&insert);
        self.must_work_on_layout(&format!("UPDATE docs SET bin_id = 1 WHERE id = {id} AND c IS NULL"));
        self.probe_reads();
        self.must_work_on_layout(&format!("ALTER TABLE {relation} ENABLE TRIGGER {which}"));
    }

    fn detach_and_attach(&mut self) {
        let detach =
            format!("ALTER TABLE docs DETACH PARTITION docs_bin_2 {}", self.pick(&["", "CONCURRENTLY"]));
        match self.on_layout(&detach) {
            Ok(_) => {
                self.must_work_on_layout("ALTER TABLE docs ATTACH PARTITION docs_bin_2 FOR VALUES IN (2)")
            }
            Err(code) => assert_eq!(code, FOREIGN_KEY_VIOLATION, "{}", self.story()),
        }
    }

    /// Goes on with a restored copy of the layout's database.
    fn restore(&mut self) {
        let cluster = Cluster::shared();
        let copy = cluster.bare_database("");
        let way = self.rng.u8(..7);
        self.history.push(format!("-- restore in way {way}"));
        let restore = |dump: &[&str], restore: &[&str]| pipe(cluster, &self.layout, dump, &copy, restore);
        match way {
            0 => restore(&[], &["-1"]),
            1 => restore(&[], &["-j", "3"]),
            2 => restore(
                &["--exclude-table-data=_sbp_docs_keys", "--exclude-table-data=_sbp_docs_routes"],
                &[],
            ),
            3 => restore(&[], &[]) + &restore(&[], &["--clean", "--if-exists"]),
            4 => restore(&["--schema-only"], &[]) + &restore(&["--data-only"], &[]),
            5 => {
                restore(&["--schema-only"], &[])
                    + &restore(&["--data-only", "--inserts"], &["--disable-triggers"])
            }
            _ => {
                restore(&["--schema-only"], &[])
                    + &restore(&["--data-only", "-T", "_sbp_docs_keys"], &["--disable-triggers"])
            }
        };
        copy.run("LOAD 'sbp'");
        self.neighbour = copy.session("postgres");
        self.layout = copy;
    }

    /// Takes one step, and returns its kind.
    fn step(&mut self) -> String {
        match self.rng.u8(..100) {
            0..50 => {
                let write = self.write();
                format!("write {}", self.on_both(&write))
            }
            50..80 => {
                let command = self.pick(DDL);
                format!("DDL {}", self.on_both(command))
            }
            80..87 => {
                let command = self.pick(UPKEEP);
                self.must_work_on_layout(command);
                "upkeep".into()
            }
            87..92 => {
                self.switch_triggers();
                "triggers".into()
            }
            92..94 => {
                self.detach_and_attach();
                "detach".into()
            }
            94..99 => {
                self.must_work_on_layout(MAINTAIN);
                assert_healthy(&self.layout);
                "run".into()
            }
            _ => {
                self.restore();
                "restore".into()
            }
        }
    }

    #[track_caller]
    fn probe(&self, statements: &str) {
        let [expected, found] = [&self.plain, &self.layout].map(|db| outcome(db, statements));
        assert_eq!(found, expected, "{statements} after {}", self.story());
    }

    /// Both tables have the same rows, and find the same by each key and by parent.
    fn probe_reads(&mut self) {
        let [value, cat] = [self.value(), self.rng.i32(2..6)];
        let conditions = [
            "true".into(),
            format!("id = {value}"),
            format!("a = {value}"),
            format!("c = {value}"),
            format!("lower(b) = 'w{value}'"),
            format!("cat = {cat}"),
        ];
        let queries = conditions
            .map(|condition| format!("SELECT id, cat, a, b, c FROM docs WHERE {condition} ORDER BY id; "));
        self.probe(&(queries.concat() + "TABLE comments ORDER BY 1, 2"));
    }

    /// Both tables accept and refuse the same duplicates and orphans.
    fn probe_writes(&mut self) {
        let value = self.value();
        for write in [
            format!("INSERT INTO docs (id, cat) VALUES ({value}, 2)"),
            format!("INSERT INTO docs (id, cat, a) VALUES (0, 2, {value})"),
            format!("INSERT INTO docs (id, cat, c) VALUES (0, 2, {value})"),
            format!("INSERT INTO docs (id, cat, b, c) VALUES (0, 2, 'w{value}', 1000)"),
            format!("INSERT INTO comments (doc) VALUES ({value})"),
            format!("INSERT INTO comments (a) VALUES ({value})"),
        ] {
            self.probe(&format!("BEGIN; {write}; ROLLBACK"));
        }
    }
}

#[test]
fn after_each_step_the_twins_have_the_same_keys() {
    let steps = number_from("POINTS").unwrap_or(4 * STEPS_OF_SEQUENCE);
    let first_seed = number_from("SEED").unwrap_or(0) * 1000;
    let mut seen = BTreeMap::<String, u64>::new();
    for seed in (first_seed..).take(steps.div_ceil(STEPS_OF_SEQUENCE) as usize) {
        let mut twins = Twins::new(seed);
        for _ in 0..STEPS_OF_SEQUENCE {
            *seen.entry(twins.step()).or_default() += 1;
            twins.probe_reads();
            twins.probe_writes();
        }
    }
    println!("{seen:?}");
    for kind in ["DDL 00000", "DDL 23505", "write 00000", "write 23503", "write 23505", "run", "triggers"] {
        assert!(seen.contains_key(kind), "{seen:?}");
    }
}
