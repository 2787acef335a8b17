//! The directory stays true however rows come and go, is no other role's to change, and is mended.

use sbp_tests::sqlstate::*;

use super::*;

#[test]
fn it_follows_every_way_of_writing() {
    let site = Site::placed();
    site.fresh().copy_csv("docs (id, cat, bin_id)", &b"header\n1,20,1\n2,30,-1\n3,30,2\n"[..]);
    site.copy_csv("docs_bin_3 (id, cat, bin_id)", &b"header\n4,40,3\n"[..]);
    for command in [
        "INSERT INTO docs_inbox (id) VALUES (5); UPDATE docs_bin_1 SET id = id + 50; DELETE FROM docs_bin_2 \
         WHERE cat = 31",
        "SET session_replication_role = replica; INSERT INTO docs VALUES (6); DELETE FROM docs WHERE id = 5; RESET ALL",
        "ALTER TABLE docs DISABLE TRIGGER ALL; INSERT INTO docs VALUES (7); ALTER TABLE docs ENABLE TRIGGER ALL",
        "ALTER TABLE docs_inbox DISABLE TRIGGER USER; INSERT INTO docs VALUES (8)",
        "TRUNCATE docs_bin_1",
        "ALTER TABLE docs DETACH PARTITION docs_bin_2; DELETE FROM docs_bin_2 WHERE cat = 32",
        "ALTER TABLE docs ATTACH PARTITION docs_bin_2 FOR VALUES IN (2)",
        "DROP TABLE docs_bin_3",
        "CREATE TABLE others PARTITION OF docs DEFAULT; INSERT INTO docs (id, bin_id) VALUES (9, 9), (10, 10)",
        "TRUNCATE others",
        "TRUNCATE docs",
    ] {
        site.session("postgres").run(command);
        assert_in_step(&site, "id");
    }
    site.run(
        "INSERT INTO docs VALUES (1); CREATE TABLE stray (LIKE docs); \
        INSERT INTO stray (id, bin_id) VALUES (1, 7)",
    );
    site.error("ALTER TABLE docs ATTACH PARTITION stray FOR VALUES IN (7)").violates("docs_pkey");
}

#[test]
fn no_other_role_can_change_it_or_read_hidden_keys() {
    let site = Site::placed();
    for grant in ["ALL ON docs", "pg_write_all_data", "ALL ON _sbp_docs_keys"] {
        let guest = site.guest(&[grant]);
        for command in [
            "INSERT INTO _sbp_docs_keys VALUES (1, 1)",
            "DELETE FROM _sbp_docs_keys",
            "TRUNCATE _sbp_docs_keys",
        ] {
            guest.error(command).is(INSUFFICIENT_PRIVILEGE);
        }
        guest.error("SELECT sbp_internal.keep_keys_at('docs_bin_1'::regclass, '(0,1)', NULL)").is("39P01");
    }
    for (event, row, places) in [
        ("AFTER INSERT", "NEW", "'(0,1)', NULL"),
        ("AFTER INSERT", "NEW", "NEW.ctid, NULL"),
        ("BEFORE DELETE", "OLD", "OLD.ctid, NULL"),
    ] {
        let forged = format!(
            "CREATE TRIGGER forged {event} ON docs FOR EACH ROW WHEN (sbp_internal.keep_keys_at({row}.tableoid, \
             {places}))
             EXECUTE FUNCTION sbp_internal.mark(); INSERT INTO docs VALUES (1); DELETE FROM docs"
        );
        site.error(&forged).is("39P01");
    }
    site.run("ALTER TABLE docs ENABLE ROW LEVEL SECURITY");
    assert_eq!(site.guest(&["SELECT ON docs"]).int("SELECT count(*) FROM _sbp_docs_keys"), 0);
    assert_in_step(&site, "id");
}

#[test]
fn without_it_writes_fail_until_it_is_made_again() {
    for mend in [MAINTAIN, "SELECT sbp_convert_table('docs')"] {
        let site = Site::placed();
        site.run("DROP TABLE _sbp_docs_keys");
        site.error("INSERT INTO docs VALUES (2000)")
            .is(OBJECT_NOT_IN_PREREQUISITE_STATE)
            .hints("sbp_convert_table");
        assert_eq!(site.rows("SELECT kind FROM sbp_check('docs') WHERE kind = 'keys'"), ["keys"]);
        site.run(mend);
        site.error("INSERT INTO docs VALUES (2000)").violates("docs_pkey");
    }
}

#[test]
fn it_goes_with_its_table_and_is_as_durable() {
    let site =
        Site::with("CREATE UNLOGGED TABLE docs (id int PRIMARY KEY); SELECT sbp_convert_table('docs')");
    assert_eq!(site.text("SELECT relpersistence FROM pg_class WHERE relname = '_sbp_docs_keys'"), "u");
    site.run("DROP TABLE docs");
    assert_eq!(site.int("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'"), 0);
}

#[test]
fn a_session_notices_that_the_directory_has_lost_its_mark() {
    let db = Db::with(
        "CREATE TABLE docs (id int PRIMARY KEY); SELECT sbp_convert_table('docs'); CREATE TABLE other (id int)",
    );
    let session = db.session("postgres");
    session.run("LOAD 'sbp'");
    session.run("TABLE other");
    db.run("DROP TRIGGER keys_of ON _sbp_docs_keys");
    session.error("INSERT INTO docs VALUES (1)").is(OBJECT_NOT_IN_PREREQUISITE_STATE);
}
