//! Layouts, checked against plain SQL. The tables belong to an ordinary role.

mod access;
mod applications;
mod backups;
mod carried_over;
mod checks;
mod convert;
mod held_up;
mod keys;
mod large;
mod lifecycle;
mod placing;
mod queries;
mod roles;
mod routing;
mod runs;
mod safety;
mod snapshots;
mod update;

use std::ops::Deref;

use sbp_tests::{Cluster, Db};

/// Root 1, branches 2 to 5, and under branch `b` the categories `10b` to `10b + 2`, each with ten
/// documents of size 10. So at capacity 400 a branch fills a bin. Category `c` has documents `100c…`.
const TABLES: &str = "
    CREATE TABLE cats (id int PRIMARY KEY, parent_id int REFERENCES cats);
    INSERT INTO cats VALUES (1, NULL), (2, 1), (3, 1), (4, 1), (5, 1);
    INSERT INTO cats SELECT 10 * b + n, b FROM generate_series(2, 5) b, generate_series(0, 2) n;
    CREATE TABLE docs (id int PRIMARY KEY, cat int REFERENCES cats, size int DEFAULT 10, body text);
    INSERT INTO docs SELECT 100 * id + n, id, 10, md5(n::text) FROM cats, generate_series(0, 9) n WHERE id > 9;";

const PER_BIN: &str = r#"{"keys": "per_bin"}"#;
const MAINTAIN: &str = "CALL sbp_maintain('docs')";

/// A database, as the role that owns its tables.
struct Site {
    owner: Db,
    role: String,
    admin: Db,
}

impl Deref for Site {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.owner
    }
}

impl Site {
    #[track_caller]
    fn with(setup: &str) -> Site {
        let admin = Cluster::shared().database();
        let role = admin.create_role();
        admin.run(&format!("GRANT CREATE ON SCHEMA public TO {role}"));
        let owner = admin.session(&role);
        owner.run(setup);
        Site { owner, role, admin }
    }

    /// [`TABLES`], with `docs` partitioned.
    fn converted() -> Site {
        Site::with(&format!("{TABLES} SELECT sbp_convert_table('docs')"))
    }

    /// [`Site::converted`], with the layout `docs`, which has not run.
    #[track_caller]
    fn planned(options: &str) -> Site {
        let site = Site::converted();
        site.run(&format!("SELECT {}", create(options)));
        site
    }

    /// [`Site::planned`], after a run: branch `b` is in bin `b - 1`.
    #[track_caller]
    fn placed() -> Site {
        let site = Site::planned("{}");
        site.run(MAINTAIN);
        site
    }

    /// Asserts that a guest gets the same rows, or none, straight from the partitions as from `docs`.
    #[track_caller]
    fn assert_no_way_around(&self, guest: &Db) {
        let through_table = guest.try_rows("SELECT id FROM docs").unwrap_or_default();
        for partition in
            self.rows("SELECT inhrelid::regclass FROM pg_inherits WHERE inhparent = 'docs'::regclass")
        {
            let direct = guest.try_rows(&format!("SELECT id FROM {partition}")).unwrap_or_default();
            assert!(direct.iter().all(|id| through_table.contains(id)), "{partition} shows {direct:?}");
        }
    }

    /// A new tablespace that the owner may use.
    fn tablespace(&self, suffix: &str) -> String {
        let name = format!("{}_{suffix}", self.name());
        let dir = Cluster::shared().make_dir(&name);
        self.admin.run(&format!("CREATE TABLESPACE {name} OWNER {} LOCATION '{}'", self.role, dir.display()));
        name
    }

    /// A session of a new role that has these privileges, such as `SELECT ON docs`.
    fn guest(&self, grants: &[&str]) -> Db {
        let role = self.admin.create_role();
        for grant in grants {
            self.admin.run(&format!("GRANT {grant} TO {role}"));
        }
        self.session(&role)
    }
}

/// The call that creates the layout `docs` on [`TABLES`].
fn create(options: &str) -> String {
    format!("sbp_create_layout('docs', 'cats', 'size', 400, leaf_table => 'docs', options => '{options}')")
}

/// Every document, without its bin.
#[track_caller]
fn contents(db: &Db) -> Vec<String> {
    db.rows("SELECT to_jsonb(d) - 'bin_id' FROM docs d ORDER BY id")
}

/// `bin:rows bin:rows …`
#[track_caller]
fn spread(db: &Db) -> String {
    db.rows("SELECT bin_id || ':' || count(*) FROM docs GROUP BY bin_id ORDER BY bin_id").join(" ")
}

#[track_caller]
fn status(db: &Db, columns: &str) -> String {
    db.text(&format!("SELECT {columns} FROM sbp_layout_status WHERE layout = 'docs'"))
}

/// Asserts that under every node the lookups of layout `docs` agree with the recursive query.
#[track_caller]
fn assert_routed(db: &Db) {
    assert_routed_in(db, "cats", "cat");
}

#[track_caller]
fn assert_routed_in(db: &Db, tree: &str, parent: &str) {
    let wrong = db.rows(&format!(
        "WITH RECURSIVE under (top, id) AS (
             SELECT id, id FROM {tree} UNION SELECT top, t.id FROM under u JOIN {tree} t ON t.parent_id = u.id),
         expected AS (SELECT top, d.id, d.bin_id FROM under u JOIN docs d ON d.{parent} = u.id),
         found AS (SELECT t.id, d.id, d.bin_id FROM {tree} t, sbp_subtree(NULL::docs, t.id) d),
         listed AS MATERIALIZED (SELECT id, sbp_bins_of('docs', id) AS bins FROM {tree})
         SELECT 'missed', * FROM (TABLE expected EXCEPT ALL TABLE found) rows
         UNION ALL SELECT 'extra', * FROM (TABLE found EXCEPT ALL TABLE expected) rows
         UNION ALL SELECT 'bin not listed', e.* FROM expected e JOIN listed l ON l.id = top
                   WHERE array_position(bins, bin_id::int) IS NULL"
    ));
    assert_eq!(wrong, [""; 0]);
}

#[track_caller]
fn assert_healthy(db: &Db) {
    assert_eq!(db.rows("SELECT * FROM sbp_check('docs')"), [""; 0]);
}

impl Site {
    /// [`TABLES`] with these changes, converted, and after a run: branch `b` is in bin `b - 1`.
    #[track_caller]
    fn placed_after(changes: &str) -> Site {
        let site = Site::with(&format!(
            "{TABLES} {changes}; SELECT sbp_convert_table('docs'); SELECT {}",
            create("{}")
        ));
        site.run(MAINTAIN);
        site
    }

    /// A session of the owner's that has not loaded the library.
    fn fresh(&self) -> Db {
        self.session(&self.role)
    }
}

/// Asserts, without sbp, that the directory has these columns of each row, and nothing else.
#[track_caller]
fn assert_in_step(db: &Db, columns: &str) {
    let [rows, entries] = ["docs", "_sbp_docs_keys"]
        .map(|table| db.rows(&format!("SELECT ({columns}, bin_id)::text FROM {table} ORDER BY 1")));
    assert_eq!(entries, rows);
}
