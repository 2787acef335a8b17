//! Views and their kin go on reading the whole table, and `sbp_check_table` says what will not.

use sbp_tests::sqlstate::*;

use super::*;

#[test]
fn views_functions_rules_and_policies_follow_the_table() {
    let site = Site::with(TABLES);
    let other = site.guest(&["CREATE ON SCHEMA public", "SELECT ON docs"]);
    other.run("CREATE VIEW theirs AS SELECT count(*) FROM docs; GRANT SELECT ON theirs TO PUBLIC");
    site.run(
        "ALTER TABLE docs DROP size, ADD size int DEFAULT 10, ADD home regclass DEFAULT 'docs';
         CREATE VIEW small WITH (security_barrier) AS SELECT * FROM docs WHERE size < 50 WITH CHECK OPTION;
         CREATE VIEW whole AS SELECT count(d.*) FROM cats c JOIN docs d ON cat = c.id WHERE to_jsonb(d) ? 'id' \
         AND 'docs'::regclass::text = 'docs';
         CREATE MATERIALIZED VIEW stored AS SELECT count(*) FROM small JOIN docs USING (id);
         CREATE FUNCTION how_many() RETURNS bigint RETURN (SELECT cardinality(array_agg(d)) FROM docs d);
         CREATE TABLE tags (doc int); INSERT INTO tags SELECT id FROM docs;
         CREATE RULE along AS ON DELETE TO tags DO ALSO DELETE FROM docs WHERE id = OLD.doc;
         ALTER TABLE tags ENABLE ROW LEVEL SECURITY; CREATE POLICY known ON tags USING (doc IN (SELECT id FROM docs));
         GRANT SELECT ON tags TO PUBLIC; SELECT sbp_convert_table('docs')",
    );
    site.run(&format!("SELECT {}", create("{}")));
    site.run(MAINTAIN);
    site.run(
        "DELETE FROM tags WHERE doc = 2000; UPDATE small SET size = 11 \
        WHERE id = 3000; REFRESH MATERIALIZED VIEW stored",
    );
    for query in
        ["TABLE theirs", "TABLE whole", "TABLE stored", "SELECT how_many()", "SELECT count(*) FROM small"]
    {
        assert_eq!(site.int(query), 119, "{query}");
    }
    assert_eq!(other.int("SELECT count(*) FROM tags"), 119);
    site.error("INSERT INTO small (id, size) VALUES (1, 50)").is("44000");
    assert_eq!(
        site.text(
            "INSERT INTO small (id) VALUES (3000) ON CONFLICT (id) DO UPDATE SET size = 12 RETURNING cat"
        ),
        "30"
    );
    assert_eq!(site.text("INSERT INTO docs (id) VALUES (1) RETURNING home"), "docs");
    site.run("DROP TABLE docs_inbox");
    site.error("DROP TABLE docs").is(DEPENDENT_OBJECTS_STILL_EXIST).names("view whole");
}

#[test]
fn what_cannot_follow_is_named_first_and_the_hint_works() {
    let site = Site::with(&format!(
        "{TABLES} CREATE VIEW grouped AS SELECT id, size, count(*) FROM docs GROUP BY id; \
         CREATE VIEW alone AS TABLE ONLY docs;
         CREATE FUNCTION of_doc(docs) RETURNS int RETURN $1.size; CREATE VIEW nested AS SELECT d FROM docs d"
    ));
    let obstacles = || site.rows("SELECT problem FROM sbp_check_table('docs') WHERE kind = 'obstacle'");
    let mut failure =
        site.refuses("sbp_convert_table('docs')", DEPENDENT_OBJECTS_STILL_EXIST).hints("GROUP BY");
    assert_eq!((obstacles().len(), &*obstacles()[0]), (4, "view grouped is grouped by its primary key"));
    for name in ["grouped", "alone", "of_doc", "nested"] {
        failure = failure.names(name);
    }
    site.run(
        "CREATE OR REPLACE VIEW grouped AS SELECT id, size, count(*) FROM docs \
        GROUP BY id, size; DROP VIEW alone, nested; DROP FUNCTION of_doc",
    );
    assert_eq!(obstacles(), [""; 0]);
    site.run("SELECT sbp_convert_table('docs')");
    assert_eq!(site.int("SELECT count(*) FROM grouped"), 120);
}

#[test]
fn the_check_changes_nothing_and_says_what_an_application_will_notice() {
    let site = Site::with(&format!("{TABLES} CREATE TABLE notes (doc int REFERENCES docs)"));
    let found = site.rows("BEGIN READ ONLY; SELECT * FROM sbp_check_table('docs'); COMMIT").join("\n");
    for part in
        ["application|it gains column \"bin_id\"", "GROUP BY", "notes_doc_fkey", "pg_dump -t", "loading|"]
    {
        assert!(found.contains(part), "{part}: {found}");
    }
    assert_eq!(site.rows("CREATE VIEW v AS SELECT; SELECT kind FROM sbp_check_table('v')"), ["obstacle"]);
    site.guest(&["ALL ON docs"]).refuses("sbp_check_table('docs')", INSUFFICIENT_PRIVILEGE);
}

#[test]
fn a_conversion_warns_if_no_layout_could_follow() {
    for (change, cause) in [
        ("ALTER TABLE docs DROP id, ADD PRIMARY KEY (cat, body)", "no single column"),
        ("ALTER TABLE docs ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY", "row security"),
        ("REVOKE CREATE ON SCHEMA public FROM OWNER", "may not create"),
    ] {
        let site = Site::with(TABLES);
        site.admin.run(&change.replace("OWNER", &site.role));
        assert!(
            site.text("SELECT problem FROM sbp_check_table('docs') WHERE kind = 'layout'").contains(cause)
        );
        assert!(site.admin.notices("SELECT sbp_convert_table('docs')").concat().contains(cause), "{change}");
    }
}
