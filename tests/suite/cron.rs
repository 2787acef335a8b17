//! A layout kept by a real pg_cron job.

use std::thread;
use std::time::{Duration, Instant};

use sbp_tests::{Cluster, Db, Library};

/// pg_cron starts jobs on the minute.
const PATIENCE: Duration = Duration::from_secs(180);

#[test]
fn pg_cron_runs_a_layout_with_and_without_background_workers() {
    if Db::with("").rows("SELECT FROM pg_available_extensions WHERE name = 'pg_cron'").is_empty() {
        // Straight to stderr, because the test runner hides what a passing test prints.
        let note = b"this server has no pg_cron, so scheduling is not tested\n";
        return std::io::Write::write_all(&mut std::io::stderr(), note).unwrap();
    }
    thread::scope(|scope| {
        for background_workers in ["on", "off"] {
            scope.spawn(move || run_job(background_workers));
        }
        run_the_readme();
    });
}

/// Its four statements need pg_cron, so they are run here and not with the other examples.
fn run_the_readme() {
    let cluster = Cluster::new(&[("shared_preload_libraries", "pg_cron")]);
    let db = cluster.connect("postgres", "postgres");
    db.run(
        "CREATE EXTENSION sbp; CREATE EXTENSION pg_cron;
         CREATE TABLE categories (id int PRIMARY KEY, parent_id int REFERENCES categories);
         CREATE TABLE documents (id int PRIMARY KEY, category_id int REFERENCES categories, size int);
         INSERT INTO categories VALUES (1, NULL), (42, 1);
         INSERT INTO documents VALUES (7, 1, 10), (8, 42, 20)",
    );
    let (_, rest) = include_str!("../../README.md").split_once("```pgsql\n").unwrap();
    let rows = db.rows(rest.split_once("```").unwrap().0);
    assert_eq!(rows.last().unwrap(), "8|42|20|-1");
    assert_eq!(db.text("SELECT command FROM cron.job"), "CALL sbp_maintain('docs')");
}

fn run_job(background_workers: &str) {
    let cluster = Cluster::new(&[("autovacuum", "off")]);
    cluster.restart(&[
        ("shared_preload_libraries", "pg_cron"),
        ("cron.use_background_workers", background_workers),
        ("cron.host", &cluster.host().to_string_lossy()),
    ]);
    cluster.create_tablespaces(&["disk1", "disk2"]);
    let admin = cluster.connect("postgres", "postgres");
    let owner = admin.create_role();
    admin.run(&format!(
        "CREATE EXTENSION sbp; CREATE EXTENSION pg_cron;
         GRANT USAGE ON SCHEMA cron TO {owner}; GRANT CREATE ON SCHEMA public TO {owner}"
    ));
    let db = admin.session(&owner);
    Library::load(&db, 2000);
    db.run(
        r#"SELECT sbp_create_layout('docs', 'categories', 'size', 7000, leaf_table => 'documents',
                                    options => '{"tablespaces": ["disk1", "disk2"], "batch_size": 300}')"#,
    );
    let example =
        include_str!("../../docs/operations.md").lines().find(|line| line.contains("cron.schedule("));
    db.run(&example.expect("the page has it").replace("0 3 * * *", "* * * * *"));

    let start = Instant::now();
    let ended =
        "SELECT status, return_message FROM cron.job_run_details WHERE status IN ('succeeded', 'failed')";
    while db.rows(ended).is_empty() {
        assert!(start.elapsed() < PATIENCE, "no job ended, workers {background_workers}:\n{}", cluster.log());
        thread::sleep(Duration::from_millis(250));
    }
    db.run("SELECT cron.unschedule('docs')");
    let job = db.rows(ended).remove(0);
    assert!(job.starts_with("succeeded|"), "workers {background_workers}: {job}\n{}", cluster.log());
    Library::assert_settled(&db);
    assert_eq!(db.text("SELECT count(*), sum(rows_moved) FROM sbp_run_history"), "1|2000");
    assert_eq!(
        db.rows("SELECT DISTINCT tablespace FROM sbp_bin_status WHERE bin_id > 0 ORDER BY 1"),
        ["disk1", "disk2"]
    );
}
