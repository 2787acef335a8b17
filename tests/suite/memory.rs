//! `sbp.max_memory`, a system with too little memory, and memory that must come back.

use sbp_tests::sqlstate::*;
use sbp_tests::{Backend, Cluster, Db, Hostile, Stop};

use crate::{PACK, SMALL_PACKING, SMALL_TREE};

const MB: u64 = 1 << 20;

/// Every function that holds the whole of `t`.
const CALLS: [&str; 5] = [
    "SELECT count(*) FROM sbp_partition('t', 'weight', 100)",
    "SELECT count(*) FROM sbp_partition_as(NULL::text, 't', 'weight', 100)",
    "SELECT sbp_report('t', 'weight', 100)",
    "SELECT count(*) FROM sbp_node_dispersal('t', 'weight', 100)",
    "SELECT sbp_dispersal(id, parent_id, bin_id) FROM t",
];

fn loaded(shape: Hostile, rows: i64) -> Db {
    let db = Db::with("SET max_parallel_workers_per_gather = 0");
    shape.load(&db, rows);
    db
}

/// Asserts that the statement is refused under this limit, and returns the megabytes that it asks for.
#[track_caller]
fn need(db: &Db, limit: u64, sql: &str) -> u64 {
    db.run(&format!("SET sbp.max_memory = '{limit}MB'"));
    let error = db
        .error(sql)
        .is(PROGRAM_LIMIT_EXCEEDED)
        .names(&format!("sbp.max_memory is {limit} MB"))
        .hints("sbp.max_memory")
        .error;
    let need = error.message().split(' ').find_map(|word| word.parse().ok()).expect("a need");
    assert!(need > limit, "{error}");
    need
}

#[test]
fn the_limit_is_2gb_and_only_a_superuser_changes_it() {
    let db = Db::with(&format!("{SMALL_TREE} GRANT SELECT ON t TO PUBLIC"));
    let role = db.create_role();
    let user = db.session(&role);
    // Until the library is loaded, the server takes any value for a name that it does not know.
    user.run("SET sbp.max_memory = '100GB'");
    assert_eq!(user.bins(PACK), SMALL_PACKING);
    assert_eq!(user.text("SHOW sbp.max_memory"), "2GB");
    user.error("SET sbp.max_memory = '100GB'").is(INSUFFICIENT_PRIVILEGE);

    db.run(&format!("ALTER ROLE {role} SET sbp.max_memory = '64MB'"));
    let user = db.session(&role);
    assert_eq!(user.bins(PACK), SMALL_PACKING);
    assert_eq!(user.text("SHOW sbp.max_memory"), "64MB");
}

#[test]
fn work_above_the_limit_is_refused_and_runs_once_it_is_raised() {
    let db = loaded(Hostile::Weightless, 200_000);
    for sql in CALLS {
        need(&db, 2, sql);
        db.run("RESET sbp.max_memory");
        db.run(sql);
    }
}

#[test]
fn the_need_is_for_the_whole_table_though_little_of_it_was_read() {
    let db = loaded(Hostile::Weightless, 200_000);
    db.run(
        "CREATE SEQUENCE rows_read; CREATE VIEW v AS SELECT * FROM t WHERE nextval('rows_read') IS NOT NULL",
    );
    let sql = "SELECT count(*) FROM sbp_partition('v', 'weight', 100)";
    let need = need(&db, 1, sql);
    assert!(db.int("SELECT last_value FROM rows_read") < 50_000);
    assert!((8..40).contains(&need), "{need}");
    db.run(&format!("SET sbp.max_memory = '{}MB'; {sql}", need * 3 / 2));
}

#[test]
fn very_many_small_groups_meet_the_limit_when_they_are_held_at_once() {
    let db = loaded(Hostile::Star, 100_000);
    let sql =
        "SELECT count(d) FROM (SELECT sbp_dispersal(id, parent_id, bin_id) d FROM t GROUP BY id) groups";
    db.run("SET enable_sort = off; SET work_mem = '1GB'");
    need(&db, 4, sql);
    db.run("RESET enable_sort; SET enable_hashagg = off");
    assert_eq!(db.int(sql), 100_000);
}

#[test]
fn parallel_workers_meet_the_limit() {
    let db = loaded(Hostile::Star, 200_000);
    db.run(
        "SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
         SET min_parallel_table_scan_size = 0; SET parallel_leader_participation = off",
    );
    need(&db, 2, "SELECT sbp_dispersal(id, parent_id, bin_id) FROM t");
}

#[test]
fn the_arrays_of_a_deep_comb_are_refused_where_its_report_is_not() {
    let db = loaded(Hostile::Comb, 100_000);
    need(&db, 2048, "SELECT count(*) FROM sbp_node_dispersal('t', 'weight', 100)");
    assert_eq!(db.int("SELECT sbp_report('t', 'weight', 100)->'dispersal'"), Hostile::Comb.optimum(100_000));
}

#[test]
fn a_server_that_the_system_denies_memory_stays_up() {
    let cluster = Cluster::new(&[("shared_buffers", "16MB"), ("sbp.max_memory", "100GB")]);
    cluster.stop(Stop::Fast);
    cluster.start_within(300);
    let bystander = cluster.database();
    bystander.run(&format!(
        "{SMALL_TREE}
         CREATE VIEW endless AS
         SELECT i AS id, i / 10 AS parent_id, 1 AS weight FROM (SELECT generate_series(1, 100000000) i) s;
         CREATE VIEW wide AS SELECT repeat('x', 1000000) || id AS id, NULL::text AS parent_id FROM endless"
    ));
    for sql in [
        "SELECT count(*) FROM sbp_partition('endless', 'weight', 100)",
        "SELECT sbp_dispersal(id, parent_id, weight) FROM endless",
        "SELECT sbp_report('wide', NULL, 100)",
    ] {
        // An allocation that fails between two estimates ends its session, so each gets its own.
        let error = bystander.session("postgres").try_rows(sql).expect_err("too little memory");
        assert!(error.code().is_none_or(|code| code.code() == OUT_OF_MEMORY), "{sql}\n{error:?}");
        assert_eq!(bystander.bins(PACK), SMALL_PACKING);
    }
    let log = cluster.log();
    assert!(log.matches("out of memory").count() >= 3 && !log.contains("terminated by signal"), "{log}");
}

#[test]
fn a_large_call_gives_its_memory_back_however_it_ends() {
    let db = loaded(Hostile::Weightless, 500_000);
    db.run(
        "CREATE VIEW broken AS SELECT * FROM t UNION ALL SELECT 0, -5, 1, 1;
         CREATE VIEW stopped AS SELECT * FROM t WHERE id < 500000 OR pg_cancel_backend(pg_backend_pid())",
    );
    let backend = Backend::of(&db);
    let before = backend.private_memory();
    for (table, succeeds) in [("t", true), ("broken", false), ("stopped", false)] {
        let sql = format!("SELECT count(*) FROM sbp_partition('{table}', 'weight', 100)");
        assert_eq!(db.try_rows(&sql).is_ok(), succeeds, "{table}");
        db.run("SELECT");
        let kept = backend.private_memory().saturating_sub(before);
        assert!(kept < 8 * MB, "{table}: {kept} bytes kept");
    }
}

#[test]
fn a_thousand_calls_with_failures_and_cancels_leave_memory_flat() {
    let db = loaded(Hostile::Weightless, 2000);
    db.run(
        "CREATE VIEW cyclic AS SELECT id, coalesce(parent_id, 2) AS parent_id, weight, bin_id FROM t;
         CREATE VIEW faulty AS SELECT id, parent_id, weight / (2000 - id) AS weight, bin_id FROM t;
         CREATE VIEW stopped AS SELECT * FROM t WHERE id <> 1990 OR pg_cancel_backend(pg_backend_pid())",
    );
    let round = || {
        for sql in CALLS {
            let on = |view: &str| {
                sql.replace("'t'", &format!("'{view}'")).replace("FROM t", &format!("FROM {view}"))
            };
            db.run(sql);
            db.error(&on("cyclic")).is(INVALID_RECURSION);
            db.error(&on("stopped")).is(QUERY_CANCELED);
            db.error(&on("faulty").replace("bin_id)", "weight)")).is(DIVISION_BY_ZERO);
        }
    };
    let backend = Backend::of(&db);
    for _ in 0..5 {
        round();
    }
    let before = backend.private_memory();
    for _ in 0..50 {
        round();
    }
    let growth = backend.private_memory().saturating_sub(before);
    assert!(growth < MB, "{growth} bytes");
}
