//! Every way to dump and restore leaves the keys whole, and nothing depends on a dump's settings.

use sbp_tests::Cluster;

use super::*;

/// Restores what `pg_dump` gives with these options into a database, and returns the warnings.
#[track_caller]
pub fn pipe(cluster: &Cluster, from: &Db, options: &[&str], to: &Db, restore: &[&str]) -> String {
    let file = format!("{}.dump", to.name());
    cluster.check(cluster.command("pg_dump").args(["-Fc", "-f", &file]).args(options).arg(from.name()));
    let mut command = cluster.command("pg_restore");
    let output = command.args(["-e", "-d", to.name()]).args(restore).arg(&file).output().unwrap();
    let warnings = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "{options:?} {restore:?}: {warnings}");
    warnings
}

fn copy_of(from: &Db, options: &[&str], restore: &[&str]) -> Db {
    let copy = Cluster::shared().bare_database("");
    assert_eq!(pipe(Cluster::shared(), from, options, &copy, restore), "");
    copy
}

#[test]
fn a_whole_restore_needs_no_step_even_without_the_derived_rows() {
    let site = Site::placed_after(NOTES);
    site.run("ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY all_rows ON docs USING (true)");
    for (options, restore) in [
        (&[][..], &["-1"][..]),
        (&[], &["-j", "4"]),
        (&["--exclude-table-data=_sbp_docs_keys"], &[]),
        (&["--exclude-table-data=_sbp_docs_routes"], &["-j", "4"]),
    ] {
        let copy = copy_of(&site, options, restore);
        assert_sealed(&copy);
        assert_routed(&copy);
    }
}

#[test]
fn rows_that_a_dump_leaves_out_leave_no_key_behind() {
    let site = Site::placed_after(
        "ALTER TABLE docs ADD email text UNIQUE; UPDATE docs SET email = id || '@example.org'",
    );
    let copy = copy_of(&site, &["--exclude-table-data=docs*"], &[]);
    assert_eq!(copy.int("SELECT count(*) FROM _sbp_docs_keys"), 0);
    copy.run("INSERT INTO docs (id, email) VALUES (2000, '2000@example.org')");

    let cluster = Cluster::shared();
    let dump = cluster.check(cluster.command("pg_dump").args(["--exclude-table-data=*docs*", site.name()]));
    assert!(!dump.contains("example.org"));
}

#[test]
fn data_alone_is_restored_whether_the_entries_or_the_rows_come_first() {
    for name in ["docs", "Docs"] {
        let db = Db::with(&format!(
            r#"CREATE TABLE "{name}" (id int PRIMARY KEY, slug text UNIQUE); INSERT INTO "{name}" VALUES (1, 'a'), (2, 'b');
               CREATE TABLE comments (doc int REFERENCES "{name}"); INSERT INTO comments VALUES (2);
               SELECT sbp_convert_table('"{name}"')"#
        ));
        db.preload();
        for (options, restore) in [
            (&[][..], &["-1"][..]),
            (&[], &["--disable-triggers"]),
            (&["--inserts", "--on-conflict-do-nothing", "--load-via-partition-root"], &[]),
        ] {
            let copy = copy_of(&db, &["--schema-only"], &[]);
            copy.preload();
            assert_eq!(
                pipe(Cluster::shared(), &db, &[options, &["--data-only"]].concat(), &copy, restore),
                ""
            );
            assert_eq!(copy.rows(&format!(r#"SELECT id, slug FROM "{name}" ORDER BY 1"#)), ["1|a", "2|b"]);
            copy.run(&format!(r#"CREATE TABLE more PARTITION OF "{name}" FOR VALUES IN (1); INSERT INTO "{name}" VALUES (3, 'c', 1)"#));
            copy.error(&format!(r#"INSERT INTO "{name}" VALUES (4, 'a', 1)"#)).is(UNIQUE_VIOLATION);
        }
    }
}

#[test]
fn the_rows_alone_are_loaded_again_with_their_triggers_disabled() {
    let site = Site::placed_after(NOTES);
    let copy = copy_of(&site, &[], &[]);
    copy.run("TRUNCATE docs CASCADE");
    pipe(Cluster::shared(), &site, &["--data-only", "-t", "docs*"], &copy, &["--disable-triggers"]);
    assert_sealed(&copy);
    assert_routed(&copy);
}

#[test]
fn a_restore_by_a_superuser_is_sealed_once_the_owner_may_use_its_schema() {
    let site = Site::placed_after(NOTES);
    site.admin.run(&format!(
        "CREATE SCHEMA app; GRANT USAGE, CREATE ON SCHEMA app TO {}; ALTER TABLE docs SET SCHEMA app",
        site.role
    ));
    let copy = copy_of(&site.admin, &[], &[]);
    copy.run("SET search_path = app, public");
    assert_sealed(&copy);
}

#[test]
fn a_migration_that_starts_as_a_dump_does_is_followed_like_any_other() {
    let site = Site::placed_after(NOTES);
    let reader = site.guest(&["SELECT ON docs"]);
    site.fresh().run(
        "SET check_function_bodies = false; SET row_security = off; SELECT set_config('search_path', '', false);
         ALTER TABLE public.docs ALTER slug TYPE text USING upper(slug);
         ALTER TABLE public.docs ENABLE ROW LEVEL SECURITY;
         CREATE POLICY few ON public.docs USING (id IN (2000, 2001));
         CREATE POLICY fewer ON public.docs AS RESTRICTIVE USING (id = 2000);
         CREATE TABLE public.stars (doc int REFERENCES public.docs (id));
         ALTER TABLE ONLY public.docs ADD CONSTRAINT one UNIQUE (body, id)",
    );
    assert_eq!(site.rows("SELECT id FROM docs WHERE slug = 'S3000'"), ["3000"]);
    assert_eq!(reader.rows("SELECT id FROM docs_bin_1"), ["2000"]);
    site.error("INSERT INTO stars VALUES (1)").is(FOREIGN_KEY_VIOLATION);
    assert_in_step(&site, "id, slug, body");
}

#[test]
fn a_copy_of_the_schema_subscribes_to_all_tables() {
    let cluster = Cluster::new(&[("wal_level", "logical"), ("wal_retrieve_retry_interval", "50ms")]);
    let source = cluster.database();
    source.run(&format!("{TABLES} {NOTES}; SELECT sbp_convert_table('docs'); SELECT {}", create("{}")));
    source.run(MAINTAIN);
    let copy = cluster.bare_database("");
    pipe(&cluster, &source, &["--schema-only"], &copy, &[]);
    copy.run("ALTER TABLE comments REPLICA IDENTITY FULL");
    source.run("ALTER TABLE comments REPLICA IDENTITY FULL; CREATE PUBLICATION everything FOR ALL TABLES");
    source.run("SELECT pg_create_logical_replication_slot('feed', 'pgoutput')");
    copy.run(&format!(
        "CREATE SUBSCRIPTION feed CONNECTION 'host={} dbname={}' PUBLICATION everything WITH (create_slot = false)",
        cluster.host().display(),
        source.name()
    ));

    let catch_up = || {
        let state = |db: &Db| (contents(db), spread(db), db.rows("TABLE comments ORDER BY 1"));
        let is_same = |_| {
            std::thread::sleep(std::time::Duration::from_millis(20));
            state(&copy) == state(&source)
                && copy.rows("SELECT FROM pg_subscription_rel WHERE srsubstate <> 'r'").is_empty()
        };
        assert!((0..2000).any(is_same), "the subscriber is behind: {}", cluster.log());
        assert_in_step(&copy, "id, slug");
        assert_routed(&copy);
    };
    catch_up();
    source.run("INSERT INTO docs VALUES (1, 20, 0, '', 'a'); UPDATE docs SET slug = 'b' WHERE id = 4000; DELETE FROM docs WHERE id = 5000");
    source.run(MAINTAIN);
    catch_up();
    assert_sealed(&copy);
    source.run("TRUNCATE docs CASCADE; INSERT INTO docs (id) VALUES (1)");
    catch_up();
}

#[test]
fn a_restore_of_data_alone_is_sealed_by_its_last_copy() {
    let site = Site::placed_after(NOTES);
    let copy = copy_of(&site, &["--schema-only"], &[]);
    pipe(Cluster::shared(), &site, &["--data-only"], &copy, &[]);
    assert_sealed(&copy);
}

#[test]
fn a_restore_over_the_table_and_a_parallel_one_of_two_owners_work() {
    let site = Site::placed_after(NOTES);
    site.admin.run("CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int PRIMARY KEY)");
    site.admin.run("SELECT sbp_convert_table('a'), sbp_convert_table('b')");
    let copy = copy_of(&site.admin, &[], &["-j", "4"]);
    copy.run("INSERT INTO a VALUES (1); INSERT INTO b VALUES (1)");
    pipe(Cluster::shared(), &site.admin, &[], &copy, &["--clean", "-1"]);
    assert_sealed(&copy);
}

/// A parallel restore waits for a partition's rows only with what is the partition's own.
#[test]
fn a_partition_may_be_filled_after_its_table_has_its_triggers() {
    let (cluster, site) = (Cluster::shared(), Site::placed_after(NOTES));
    let [dump, list] = ["dump", "list"].map(|ending| format!("{}.{ending}", site.name()));
    cluster.check(cluster.command("pg_dump").args(["-Fc", "-f", &dump, site.name()]));
    let contents = cluster.check(cluster.command("pg_restore").args(["-l", &dump]));
    let items: Vec<_> = contents.lines().collect();
    let data = items.iter().position(|item| item.contains("TABLE DATA public docs_bin_4")).unwrap();
    let (late, others): (Vec<&str>, Vec<&str>) =
        items[data + 1..].iter().partition(|item| item.contains("docs_bin_4"));

    let first_trigger = others.iter().position(|item| item.contains(" TRIGGER ")).unwrap();
    for moment in (first_trigger..=others.len()).rev().step_by(6) {
        let order = [&items[..data], &others[..moment], &[items[data]], &others[moment..], &late].concat();
        std::fs::write(cluster.host().join(&list), order.join("\n")).unwrap();
        let copy = cluster.bare_database("");
        cluster.check(cluster.command("pg_restore").args(["-e", "-L", &list, "-d", copy.name(), &dump]));
        assert_in_step(&copy, "id, slug");
        assert_sealed(&copy);
        assert_routed(&copy);
    }
}
