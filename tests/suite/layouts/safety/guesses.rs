//! sbp takes no column for what it is not.

use sbp_tests::sqlstate::*;

use super::*;

const PROJECTS: &str = "
    CREATE TABLE projects (id int PRIMARY KEY, parent_id int); INSERT INTO projects VALUES (1, NULL), (2, 1), (3, 1);
    CREATE TABLE issues (id int PRIMARY KEY, project_id int NOT NULL, parent_id int, UNIQUE (project_id, id));
    INSERT INTO issues SELECT n, 2 + n % 2, CASE n WHEN 10 THEN 2 END FROM generate_series(1, 100) n;";

#[test]
fn a_column_that_references_another_table_is_not_taken_for_the_parent() {
    for key in ["(parent_id) REFERENCES issues", "(project_id, parent_id) REFERENCES issues (project_id, id)"]
    {
        let site = Site::with(&format!("{PROJECTS} ALTER TABLE issues ADD FOREIGN KEY {key}"));
        site.refuses("sbp_partition('projects', NULL, 60, leaf_table => 'issues')", UNDEFINED_COLUMN)
            .names("references issues");
        site.run("SELECT sbp_convert_table('issues')");
        let create = |options: &str| {
            format!("sbp_create_layout('issues', 'projects', NULL, 60, 'auto', 'issues', '{options}')")
        };
        site.refuses(&create("{}"), UNDEFINED_COLUMN).names("references issues").hints("leaf_parent_col");
        site.run(&format!("SELECT {}", create(r#"{"leaf_parent_col": "project_id"}"#)));
        site.run("CALL sbp_maintain('issues')");
        assert_eq!(site.text("SELECT count(*), max(project_id) FROM sbp_subtree(NULL::issues, 2)"), "50|2");
    }
}

#[test]
fn nor_for_that_of_a_node() {
    let site = Site::with(&format!(
        "{PROJECTS} CREATE TABLE pages (id int PRIMARY KEY, parent_id int REFERENCES projects); INSERT INTO pages VALUES (1, NULL), (2, 1)"
    ));
    site.refuses("sbp_partition('pages', NULL, 1)", UNDEFINED_COLUMN).hints("parent_col");
    site.run("CREATE VIEW all_pages AS TABLE pages");
    site.refuses("sbp_partition('all_pages', NULL, 1)", UNDEFINED_COLUMN).names("references projects");
    site.run("ALTER TABLE pages ADD parent int; UPDATE pages SET parent = 2 WHERE id = 1");
    assert_eq!(site.bins("sbp_partition('pages', NULL, 1)"), "1:1");
}

#[test]
fn one_that_references_the_table_behind_a_view_is() {
    let site = Site::with(&format!(
        "{PROJECTS} CREATE VIEW inner_view AS TABLE projects; CREATE VIEW tree AS TABLE inner_view;
         CREATE TABLE files (id int PRIMARY KEY, parent_id int REFERENCES projects); INSERT INTO files VALUES (7, 2), (8, 3)"
    ));
    assert_eq!(site.bins("sbp_partition('tree', NULL, 1, leaf_table => 'files')"), "7:1 8:2");
}

#[test]
fn so_is_one_that_references_the_table_whose_key_the_tree_shares() {
    let site = Site::with(&format!(
        "{PROJECTS} CREATE TABLE special (id int PRIMARY KEY REFERENCES projects, parent_id int REFERENCES projects);
         INSERT INTO special TABLE projects"
    ));
    assert_eq!(site.bins("sbp_partition('special', NULL, 1)"), "2:1 3:2");
}

#[test]
fn taking_over_a_filled_bin_column_is_said_first_and_warned_of() {
    for (value, is_said) in [("100 + id % 9", true), ("NULL", false), ("-1", false)] {
        let site = Site::with(&format!(
            "{TABLES} ALTER TABLE docs ADD bin_id int; UPDATE docs SET bin_id = {value}"
        ));
        let first = site.text("SELECT problem FROM sbp_check_table('docs') LIMIT 1");
        assert_eq!(first.contains("takes over column \"bin_id\""), is_said, "{first}");
        site.run("SET client_min_messages = warning");
        let warnings = site.notices("BEGIN; SELECT sbp_convert_table('docs'); ROLLBACK").concat();
        assert_eq!(warnings.contains("will overwrite"), is_said, "{warnings}");
        assert_eq!(site.notices("SELECT sbp_convert_table('docs', 'shard')"), [""; 0]);
    }
}

#[test]
fn the_bins_that_a_layout_gave_a_plain_table_are_no_cause_for_a_warning() {
    let site = Site::with(&format!("{TABLES} ALTER TABLE docs ADD bin_id int; SELECT {}", create("{}")));
    site.run(MAINTAIN);
    assert_eq!(site.notices("SET client_min_messages = warning; SELECT sbp_convert_table('docs')"), [""; 0]);
}
