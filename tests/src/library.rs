//! Categories and documents for a layout named `docs`, and what must hold of it wherever its bins are.

use std::ops::Range;

use fastrand::Rng;

use crate::Db;

pub struct Library;

impl Library {
    /// A root, and three levels below it with four children to a node.
    pub const CATEGORIES: i64 = 85;
    /// The categories that have no children.
    pub const LOWEST: Range<i64> = 22..Library::CATEGORIES + 1;
    pub const SIZES: Range<i64> = 1..20;

    /// Creates `categories (id, parent_id)` and `documents (id, category_id, size, version, bin_id)`,
    /// converted and with every row in the inbox. The layout is the caller's to create.
    pub fn load(db: &Db, documents: i64) {
        let (categories, Range { start, end }) = (Library::CATEGORIES, Library::SIZES);
        db.run(&format!(
            "CREATE TABLE categories (id int PRIMARY KEY, parent_id int REFERENCES categories);
             INSERT INTO categories SELECT n, nullif((n + 2) / 4, 0) FROM generate_series(1, {categories}) n;
             CREATE TABLE documents (id bigint PRIMARY KEY, category_id int NOT NULL REFERENCES categories,
                                     size int NOT NULL, version int NOT NULL DEFAULT 0);
             CREATE INDEX ON documents (category_id);
             INSERT INTO documents
             SELECT n, 1 + n % {categories}, {start} + n * 7 % ({end} - {start})
             FROM generate_series(1, {documents}) n;
             SELECT sbp_convert_table('documents');
             ANALYZE categories, documents"
        ));
    }

    pub fn any_category(rng: &mut Rng) -> i64 {
        rng.i64(1..=Library::CATEGORIES)
    }

    /// The plain recursive query for the documents under a category.
    pub fn recursive_query(category: i64) -> String {
        format!(
            "WITH RECURSIVE under (id) AS (
                 SELECT {category} UNION ALL SELECT c.id FROM categories c JOIN under ON c.parent_id = under.id)
             SELECT d.* FROM documents d JOIN under ON d.category_id = under.id"
        )
    }

    /// Asserts, in one statement and so under one snapshot, that `sbp_subtree` equals the recursive query.
    pub fn compare_subtree(db: &Db, category: i64) -> Result<(), postgres::Error> {
        let differences = db.try_rows(&format!(
            "WITH routed AS (SELECT * FROM sbp_subtree(NULL::documents, {category})), plain AS ({})
             SELECT 'missed', * FROM (TABLE plain EXCEPT ALL TABLE routed) missed
             UNION ALL SELECT 'extra', * FROM (TABLE routed EXCEPT ALL TABLE plain) extra",
            Library::recursive_query(category)
        ))?;
        assert_eq!(differences, [""; 0], "sbp_subtree of category {category}");
        Ok(())
    }

    /// Asserts that the last run left nothing to do, and nothing wrong.
    #[track_caller]
    pub fn assert_settled(db: &Db) {
        let status = db.text("SELECT state, message, last_error FROM sbp_layout_status");
        assert!(status.starts_with("done|"), "{status}");
        assert_eq!(db.rows("SELECT * FROM sbp_check('docs')"), [""; 0]);
        assert_eq!(db.rows("SELECT * FROM sbp_plan('docs')"), [""; 0]);
        assert_eq!(db.int("SELECT count(*) FROM documents WHERE bin_id < 0"), 0);
        let waiting = "SELECT * FROM sbp_bin_status
                       WHERE partition IS NOT NULL \
                       AND (draining OR coalesce(next_tablespace, next_server) IS NOT NULL)";
        assert_eq!(db.rows(waiting), [""; 0]);
    }
}
