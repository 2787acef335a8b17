//! Whatever goes wrong inside one of sbp's hooks is an error, and the session goes on.

use std::fs;
use std::path::{Path, PathBuf};

use sbp_tests::Cluster;
use sbp_tests::sqlstate::*;

use super::*;

/// Between them they pass through every hook and callback. `fault(n)` gives `n`, and is folded by the planner.
/// `late_fault(n)` is evaluated only once the plan runs.
const STATEMENTS: [&str; 14] = [
    "SELECT count(*) FROM cats WHERE id IN (SELECT fault(1)) OR EXISTS (WITH c AS (SELECT fault(2)) TABLE c)",
    "SELECT body FROM docs WHERE id = fault(2000)",
    "SELECT body FROM docs WHERE cat IN (20, 30, 40, fault(50)) AND size > (SELECT late_fault(1))",
    "SELECT body FROM docs WHERE id = late_fault(2000)",
    "SELECT count(*) FROM cats c, LATERAL (SELECT FROM docs WHERE cat = late_fault(c.id) OFFSET 0) d WHERE c.id < 3",
    "SELECT count(*) FROM sbp_subtree(NULL::docs, fault(2)), sbp_subtree(NULL::docs, late_fault(50)) other",
    "SELECT sbp_bins_of('docs', fault(2)), sbp_bin_for('docs', late_fault(3))",
    "SELECT count(*) FROM sbp_partition('faulty', 'size', 100)",
    "UPDATE docs SET body = (SELECT fault(1)) WHERE id = late_fault(2000)",
    "INSERT INTO docs (id, cat) VALUES (2001, late_fault(20)), (1, 20) ON CONFLICT (id) DO UPDATE SET size = late_fault(1)",
    "INSERT INTO docs (id, cat) SELECT id + 50, cat FROM docs WHERE cat IN (20, 30, 40, 50) AND id % 100 = 0 ON CONFLICT DO NOTHING",
    "DELETE FROM docs WHERE ctid = ANY (ARRAY(SELECT ctid FROM docs WHERE cat = late_fault(20) LIMIT fault(1)))",
    "TRUNCATE docs",
    "ALTER TABLE docs ADD code int UNIQUE, ADD other int DEFAULT late_fault(1)",
];

/// A layout with user's functions in its index, its triggers and a view. Each does `action` on the call whose number
/// is the setting `test.call`.
fn faulty(action: &str) -> Site {
    let site = Site::with_twin();
    let body = format!(
        "$$BEGIN
             IF nextval('public.calls') = nullif(current_setting('test.call', true), '')::int THEN {action}; END IF;
             RETURN $1;
         END$$"
    );
    site.run(&format!(
        "CREATE SEQUENCE calls;
         CREATE FUNCTION fault(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS {body};
         CREATE FUNCTION late_fault(int) RETURNS int LANGUAGE plpgsql STABLE AS {body};
         CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM late_fault(1); RETURN NEW; END';
         CREATE TRIGGER fire BEFORE INSERT OR UPDATE ON docs FOR EACH ROW EXECUTE FUNCTION fire();
         CREATE TRIGGER fire_once AFTER TRUNCATE ON docs EXECUTE FUNCTION fire();
         CREATE UNIQUE INDEX ON docs (id) WHERE size > public.fault(1000);
         CREATE VIEW faulty AS SELECT late_fault(id) AS id, parent_id, 1 AS size FROM cats WHERE id < 6"
    ));
    site
}

/// Has each statement fail at the first call of a user's function, then at the second, and so on.
fn fail_at_each_call(site: &Site, sqlstate: &str) {
    for statement in STATEMENTS {
        let db = site.session(&site.role);
        let attempt = |call: i32| {
            db.run(&format!("SELECT setval('calls', 1, false); BEGIN; SET LOCAL test.call = {call}"));
            let result = outcome(&db, statement);
            db.run("ROLLBACK");
            result
        };
        let failures: Vec<_> = (1..=12).map_while(|call| attempt(call).err()).collect();
        assert!(
            !failures.is_empty() && failures.iter().all(|code| code == sqlstate),
            "{statement}: {failures:?}"
        );
        assert!(attempt(0).is_ok(), "{statement}");
    }
    assert_healthy(site);
}

#[test]
fn an_error_from_a_users_function_is_that_error() {
    // The call fails if it is made again too, since a write by key evaluates its key ahead of time and ignores an error.
    fail_at_each_call(
        &faulty("PERFORM setval('public.calls', currval('public.calls'), false); PERFORM 1 / 0"),
        DIVISION_BY_ZERO,
    );
}

#[test]
fn a_cancel_is_a_cancel() {
    fail_at_each_call(&faulty("PERFORM pg_cancel_backend(pg_backend_pid()), pg_sleep(60)"), QUERY_CANCELED);
}

/// It recurses to the limit, and on its way back tries the statement at each depth until there is room for it.
#[test]
fn the_stack_may_run_out_at_any_point_of_a_statement() {
    let site = faulty("NULL");
    site.run(
        "CREATE SEQUENCE tries;
         CREATE FUNCTION at_the_limit(statement text) RETURNS void LANGUAGE plpgsql AS $$BEGIN
             PERFORM at_the_limit(statement);
         EXCEPTION WHEN statement_too_complex THEN
             PERFORM nextval('tries');
             EXECUTE statement;
         END$$",
    );
    for statement in STATEMENTS {
        for kilobytes in 200..203 {
            let tries = site.admin.text(&format!(
                "BEGIN; SET LOCAL max_stack_depth = {kilobytes}; ALTER SEQUENCE tries RESTART;
                 DO $do$BEGIN PERFORM at_the_limit($s${statement}$s$); END$do$; SELECT last_value FROM tries; ROLLBACK"
            ));
            assert_ne!(tries, "1", "{statement}");
        }
    }
    assert_healthy(&site);
}

#[test]
fn a_runaway_trigger_ends_as_on_a_plain_table() {
    let site = Site::with_twin();
    for table in ["plain", "docs"] {
        site.run(&format!(
            "CREATE FUNCTION recount_{table}() RETURNS trigger LANGUAGE plpgsql AS
                 'BEGIN UPDATE {table} SET size = (SELECT count(*) FROM cats) WHERE id = NEW.id; RETURN NULL; END';
             CREATE TRIGGER recount AFTER UPDATE ON {table} FOR EACH ROW EXECUTE FUNCTION recount_{table}()"
        ));
        site.error(&format!("UPDATE {table} SET size = 1 WHERE id = 2000")).is(STATEMENT_TOO_COMPLEX);
    }
}

#[test]
fn an_upsert_may_read_its_own_table() {
    let site = Site::with_twin();
    site.run("CREATE FUNCTION copy_of(wanted int) RETURNS int LANGUAGE sql AS 'SELECT $1'");
    for condition in [
        "cat IN (20, 30, 40, 50)",
        "id = (SELECT 3001)",
        "cat = (SELECT copy_of(41))",
        "cat IN (SELECT id FROM cats)",
    ] {
        for action in ["DO NOTHING", "(id) DO UPDATE SET size = excluded.size + 1"] {
            let [plain, layout] = ["plain", "docs"].map(|table| {
                site.rows(&format!(
                    "BEGIN; INSERT INTO {table} (id, cat, size) SELECT id + 5, cat, size FROM {table} WHERE {condition}
                     ON CONFLICT {action}; SELECT id, cat, size FROM {table} ORDER BY id; ROLLBACK"
                ))
            });
            assert_eq!(layout, plain, "{condition} {action}");
        }
    }
}

/// Statements of so many terms. TABLE stands for the table.
fn long_statements(terms: usize) -> Vec<String> {
    let chain = |term: &str, separator: &str| vec![term; terms].join(separator);
    let nest = |before: &str, middle: &str| format!("{}{middle}{}", before.repeat(terms), ")".repeat(terms));
    vec![
        format!("SELECT (SELECT 1) + {}", chain("1", " + ")),
        format!("WITH one AS (SELECT 1) SELECT {} FROM one", chain("'a'", " || ")),
        format!("SELECT count(*) FROM TABLE WHERE id = 2000 + {}", chain("0", " + ")),
        format!("SELECT count(*) FROM TABLE WHERE id = (SELECT 2000) + {}", chain("0", " + ")),
        format!("SELECT sum({}) FROM TABLE WHERE cat = 20", chain("size", " + ")),
        format!("SELECT count(*) FROM TABLE WHERE cat = 20 AND ({})", chain("size = 10", " OR ")),
        format!("SELECT count(ctid) FROM TABLE WHERE id = 2000 AND 0 < {}", chain("size", " + ")),
        format!("SELECT {}", nest("(SELECT ", "id FROM TABLE WHERE id = 2000")),
        format!("SELECT id FROM {}", nest("(SELECT id FROM ", "TABLE WHERE id = 2000").replace(')', ") s")),
        format!("SELECT id FROM TABLE WHERE id = 2000 UNION {}", chain("SELECT 2000", " UNION ")),
        format!(
            "SELECT count(*) FROM (SELECT id FROM TABLE WHERE id = 2000 UNION ALL {}) s",
            chain("VALUES (1)", " UNION ALL ")
        ),
    ]
}

#[test]
fn long_statements_end_as_they_do_without_sbp() {
    let site = Site::with_twin();
    let without = Cluster::shared().bare_database("");
    without.run(TABLES);
    let mut outcomes = Vec::new();
    for terms in [1000, 2000, 5000, 10_000, 20_000] {
        for statement in long_statements(terms) {
            // The server itself takes minutes over a longer union that it has the stack for.
            if statement.contains("UNION ALL") && (2000..=10_000).contains(&terms) {
                continue;
            }
            let expected = outcome(&without, &statement.replace("TABLE", "docs"));
            for table in ["plain", "docs"] {
                let found = outcome(&site, &statement.replace("TABLE", table));
                assert_eq!(found, expected, "{terms} terms on {table}: {}", &statement[..70]);
            }
            outcomes.push(expected);
        }
    }
    assert!(outcomes.iter().any(Result::is_ok) && outcomes.contains(&Err(STATEMENT_TOO_COMPLEX.into())));
}

fn source_files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { source_files(&path) } else { vec![path] }).collect()
}

#[test]
fn only_the_boundary_defines_what_c_may_call_and_only_the_walker_walks() {
    let files = source_files(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../src"));
    let having = |words: &[&str]| {
        let has_any =
            |file: &&PathBuf| words.iter().any(|word| fs::read_to_string(file).unwrap().contains(word));
        files
            .iter()
            .filter(has_any)
            .map(|file| file.file_name().unwrap().to_str().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(having(&[r#"extern "C-unwind" fn "#, r#"extern "C" fn "#, "pg_guard"]), ["boundary.rs"]);
    assert_eq!(having(&["_tree_walker", "_tree_mutator"]), ["walk.rs"]);
}
