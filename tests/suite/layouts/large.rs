//! Tables that are large enough to be planned from sums, and trees of paths.

use sbp_tests::sqlstate::*;

use super::*;

/// What a rebalance that knows every row moves to get down to a capacity of 17000.
const BY_ROWS: &str = r#"SELECT coalesce(sum(weight), 0)
                         FROM sbp_rebalance_as(NULL::text, 'cats', 'size', 17000, 'auto', 'docs', '{"fill": 0.85}')"#;

/// Under 40 categories, of which the first has a quarter. `key` makes a key of `n`.
fn documents(key: &str, numbers: &str) -> String {
    format!(
        "INSERT INTO docs SELECT {key}, CASE WHEN n % 4 = 0 THEN 10 ELSE 10 + abs(hashint4(n)) % 40 END, 1 + \
         abs(hashint4(n + 1)) % 9
         FROM generate_series({numbers}) n"
    )
}

#[test]
fn runs_keep_capacities_and_routes_and_report_what_plain_sql_finds() {
    for (of_type, key) in [("int", "n"), ("text", "CASE n % 2 WHEN 0 THEN 'a' ELSE 'B' END || md5(n::text)")]
    {
        let site = Site::with(&format!(
            "CREATE TABLE cats (id int PRIMARY KEY, parent_id int REFERENCES cats);
             INSERT INTO cats SELECT n, CASE WHEN n > 9 THEN 2 + n % 8 WHEN n > 1 THEN 1 END \
             FROM generate_series(1, 49) n;
             UPDATE cats SET parent_id = 10 WHERE id = 11;
             CREATE TABLE docs (id {of_type} PRIMARY KEY, cat int REFERENCES cats, size int); {};
             SELECT sbp_convert_table('docs'); \
             SELECT sbp_create_layout('docs', 'cats', 'size', 20000, leaf_table => 'docs')",
            documents(key, "1, 24000")
        ));
        let arrivals = documents(key, "24001, 28000");
        for change in [
            "",
            &arrivals,
            "SELECT sbp_alter_layout('docs', 17000)",
            "SELECT sbp_set_bin('docs', 1, draining => true)",
        ] {
            site.run(&format!(
                "{change}; CREATE TEMP TABLE plan AS SELECT * FROM sbp_plan('docs'); \
                CREATE TEMP TABLE was AS TABLE docs"
            ));
            let forced = site.int(BY_ROWS);
            site.run(MAINTAIN);
            let made =
                "SELECT id::text, was.bin_id, d.bin_id, d.size::numeric FROM was JOIN docs d USING (id)
                        WHERE was.bin_id <> d.bin_id";
            assert_eq!(
                site.int(&format!(
                    "SELECT count(*) FROM (({made} EXCEPT TABLE plan) UNION ALL (TABLE plan EXCEPT {made})) d"
                )),
                0
            );
            if change.contains("17000") {
                assert!(site.int("SELECT sum(weight) FROM plan") <= forced + forced / 10, "{forced}");
            }
            assert_eq!(
                site.rows(
                    "SELECT bin_id, weight FROM sbp_bin_status WHERE weight BETWEEN 1 AND capacity \
                    AND NOT draining ORDER BY 1"
                ),
                site.rows("SELECT bin_id, sum(size) FROM docs GROUP BY 1 ORDER BY 1"),
            );
            let leaves = "SELECT id, parent_id, NULL FROM cats UNION ALL \
                SELECT -row_number() OVER (), cat, bin_id FROM docs GROUP BY 2, 3";
            assert_eq!(
                status(&site, "dispersal, lower_bound <= dispersal"),
                format!("{}|t", site.recursive_dispersal(leaves))
            );
            assert_eq!(site.rows("SELECT * FROM sbp_plan('docs'); DROP TABLE plan, was"), [""; 0]);
            assert_healthy(&site);
        }
    }
}

#[test]
fn rows_arrive_with_their_category() {
    let site = Site::with(&format!(
        "{TABLES} TRUNCATE docs;
         INSERT INTO docs SELECT n, 20 + n % 4 * 10 + n % 3, 1, repeat('x', 160) FROM generate_series(1, 12 * 179) n;
         SELECT sbp_convert_table('docs'); \
         SELECT sbp_create_layout('docs', 'cats', NULL, 1500, 'auto', 'docs', '{{\"batch_size\": 100}}')"
    ));
    site.run(MAINTAIN);
    let pages = "SELECT count(DISTINCT (tableoid, (ctid::text::point)[0])) FROM docs GROUP BY cat \
        ORDER BY 1 DESC LIMIT 1";
    assert!(site.int(pages) <= 6);
}

/// The categories of [`TABLES`] as paths, less the branches, which are then only prefixes.
const FOLDERS: &str = "
    CREATE TABLE folders (id int PRIMARY KEY, path text UNIQUE);
    INSERT INTO folders SELECT id, CASE id WHEN 1 THEN 'all' ELSE format('all/%s/%s', parent_id, id) END
    FROM cats WHERE id NOT BETWEEN 2 AND 5;
    INSERT INTO folders VALUES (6, 'all/2/empty'); ALTER TABLE docs ADD path text;
    UPDATE docs SET path = f.path FROM folders f WHERE f.id = cat; SELECT sbp_convert_table('docs');";

#[test]
fn a_tree_of_paths() {
    for (columns, [root, leaf, empty]) in [
        (r#""leaf_parent_col": "cat""#, ["1", "30", "6"]),
        (r#""id_col": "path", "leaf_parent_col": "path""#, ["'all/'", "'all/3/30'", "'all/2/empty'"]),
    ] {
        let site = Site::with(&format!(
            r#"{TABLES} {FOLDERS}
               SELECT sbp_create_layout('docs', 'folders', 'size', 400, 'auto', 'docs',
               '{{"path_col": "path", {columns}}}')"#
        ));
        site.run(MAINTAIN);
        assert_eq!(spread(&site), "1:30 2:30 3:30 4:30");
        let count = |node| site.int(&format!("SELECT count(*) FROM sbp_subtree(NULL::docs, {node})"));
        assert_eq!([root, leaf, empty].map(count), [120, 10, 0]);
        assert_eq!(
            site.text(&format!("SELECT sbp_bins_of('docs', {leaf}), sbp_bin_for('docs', {empty})")),
            "{-1,2}|1"
        );
        if root != "1" {
            assert_eq!(count("'all/3'"), 30);
        }
        assert_healthy(&site);
    }
}

#[test]
fn a_tree_of_paths_needs_its_option_and_a_leaf_table() {
    let site = Site::with(&format!("{TABLES} {FOLDERS}"));
    site.refuses("sbp_create_layout('x', 'folders', 'size', 400, 'auto', 'docs')", UNDEFINED_COLUMN)
        .hints("call sbp_create_layout(");
    site.refuses(
        r#"sbp_create_layout('x', 'docs', 'size', 400, options => '{"path_col": "path"}')"#,
        FEATURE_NOT_SUPPORTED,
    );
}
