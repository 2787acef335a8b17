//! Seeded writes on a converted table and on a plain twin, with runs in between.

use fastrand::Rng;

use super::*;

const SEEDS: u64 = 6;
const STEPS: usize = 500;

const SCHEMA: &str = "
    CREATE TABLE cats (id int PRIMARY KEY, parent_id int REFERENCES cats);
    INSERT INTO cats VALUES (1, NULL), (2, 1), (3, 1), (4, 1), (5, 2), (6, 2), (7, 3);
    CREATE TABLE docs (
        gone int, id int PRIMARY KEY, cat int NOT NULL REFERENCES cats, size int CHECK (size > 0),
        slug text UNIQUE, title text, is_live bool, rank int UNIQUE DEFERRABLE, a int, b int,
        origin int REFERENCES docs ON DELETE SET NULL ON UPDATE CASCADE, UNIQUE NULLS NOT DISTINCT (a, b, cat));
    ALTER TABLE docs DROP gone;
    CREATE UNIQUE INDEX one_title ON docs (lower(title)) WHERE is_live;
    CREATE TABLE cascading (doc int REFERENCES docs ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE nulling (slug text REFERENCES docs (slug) ON DELETE SET NULL ON UPDATE SET NULL);
    CREATE TABLE defaulting (doc int DEFAULT 1 REFERENCES docs ON DELETE SET DEFAULT ON UPDATE SET DEFAULT);
    CREATE TABLE restricting (doc int REFERENCES docs ON DELETE RESTRICT ON UPDATE RESTRICT);
    CREATE TABLE deferring (doc int REFERENCES docs INITIALLY DEFERRED);
    CREATE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.slug := lower(NEW.slug); RETURN NEW; END';
    CREATE TRIGGER tidy BEFORE INSERT ON docs FOR EACH ROW EXECUTE FUNCTION tidy()";
const CHILDREN: [&str; 4] = ["cascading", "defaulting", "restricting", "deferring"];
const COLUMNS: &str = "id, cat, size, slug, title, is_live, rank, a, b, origin";

struct Writes(Rng);

impl Writes {
    fn id(&mut self) -> i32 {
        self.0.i32(1..40)
    }

    fn or_null(&mut self, value: String) -> String {
        if self.0.u8(..4) == 0 { "NULL".into() } else { value }
    }

    fn word(&mut self) -> String {
        let word = format!("'{}{}'", ["w", "W"][self.0.usize(..2)], self.0.i32(..).rem_euclid(60));
        self.or_null(word)
    }

    fn row(&mut self) -> String {
        let (id, cat, size, rank) = (self.id(), self.0.i32(2..8), self.0.i32(0..30), self.0.i32(1..200));
        let (a, b, origin) = (self.0.i32(1..9).to_string(), self.0.i32(1..9).to_string(), self.id());
        // Of a foreign key and a deferrable key that one row breaks, either may be the first to say so.
        let mut either = [origin.to_string(), rank.to_string()];
        either[usize::from(self.0.u8(..4) == 0)] = "NULL".into();
        let [origin, rank] = either;
        let (slug, title, is_live, a, b) =
            (self.word(), self.word(), self.0.bool(), self.or_null(a), self.or_null(b));
        format!(
            "({id}, {cat}, {size}, {slug}::text, {title}::text, {is_live}, {rank}::int, {a}::int, {b}::int, \
             {origin}::int)"
        )
    }

    /// `BIN` stands for a change of bin, which the twin goes without.
    fn statement(&mut self) -> String {
        let (id, other, word) = (self.id(), self.id(), self.word());
        let rows = (0..self.0.usize(1..4)).map(|_| self.row()).collect::<Vec<_>>().join(", ");
        let (insert, child) =
            (format!("INSERT INTO docs ({COLUMNS}) VALUES {rows}"), CHILDREN[self.0.usize(..4)]);
        let targets = [
            "(id)",
            "(slug)",
            "(lower(title)) WHERE is_live",
            "(a, b, cat)",
            "ON CONSTRAINT docs_pkey",
            "ON CONSTRAINT docs_slug_key",
        ];
        let target = targets[self.0.usize(..targets.len())];
        match self.0.u8(..40) {
            0..7 => insert,
            7..11 => format!("{insert} ON CONFLICT {target} DO NOTHING RETURNING id"),
            11..16 => format!(
                "{insert} ON CONFLICT {target} DO UPDATE SET size = docs.size + 1, title = excluded.title \
                 RETURNING id, size"
            ),
            16 => format!(
                "WITH new AS ({insert} ON CONFLICT (id) DO NOTHING RETURNING id) INSERT INTO {child} TABLE new"
            ),
            17..19 => format!("UPDATE docs SET id = {other} BIN WHERE id = {id}"),
            19..21 => {
                format!("UPDATE docs SET slug = lower({word}), is_live = NOT is_live BIN WHERE id = {id}")
            }
            21..23 => format!("UPDATE docs SET cat = {} BIN WHERE id = {id}", self.0.i32(2..8)),
            23 => "UPDATE docs SET rank = 200 - rank".into(),
            24 => format!(
                "SET CONSTRAINTS docs_rank_key DEFERRED; UPDATE docs SET rank = 0 WHERE id IN ({id}, {other}); \
                 UPDATE docs SET rank = -id WHERE id = {id}"
            ),
            25..28 => format!("DELETE FROM docs WHERE id = {id}"),
            28..32 => format!("INSERT INTO {child} VALUES ({id})"),
            32..34 => format!("INSERT INTO nulling VALUES ({word})"),
            34 => format!("DELETE FROM {child} WHERE doc < {id}"),
            35..37 => format!(
                "MERGE INTO docs USING (VALUES {}) new ({COLUMNS}) ON docs.id = new.id
                 WHEN MATCHED AND new.size < 9 THEN DELETE WHEN MATCHED THEN UPDATE SET title = new.title
                 WHEN NOT MATCHED THEN INSERT (id, cat, slug, a) VALUES (new.id, new.cat, new.slug, new.a)",
                self.row()
            ),
            37 => format!("SAVEPOINT s; DELETE FROM docs WHERE id = {id}; ROLLBACK TO s"),
            38 => format!(
                "WITH early AS (INSERT INTO docs (id, cat, a) VALUES ({id}, 2, {id})) INSERT INTO {child} VALUES ({id})"
            ),
            _ => ["TRUNCATE docs", "TRUNCATE docs CASCADE", "SELECT", "SELECT", "SELECT"][self.0.usize(..5)]
                .into(),
        }
    }
}

/// The rows that a transaction returns, or its SQLSTATE.
fn outcome(db: &Db, statements: &str) -> Result<Vec<String>, String> {
    let result = db.try_rows(&format!("BEGIN; {statements}; COMMIT"));
    result.map_err(|error| {
        db.run("ROLLBACK");
        error.code().expect("an error of the server's").code().to_owned()
    })
}

fn everything(db: &Db) -> Vec<Vec<String>> {
    let tables = CHILDREN.into_iter().chain(["nulling", "docs"]);
    tables
        .map(|table| db.rows(&format!("SELECT (to_jsonb(t) - 'bin_id')::text FROM {table} t ORDER BY 1")))
        .collect()
}

#[test]
fn they_give_the_same_rows_children_and_sqlstates() {
    let mut seen = std::collections::BTreeSet::new();
    for seed in 0..SEEDS {
        let (plain, site, mut writes) = (Db::with(SCHEMA), Site::with(SCHEMA), Writes(Rng::with_seed(seed)));
        site.run(
            r#"SELECT sbp_convert_table('docs');
                    SELECT sbp_create_layout('docs', 'cats', NULL, 6, leaf_table => 'docs',
                    options => '{"tidy": 1000}')"#,
        );
        for step in 0..STEPS {
            let statements =
                (0..writes.0.usize(1..3)).map(|_| writes.statement()).collect::<Vec<_>>().join("; ");
            let moving = statements.replace("BIN", if writes.0.bool() { ", bin_id = -1" } else { "" });
            let expected = outcome(&plain, &statements.replace("BIN", ""));
            assert_eq!(outcome(&site, &moving), expected, "seed {seed}, step {step}: {moving}");
            seen.extend(expected.err());
            if step % 25 == 24 {
                site.run(MAINTAIN);
                assert_eq!(everything(&site), everything(&plain), "seed {seed}, step {step}");
                assert_in_step(&site, "id, slug, title, is_live, rank, a, b, cat");
            }
        }
        assert_healthy(&site);
    }
    assert!(["0A000", "23503", "23505", "23514"].iter().all(|&state| seen.contains(state)), "{seen:?}");
}
