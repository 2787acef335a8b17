//! Every kind of unique key holds across bins, under its own name.

use sbp_tests::sqlstate::*;

use super::*;

const KEYS: &str = r#"
    ALTER TABLE docs ADD a int, ADD b int, ADD name text, ADD rank int, ADD lone int;
    UPDATE docs SET a = id, b = 1, name = 'N' || id, rank = id, lone = nullif(id, 2000);
    ALTER TABLE docs ADD CONSTRAINT pair UNIQUE (a, b) INCLUDE (size), ADD CONSTRAINT ranked UNIQUE (rank) DEFERRABLE,
        ADD CONSTRAINT "One null" UNIQUE NULLS NOT DISTINCT (lone);
    CREATE UNIQUE INDEX named ON docs (lower(name) DESC) WHERE size > 5"#;

#[test]
fn a_duplicate_names_the_original_key_in_any_bin_with_or_without_the_library() {
    let site = Site::placed_after(KEYS);
    for (values, key, detail) in [
        ("2000, 1, 1, 'x', 1, 1", "docs_pkey", "Key (id)=(2000) already"),
        ("1, 2000, 1, 'x', 1, 1", "pair", "Key (a, b)=(2000, 1) already"),
        ("1, 1, 1, 'n2000', 1, 1", "named", "Key (lower(name))=(n2000) already"),
        ("1, 1, 1, 'x', 2000, 1", "ranked", "Key (rank)=(2000) already"),
        ("1, 1, 1, 'x', 1, NULL", "One null", "Key (lone)=(null) already"),
    ] {
        for bin in [-1, 1, 2] {
            let insert =
                format!("INSERT INTO docs (id, a, b, name, rank, lone, bin_id) VALUES ({values}, {bin})");
            for db in [&*site, &site.fresh()] {
                let failure = db.error(&insert).violates(key).names(detail);
                assert_eq!(failure.error.table(), Some("docs"), "{insert}");
            }
            let caught = site.fresh().error(&format!(
                "DO $$DECLARE key text; BEGIN {insert}; EXCEPTION WHEN unique_violation THEN
                     GET STACKED DIAGNOSTICS key = CONSTRAINT_NAME; RAISE 'caught %', key; END$$"
            ));
            caught.names(&format!("caught {key}"));
        }
    }
    site.error("UPDATE docs SET id = 2001 WHERE id = 3000").violates("docs_pkey");
    site.error("UPDATE docs SET id = 2001 WHERE id = 2000").violates("docs_pkey");
    site.run("INSERT INTO docs (id, size, name, lone) VALUES (1, 1, 'n2000', 1), (2, 1, 'n2000', 2)");
    site.error("UPDATE docs SET size = 6 WHERE id = 1").violates("named");
    assert_in_step(&site, "id, size, a, b, name, rank, lone");
}

#[test]
fn a_deferrable_key_is_checked_when_it_is_asked_to_be() {
    let site =
        Site::placed_after("ALTER TABLE docs DROP CONSTRAINT docs_pkey, ADD PRIMARY KEY (id) DEFERRABLE");
    site.run("UPDATE docs SET id = id + 1");
    let twice = "UPDATE docs SET id = 2001 WHERE id IN (2002, 3002)";
    site.error(twice).violates("docs_pkey");
    site.run(&format!("BEGIN; SET CONSTRAINTS docs_pkey DEFERRED; {twice}"));
    site.error("COMMIT").violates("docs_pkey");
    site.run(&format!(
        "BEGIN; SET CONSTRAINTS docs_pkey DEFERRED; {twice};
         UPDATE docs SET id = 2 WHERE id = 2001 AND cat = 30; DELETE FROM docs WHERE id = 2001; COMMIT"
    ));
    assert_eq!(site.int("SELECT count(*) FROM docs"), 118);
    assert_in_step(&site, "id");
}

#[test]
fn keys_may_be_of_any_type_and_collation_and_too_long_for_a_page() {
    let site = Site::with(TABLES);
    site.admin.run("CREATE EXTENSION citext");
    site.run(
        r#"CREATE DOMAIN code AS varchar(9) COLLATE "C" NOT NULL;
           ALTER TABLE docs ADD mail citext UNIQUE, ADD code code DEFAULT 'x', ADD data json,
           ALTER body SET STORAGE EXTERNAL;
           UPDATE docs SET mail = 'M' || id, code = id, body = repeat(id::text, 3000), data = '{"a": 1}';
           CREATE UNIQUE INDEX coded ON docs (code); CREATE UNIQUE INDEX hashed ON docs (md5(body))
           WHERE data->>'a' = '1';
           SELECT sbp_convert_table('docs')"#,
    );
    site.run(&format!("SELECT {}", create("{}")));
    site.run(MAINTAIN);
    site.error("INSERT INTO docs (id, mail) VALUES (1, 'm2000')").violates("docs_mail_key");
    site.error("INSERT INTO docs (id, code) VALUES (1, '2000')").violates("coded");
    site.error("INSERT INTO docs (id, body, data) SELECT 1, body, data FROM docs WHERE id = 2000")
        .violates("hashed");
    site.run("UPDATE docs SET mail = 'm2000', body = body || '!' WHERE id = 2000; DELETE FROM docs WHERE id = 2001");
    assert_in_step(&site, "id, mail, code, body, data");
    assert_healthy(&site);
}

#[test]
fn per_bin_keys_are_as_they_were_and_can_be_made_global() {
    let site = Site::with(&format!(
        r#"{TABLES} SELECT sbp_convert_table('docs', options => '{{"keys": "per_bin"}}')"#
    ));
    site.run(&format!("SELECT {}", create("{}")));
    site.run(MAINTAIN);
    site.run("INSERT INTO docs VALUES (2000, 20)");
    site.error("SELECT sbp_convert_table('docs')").is(UNIQUE_VIOLATION).names("(id)=(2000)");
    site.run("DELETE FROM docs WHERE bin_id = -1; SELECT sbp_convert_table('docs')");
    site.error("INSERT INTO docs VALUES (2000, 20)").violates("docs_pkey");
    assert_healthy(&site);

    let site = Site::with(&format!(
        "{TABLES} CREATE TABLE notes (doc int REFERENCES docs); CREATE UNIQUE INDEX one ON docs (cat, id)"
    ));
    site.refuses(
        r#"sbp_convert_table('docs', options => '{"keys": "per_bin"}')"#,
        DEPENDENT_OBJECTS_STILL_EXIST,
    )
    .names("notes")
    .names("one");
    site.refuses(r#"sbp_convert_table('docs', options => '{"keys": 1}')"#, INVALID_PARAMETER_VALUE)
        .hints("per_bin");
    site.refuses(r#"sbp_convert_table('docs', options => '{"key": "global"}')"#, INVALID_PARAMETER_VALUE);
}

#[test]
fn a_key_keeps_a_collation_from_any_schema() {
    let db = Db::with(
        r#"CREATE COLLATION "Natural" (locale = 'C'); CREATE SCHEMA other; CREATE COLLATION other.hidden (locale = 'C');
           CREATE TABLE docs (id int PRIMARY KEY, a text COLLATE "Natural" UNIQUE, b text COLLATE other.hidden UNIQUE,
                              c text COLLATE "Natural", d text UNIQUE);
           INSERT INTO docs VALUES (1, 'a', 'b', 'c', 'd'); SELECT sbp_convert_table('docs');
           ALTER TABLE docs ADD UNIQUE (c); CREATE TABLE docs_bin_1 PARTITION OF docs FOR VALUES IN (1)"#,
    );
    let collations = |table: &str| {
        db.rows(&format!(
            "SELECT attcollation FROM pg_attribute WHERE attrelid = '{table}'::regclass AND attnum > 0 ORDER BY attname"
        ))
    };
    assert_eq!(collations("_sbp_docs_keys"), collations("docs"));
    for column in ["a", "b", "c", "d"] {
        db.error(&format!("INSERT INTO docs (id, {column}, bin_id) VALUES (2, '{column}', 1)"))
            .violates(&format!("docs_{column}_key"));
    }
}

#[test]
fn the_keys_of_an_attached_table_count_though_it_is_partitioned_itself() {
    let db = Db::with(
        "CREATE TABLE docs (id int PRIMARY KEY); INSERT INTO docs VALUES (1); SELECT sbp_convert_table('docs');
         CREATE TABLE more (LIKE docs) PARTITION BY HASH (id);
         CREATE TABLE more_0 PARTITION OF more FOR VALUES WITH (MODULUS 1, REMAINDER 0);
         INSERT INTO more VALUES (1, 5), (2, 5)",
    );
    let attach = "ALTER TABLE docs ATTACH PARTITION more FOR VALUES IN (5)";
    db.error(attach).violates("docs_pkey");
    db.run("DELETE FROM more WHERE id = 1");
    db.run(attach);
    assert_in_step(&db, "id");
    db.error("INSERT INTO docs VALUES (2)").violates("docs_pkey");
}
