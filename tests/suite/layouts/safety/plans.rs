//! Plans and caches tell a role nothing of the rows that it may not see.

use super::*;

/// The plan for a key or a parent, without that value.
fn plan(db: &Db, explain: &str, query: &str, value: i32) -> String {
    let lines = db.rows(&format!("EXPLAIN ({explain}) {query} = {value}"));
    // A plain table tells this too.
    let lines: Vec<_> = lines
        .into_iter()
        .filter(|line| !line.contains("Rows Removed") && !line.contains("Buffers"))
        .collect();
    lines.join("\n").replace(&value.to_string(), "?")
}

#[test]
fn a_hidden_row_has_the_plan_of_one_that_is_not_there() {
    for (setup, grant, relation) in [
        (
            "ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY none ON docs USING (size < 0)",
            "ALL ON docs",
            "docs",
        ),
        ("CREATE VIEW few WITH (security_barrier) AS SELECT * FROM docs WHERE size < 0", "ALL ON few", "few"),
    ] {
        let site = Site::with_twin();
        site.run(setup);
        let reader = site.guest(&[grant]);
        for explain in ["COSTS OFF", "ANALYZE, COSTS OFF, TIMING OFF, SUMMARY OFF"] {
            for (start, column, hidden, missing) in [
                ("SELECT * FROM", "id", 2000, 7000),
                ("SELECT * FROM", "cat", 31, 77),
                ("DELETE FROM", "id", 2000, 7000),
            ] {
                let query = format!("{start} {relation} WHERE {column}");
                assert_eq!(plan(&reader, explain, &query, hidden), plan(&reader, explain, &query, missing));
            }
        }
    }
}

#[test]
fn a_role_that_may_not_read_a_key_gets_no_plan_that_depends_on_it() {
    let site = Site::with_twin();
    site.run("CREATE VIEW all_docs AS TABLE docs");
    for (grants, relation) in [(&[][..], "docs"), (&["SELECT (size) ON docs"], "docs"), (&[], "all_docs")] {
        let stranger = site.guest(grants);
        let [present, missing] = [2000, 7000].map(|key| {
            // A statement is planned before its privileges are checked.
            let printed = stranger.notices(&format!(
                "DO $$BEGIN
                     SET LOCAL debug_print_plan = on; SET LOCAL client_min_messages = log;
                     PERFORM FROM {relation} WHERE id = {key} FOR UPDATE;
                 EXCEPTION WHEN insufficient_privilege THEN END$$"
            ));
            printed.concat().matches("{RANGETBLENTRY").count()
        });
        // Later minor releases check a view before they plan.
        assert!(
            present == missing && (present > 5 || relation != "docs"),
            "{relation}: {present}, {missing}"
        );
    }
}

#[test]
fn those_who_may_see_the_rows_still_read_only_their_bins() {
    let site = Site::with_twin();
    site.run("CREATE VIEW all_docs AS TABLE docs; CREATE POLICY even ON docs USING (id % 2 = 0)");
    for (grant, relation) in [("SELECT ON all_docs", "all_docs"), ("SELECT (id, size) ON docs", "docs")] {
        let reader = site.guest(&[grant]);
        let query = format!("SELECT size FROM {relation} WHERE id = 2000");
        assert_eq!(reader.partitions_scanned("docs", &query), ["docs_bin_1"]);
    }
    site.run("ALTER TABLE docs ENABLE ROW LEVEL SECURITY");
    let reader = site.guest(&["SELECT ON docs"]);
    assert_eq!(reader.partitions_scanned("docs", "SELECT size FROM docs WHERE id = 2000"), ["docs_bin_1"]);
}

#[test]
fn a_lookup_follows_the_setting_that_a_policy_or_a_view_reads() {
    let visible = "id IN (1, current_setting('app.tenant')::int) OR id > 9";
    for (setup, tree) in [
        (
            format!(
                "ALTER TABLE cats ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON cats USING ({visible})"
            ),
            "cats",
        ),
        (
            format!(
                "CREATE VIEW tree AS SELECT * FROM cats WHERE current_user = \
                 (SELECT tableowner FROM pg_tables WHERE tablename = 'cats') OR {visible}"
            ),
            "tree",
        ),
    ] {
        let site = Site::converted();
        site.run(&format!(
            r#"SET app.tenant = 0; {setup};
               SELECT sbp_create_layout('docs', '{tree}', 'size', 400, 'auto', 'docs', '{{"leaf_parent_col": "cat"}}');
               CREATE FUNCTION my_bins() RETURNS int[] LANGUAGE plpgsql STABLE AS $$BEGIN RETURN sbp_bins_of('docs', 1); END$$;
               CREATE FUNCTION my_bin() RETURNS int LANGUAGE plpgsql STABLE AS $$BEGIN RETURN sbp_bin_for('docs', 1); END$$"#
        ));
        site.run(MAINTAIN);
        let app = site.guest(&[&format!("SELECT ON docs, {tree}")]);
        app.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
        for (tenant, bin) in [(4, 3), (5, 4)] {
            app.run(&format!("SET LOCAL app.tenant = {tenant}"));
            assert_eq!(app.text("SELECT my_bins(), my_bin()"), format!("{{-1,{bin}}}|{bin}"), "{tree}");
        }
    }
}

#[test]
fn the_estimate_for_a_call_plans_no_view_that_the_caller_may_not_read() {
    let site = Site::with(&format!(
        "{TABLES} CREATE FUNCTION secret() RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$BEGIN RAISE NOTICE 'secret'; RETURN 0; END$$;
         CREATE VIEW hidden AS SELECT * FROM cats WHERE id > secret()"
    ));
    assert_eq!(site.guest(&[]).notices("EXPLAIN SELECT * FROM sbp_partition('hidden', NULL, 10)"), [""; 0]);
}

#[test]
fn the_rows_that_a_filter_removed_do_not_tell_whether_a_category_has_hidden_ones() {
    let site = Site::with_twin();
    site.run("ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY none ON docs USING (size < 0)");
    let reader = site.guest(&["SELECT ON docs"]);
    reader.run("SET enable_indexscan = off; SET enable_bitmapscan = off");
    let [hidden, missing] = [31, 77].map(|cat| {
        let lines = reader.rows(&format!("EXPLAIN ANALYZE SELECT * FROM docs WHERE cat = {cat}"));
        Vec::from_iter(lines.into_iter().filter(|line| line.contains("Rows Removed")))
    });
    assert!(!hidden.is_empty());
    assert_eq!(hidden, missing);
}
