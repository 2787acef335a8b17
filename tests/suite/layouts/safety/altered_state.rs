//! No change to a table that sbp keeps can crash the server.

use sbp_tests::Cluster;
use sbp_tests::sqlstate::*;

use super::*;

/// Ways to alter each column of a table, and the table itself.
fn alterations(site: &Site, table: &str) -> Vec<String> {
    let mut all = vec![
        format!("ALTER TABLE {table} ADD extra text NOT NULL DEFAULT 'x'"),
        format!(
            "ALTER TABLE {table} DROP CONSTRAINT {}",
            site.text(&format!(
                "SELECT conname FROM pg_constraint WHERE conrelid = '{table}'::regclass AND contype = 'p'"
            ))
        ),
        format!("DROP TABLE {table}"),
    ];
    let columns =
        format!("SELECT attname FROM pg_attribute WHERE attrelid = '{table}'::regclass AND attnum > 0");
    for column in site.rows(&columns) {
        let retype = |of: &str, value: &str| {
            format!("ALTER TABLE {table} ALTER {column} DROP DEFAULT, ALTER {column} TYPE {of} USING {value}")
        };
        all.extend([
            retype("numeric", "random()"),
            retype("int8", "(random() * 1e18)::int8"),
            retype("jsonb", "to_jsonb(random())"),
            format!("ALTER TABLE {table} DROP {column}"),
        ]);
    }
    all
}

/// Each calls `change(n)` between its rows. That gives `n`, and on its second call alters the table.
const STATEMENTS: [&str; 5] = [
    "INSERT INTO docs (id, cat, body, bin_id) SELECT change(n), 20 + n, n, 4 FROM generate_series(0, 2) n",
    "INSERT INTO docs (id, body) SELECT change(n), n FROM generate_series(1999, 2001) n ON CONFLICT DO NOTHING",
    "UPDATE docs SET bin_id = change(2), id = -id WHERE id IN (2000, 2001, 2002)",
    "SELECT count(*) FROM generate_series(2000, 2003) n, LATERAL (SELECT FROM docs WHERE id = n OFFSET 0) d WHERE change(n) > 0",
    "SELECT sbp_bins_of('docs', change(n)), sbp_bin_for('docs', n) FROM generate_series(2, 4) n",
];

#[test]
fn a_table_of_sbps_may_be_altered_in_any_way_during_or_before_any_statement() {
    let site = Site::with_twin();
    site.run(
        "UPDATE docs SET body = id; ALTER TABLE docs ADD UNIQUE (body); CREATE SEQUENCE calls;
         CREATE FUNCTION change(n int) RETURNS int LANGUAGE plpgsql AS $$BEGIN
             IF nextval('calls') = 2 THEN EXECUTE current_setting('test.change'); END IF;
             RETURN n;
         END$$",
    );
    let mut outcomes = Vec::new();
    for table in ["_sbp_docs_keys", "_sbp_docs_routes", "_sbp_docs_bins", "_sbp_docs_runs"] {
        for change in alterations(&site, table) {
            let mut attempt = |statement: &str| {
                site.run(&format!(
                    "BEGIN; SELECT setval('calls', 1, false); SET LOCAL test.change = $c${change}$c$"
                ));
                outcomes.push(outcome(&site, statement));
                site.run("ROLLBACK");
            };
            for statement in STATEMENTS {
                attempt(statement);
                attempt(&format!("SELECT change(1), change(2); {statement}"));
            }
            attempt(
                "SELECT change(1), change(2); TABLE sbp_layout_status; TABLE sbp_bin_status; SELECT sbp_check('docs')",
            );
        }
    }
    assert!(outcomes.contains(&Err(OBJECT_IN_USE.into())) && outcomes.iter().any(Result::is_ok));
    site.run(MAINTAIN);
    assert_healthy(&site);
}

#[test]
fn a_column_or_an_index_that_a_function_changes_during_an_upsert_is_an_error() {
    for (change, error) in [
        (
            "ALTER TABLE _sbp_docs_keys ALTER body TYPE int8 USING 2147483644",
            OBJECT_NOT_IN_PREREQUISITE_STATE,
        ),
        ("ALTER TABLE _sbp_docs_keys DROP body, ADD body int8 DEFAULT 2147483644", OBJECT_IN_USE),
        ("CREATE INDEX ON _sbp_docs_keys (bin_id)", OBJECT_IN_USE),
    ] {
        let site = Site::placed();
        site.run(&format!(
            "ALTER TABLE _sbp_docs_keys ADD body text;
             CREATE FUNCTION change() RETURNS int LANGUAGE plpgsql AS 'BEGIN {change}; RETURN 2000; END'"
        ));
        site.error("INSERT INTO docs SELECT change() ON CONFLICT DO NOTHING").is(error);
    }
}

#[test]
fn sbp_stores_no_null_where_none_may_be() {
    let site = Site::placed();
    site.run("ALTER TABLE _sbp_docs_keys ADD body text NOT NULL DEFAULT ''");
    site.error("INSERT INTO docs VALUES (1)").is(OBJECT_NOT_IN_PREREQUISITE_STATE).hints("DROP NOT NULL");
}

#[test]
fn a_drop_that_is_rolled_back_is_forgotten() {
    for (begin, end) in [("BEGIN", "ROLLBACK"), ("BEGIN; SAVEPOINT s", "ROLLBACK TO s")] {
        let site = Site::placed();
        let db = site.session(&site.role);
        db.run(&format!(
            "{begin}; DROP TABLE _sbp_docs_bins, _sbp_docs_keys; TABLE sbp_layout_status; {end}"
        ));
        db.run("INSERT INTO docs (id, cat, bin_id) VALUES (1, 20, 4); COMMIT");
        assert_healthy(&site);
    }
}

const FORMER_KEY: &str = "
    CREATE TABLE docs (slug text PRIMARY KEY, id int NOT NULL UNIQUE, title text UNIQUE);
    SELECT sbp_convert_table('docs');
    ALTER TABLE docs ADD UNIQUE (slug); ALTER TABLE docs DROP CONSTRAINT docs_pkey; ALTER TABLE docs ALTER slug DROP NOT NULL";

#[test]
fn a_former_primary_key_may_hold_nulls() {
    let site = Site::with(FORMER_KEY);
    site.run(
        "INSERT INTO docs VALUES (NULL, 2147483644, 'x'); CREATE TABLE links AS SELECT 'x'::text AS title;
         SET jit = on; SET jit_above_cost = 0; ALTER TABLE links ADD FOREIGN KEY (title) REFERENCES docs (title)",
    );
    let (cluster, file) = (Cluster::shared(), format!("{}.sql", site.name()));
    let copy = cluster.bare_database("");
    cluster.check(cluster.command("pg_dump").args(["-f", &file, site.name()]));
    cluster.check(cluster.command("psql").args(["-Xq", "-v", "ON_ERROR_STOP=1", "-f", &file, copy.name()]));
    assert_eq!(copy.text("SELECT slug, title FROM docs"), "NULL|x");
}

#[test]
fn a_directory_that_kept_the_not_null_is_mended_by_the_update_or_by_a_conversion() {
    for mend in ["ALTER EXTENSION sbp UPDATE", "SELECT sbp_convert_table('docs')"] {
        let db = Cluster::shared().bare_database("");
        db.run(&format!(
            "CREATE EXTENSION sbp VERSION '0.2.0'; {FORMER_KEY}; ALTER TABLE _sbp_docs_keys ALTER slug SET NOT NULL"
        ));
        db.error("INSERT INTO docs VALUES (NULL, 1)").is(OBJECT_NOT_IN_PREREQUISITE_STATE);
        db.run(mend);
        db.run("INSERT INTO docs VALUES (NULL, 1)");
    }
}
