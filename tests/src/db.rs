//! One connection, with results as text.

use std::cell::RefCell;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};

use postgres::{Client, Config, NoTls, SimpleQueryMessage};

use crate::cluster::unique_name;
use crate::{Cluster, Failure};

pub struct Db {
    client: RefCell<Client>,
    notices: Receiver<String>,
    host: PathBuf,
    name: String,
}

impl Db {
    /// A new database on the shared cluster, with the extension, in which `setup` has run.
    #[track_caller]
    pub fn with(setup: &str) -> Db {
        let db = Cluster::shared().database();
        db.run(setup);
        db
    }

    pub(crate) fn connect(host: &Path, name: &str, user: &str) -> Db {
        let (sender, notices) = mpsc::channel();
        let client = Config::new()
            .host_path(host)
            .dbname(name)
            .user(user)
            .notice_callback(move |notice| {
                let _ = sender.send(format!("{}\n{}", notice.message(), notice.detail().unwrap_or_default()));
            })
            .connect(NoTls)
            .unwrap_or_else(|error| panic!("cannot connect to {name} as {user}: {error:?}"));
        Db { client: RefCell::new(client), notices, host: host.to_owned(), name: name.to_owned() }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Another connection to this database.
    pub fn session(&self, user: &str) -> Db {
        Db::connect(&self.host, &self.name, user)
    }

    /// Has the sessions that connect from now on load the library.
    pub fn preload(&self) {
        self.run(&format!("ALTER DATABASE {} SET session_preload_libraries = 'sbp'", self.name));
    }

    /// Waits until so many sessions of this database wait for a lock.
    #[track_caller]
    pub fn await_waiters(&self, count: i64) {
        let waiters = "SELECT count(DISTINCT pid) FROM pg_locks JOIN pg_stat_get_activity(NULL) a USING (pid)
                       WHERE NOT granted AND a.datid = (SELECT oid FROM pg_database \
                       WHERE datname = current_database())";
        let are_there = |_| {
            std::thread::sleep(std::time::Duration::from_millis(5));
            self.int(&format!("DO $$BEGIN PERFORM pg_stat_clear_snapshot(); END$$; {waiters}")) >= count
        };
        assert!((0..4000).any(are_there), "no session waits");
    }

    /// Runs statements that go round all of sbp's triggers, as only a superuser can.
    #[track_caller]
    pub fn tamper(&self, table: &str, statements: &str) {
        let always = self.rows(&format!(
        "SELECT format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', tgrelid::regclass, tgname) FROM pg_trigger
         WHERE tgrelid = '{table}'::regclass AND tgenabled = 'A'"
    ));
        self.run(&format!(
        "ALTER EVENT TRIGGER sbp_access_before DISABLE; ALTER EVENT TRIGGER sbp_access_after DISABLE;
         ALTER TABLE {table} DISABLE TRIGGER ALL; {statements}; ALTER TABLE {table} ENABLE TRIGGER ALL; {};
         ALTER EVENT TRIGGER sbp_access_before ENABLE ALWAYS; ALTER EVENT TRIGGER sbp_access_after ENABLE ALWAYS",
        always.join("; ")
    ));
    }

    /// Creates a role that can log in and has no privileges, and returns its name.
    pub fn create_role(&self) -> String {
        let role = unique_name("role");
        self.run(&format!("CREATE ROLE {role} LOGIN"));
        role
    }

    /// Runs statements. Each row comes back as its values joined by `|`, a null as `NULL`.
    pub fn try_rows(&self, sql: &str) -> Result<Vec<String>, postgres::Error> {
        let messages = self.client.borrow_mut().simple_query(sql)?;
        let rows = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|i| row.get(i).unwrap_or("NULL")).collect::<Vec<_>>().join("|"))
            }
            _ => None,
        });
        Ok(rows.collect())
    }

    #[track_caller]
    pub fn rows(&self, sql: &str) -> Vec<String> {
        match self.try_rows(sql) {
            Ok(rows) => rows,
            Err(error) => panic!("{sql}\n{error:?}"),
        }
    }

    #[track_caller]
    pub fn run(&self, sql: &str) {
        self.rows(sql);
    }

    /// The only row of a query.
    #[track_caller]
    pub fn text(&self, sql: &str) -> String {
        let mut rows = self.rows(sql);
        assert_eq!(rows.len(), 1, "{sql}\nreturned {rows:?}");
        rows.remove(0)
    }

    #[track_caller]
    pub fn int(&self, sql: &str) -> i64 {
        let text = self.text(sql);
        text.parse().unwrap_or_else(|_| panic!("{sql}\nreturned {text}, not an integer"))
    }

    /// The NOTICEs that these statements raise: each one's message, then its DETAIL.
    #[track_caller]
    pub fn notices(&self, sql: &str) -> Vec<String> {
        while self.notices.try_recv().is_ok() {}
        self.run(sql);
        self.notices.try_iter().collect()
    }

    /// The error that these statements must raise.
    #[track_caller]
    pub fn error(&self, sql: &str) -> Failure {
        match self.try_rows(sql) {
            Ok(rows) => panic!("{sql}\nshould fail, but returned {rows:?}"),
            Err(error) => Failure::new(sql, &error),
        }
    }

    /// Asserts that a call in FROM raises one of sbp's errors: this SQLSTATE, with a HINT.
    #[track_caller]
    pub fn refuses(&self, call: &str, sqlstate: &str) -> Failure {
        self.error(&format!("SELECT * FROM {call}")).is(sqlstate).hints("")
    }

    /// The result of a packing call as `leaf:bin leaf:bin …`, in key order.
    #[track_caller]
    pub fn bins(&self, call: &str) -> String {
        self.rows(&format!("SELECT leaf_id, bin_id FROM {call} ORDER BY 1")).join(" ").replace('|', ":")
    }

    /// The dispersal, by the aggregate, of packing `table (id, parent_id, weight)`.
    #[track_caller]
    pub fn dispersal(&self, table: &str, capacity: i64, algo: &str) -> i64 {
        self.int(&format!(
            "SELECT sbp_dispersal(t.id, t.parent_id, p.bin_id) FROM {table} t
             LEFT JOIN sbp_partition('{table}', 'weight', {capacity}, '{algo}') p ON p.leaf_id = t.id"
        ))
    }

    /// The dispersal of a query's rows `(id, parent_id, bin)`, counted without sbp.
    /// Only leaves may have a bin, and a root's parent must be NULL.
    #[track_caller]
    pub fn recursive_dispersal(&self, rows: &str) -> i64 {
        self.int(&format!(
            "WITH RECURSIVE given (id, parent_id, bin) AS ({rows}),
             holds (id, parent_id, bin, internal) AS (
                 SELECT id, parent_id, bin, false FROM given WHERE bin IS NOT NULL
                 UNION
                 SELECT g.id, g.parent_id, h.bin, true FROM holds h JOIN given g ON g.id = h.parent_id)
             SELECT count(*) FILTER (WHERE internal)
                    + CASE WHEN count(DISTINCT id) FILTER (WHERE parent_id IS NULL) > 1
                           THEN count(DISTINCT bin) ELSE 0 END
             FROM holds"
        ))
    }

    /// The partitions of `table` that a query scans, by the server's statistics, in order of name.
    #[track_caller]
    pub fn partitions_scanned(&self, table: &str, query: &str) -> Vec<String> {
        let scans = format!(
            "SELECT relid::regclass, seq_scan + coalesce(idx_scan, 0) FROM pg_stat_xact_user_tables
             JOIN pg_inherits ON inhrelid = relid WHERE inhparent = '{table}'::regclass ORDER BY relname"
        );
        // A backend's counts are not reset within a transaction, and leave out those of its workers.
        let before = self.rows(&format!("BEGIN; SET LOCAL max_parallel_workers_per_gather = 0; {scans}"));
        self.run(query);
        let after = self.rows(&format!("{scans}; COMMIT"));
        let changed = after.iter().filter(|row| !before.contains(row));
        changed.map(|row| row.rsplit_once('|').expect("two columns").0.to_owned()).collect()
    }

    /// Loads CSV that starts with a header line, then analyzes the table.
    pub fn copy_csv(&self, table: &str, mut csv: impl Read) {
        {
            let mut client = self.client.borrow_mut();
            let statement = format!("COPY {table} FROM STDIN (FORMAT csv, HEADER)");
            let mut writer = client.copy_in(&statement).expect("start COPY");
            io::copy(&mut csv, &mut writer).expect("send rows");
            writer.finish().expect("finish COPY");
        }
        self.run(&format!("ANALYZE {table}"));
    }

    /// Creates or replaces `table (id, parent_id, weight)` from CSV.
    pub(crate) fn load_tree(&self, table: &str, csv: impl Read) {
        self.run(&format!(
            "DROP TABLE IF EXISTS {table} CASCADE;
             CREATE TABLE {table} (id bigint, parent_id bigint, weight bigint)"
        ));
        self.copy_csv(table, csv);
    }
}
