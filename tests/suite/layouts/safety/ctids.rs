//! A `ctid` without its `tableoid` reaches no row in another bin: the statement is right, or refused.

use sbp_tests::sqlstate::*;

use super::*;

/// The rows that a statement returns and leaves. TABLE stands for the table.
fn effect(db: &Db, statement: &str, table: &str) -> Vec<String> {
    let statement = statement.replace("TABLE", table);
    db.rows(&format!("BEGIN; {statement}; SELECT id, cat, size, body FROM {table} ORDER BY id; ROLLBACK"))
}

#[test]
fn the_usual_forms_reach_the_rows_that_they_do_in_a_plain_table() {
    let site = Site::with_twin();
    for table in ["docs", "plain"] {
        site.run(&format!(
            "CREATE VIEW {table}_view AS SELECT ctid AS place, * FROM {table};
             CREATE FUNCTION {table}_first() RETURNS SETOF int LANGUAGE sql STABLE
                 AS 'SELECT id FROM {table} WHERE ctid IN (SELECT ctid FROM {table} WHERE id = 2000)'"
        ));
    }
    let batch = "SELECT ctid FROM TABLE WHERE cat = 20 ORDER BY id LIMIT 7";
    for statement in [
        format!("DELETE FROM TABLE WHERE ctid IN ({batch})"),
        format!("DELETE FROM TABLE WHERE ctid NOT IN ({batch})"),
        format!("DELETE FROM TABLE WHERE ctid = ANY (ARRAY({batch} FOR UPDATE SKIP LOCKED))"),
        format!("DELETE FROM TABLE WHERE ctid <> ALL (ARRAY({batch}))"),
        format!("DELETE FROM TABLE WHERE ctid IN ({batch}) OR id = 3000"),
        "DELETE FROM TABLE WHERE tableoid <> 0 AND ctid IN (SELECT ctid FROM TABLE WHERE tableoid <> 0 AND id = 2000)".into(),
        format!("WITH b AS ({batch}) DELETE FROM TABLE WHERE ctid = ANY (ARRAY(SELECT * FROM b)) OR ctid = ANY (ARRAY(SELECT * FROM b))"),
        format!(
            "SELECT count(*) FROM (WITH x (c) AS MATERIALIZED ({batch}) SELECT FROM TABLE
             WHERE ctid = ANY (ARRAY(SELECT b.ctid FROM TABLE b JOIN x ON b.ctid = x.c))) s"
        ),
        "DELETE FROM TABLE d WHERE ctid = ANY (ARRAY(SELECT ctid FROM TABLE WHERE body = d.body ORDER BY id LIMIT 1))".into(),
        "SELECT * FROM TABLE_first()".into(),
        "DELETE FROM TABLE WHERE id IN (SELECT * FROM TABLE_first())".into(),
        "SELECT count(*) FROM (SELECT DISTINCT ctid, id FROM TABLE) s".into(),
        "SELECT count(*) FROM TABLE WHERE ctid >= '(0,0)' AND ctid < '(1000,0)'".into(),
        format!("DELETE FROM TABLE d USING ({batch}) b WHERE d.ctid = b.ctid"),
        format!("DELETE FROM TABLE d WHERE NOT EXISTS (SELECT FROM ({batch}) b WHERE b.ctid = d.ctid)"),
        format!("WITH b AS ({batch} FOR UPDATE) UPDATE TABLE d SET size = 1 FROM b WHERE d.ctid = b.ctid"),
        format!("WITH b (place) AS ({batch}) UPDATE TABLE SET size = (SELECT count(*) FROM b) WHERE ctid IN (SELECT * FROM b)"),
        format!("WITH batch AS ({batch}) DELETE FROM TABLE WHERE ctid = ANY (ARRAY(SELECT ctid FROM batch))"),
        format!("UPDATE TABLE SET size = CASE WHEN ctid IN ({batch}) THEN 1 ELSE 2 END"),
        format!("MERGE INTO TABLE d USING ({batch}) b ON d.ctid = b.ctid WHEN MATCHED THEN DELETE"),
        format!("SELECT id FROM TABLE d LEFT JOIN ({batch}) b ON b.ctid = d.ctid WHERE b.ctid IS NULL ORDER BY 1"),
        "UPDATE TABLE SET size = 1 WHERE ctid = (SELECT ctid FROM TABLE WHERE cat = 30 ORDER BY id LIMIT 1 FOR UPDATE)".into(),
        "DELETE FROM TABLE WHERE (SELECT ctid FROM TABLE WHERE id = 1) = ctid".into(),
        "DELETE FROM TABLE d WHERE ctid <> (SELECT ctid FROM TABLE WHERE cat = d.cat ORDER BY id LIMIT 1)".into(),
        "DELETE FROM TABLE WHERE (ctid, size) IN (SELECT ctid, size FROM TABLE WHERE cat = 41)".into(),
        "DELETE FROM TABLE WHERE ctid NOT IN (SELECT DISTINCT ON (body) ctid FROM TABLE ORDER BY body, id)".into(),
        "DELETE FROM TABLE WHERE ctid IN (SELECT ctid FROM (
             SELECT ctid, row_number() OVER (PARTITION BY body ORDER BY id) AS n FROM TABLE) s WHERE n > 1)".into(),
        "DELETE FROM TABLE_view WHERE place IN (SELECT place FROM TABLE_view WHERE cat = 22)".into(),
        "SELECT count(*) FROM TABLE a JOIN TABLE b ON a.ctid < b.ctid AND a.body = b.body".into(),
        "SELECT count(*) FROM TABLE a, TABLE b WHERE a.ctid >= b.ctid".into(),
        "SELECT count(ctid) FROM TABLE GROUP BY cat HAVING count(ctid) > 1".into(),
    ] {
        assert_eq!(effect(&site, &statement, "docs"), effect(&site, &statement, "plain"), "{statement}");
    }
    site.run("DELETE FROM docs a USING docs b WHERE a.ctid < b.ctid AND a.body = b.body");
    assert_eq!(site.text("SELECT count(*), count(DISTINCT body) FROM docs"), "10|10");
}

#[test]
fn a_batch_in_an_array_is_still_fetched_by_ctid() {
    let site = Site::with_twin();
    let plan = site.rows(
        "SET enable_seqscan = off; EXPLAIN DELETE FROM docs WHERE ctid = ANY (ARRAY(SELECT ctid FROM docs WHERE id = 2000))",
    );
    assert!(plan.iter().any(|line| line.contains("TID Cond: (ctid = ANY")), "{plan:#?}");
}

#[test]
fn one_that_says_which_partition_it_means_is_left_alone() {
    let site = Site::with_twin();
    let place = site.text("SELECT ctid FROM docs WHERE id = 3000");
    for condition in [
        format!("ctid = '{place}' AND tableoid = 'docs_bin_2'::regclass"),
        format!("ctid = '{place}' AND bin_id = 2"),
        format!("id = 3000 AND ctid = '{place}'"),
        "(tableoid, ctid) IN (SELECT tableoid, ctid FROM docs WHERE id = 3000)".into(),
        "ctid IN (SELECT ctid FROM docs_bin_2 WHERE id = 3000)".into(),
    ] {
        assert_eq!(site.rows(&format!("SELECT id FROM docs WHERE {condition}")), ["3000"], "{condition}");
    }
    assert_eq!(site.rows("SELECT ctid, id FROM docs ORDER BY ctid").len(), 120);
    assert_eq!(
        site.rows(&format!("UPDATE docs_bin_2 SET size = 1 WHERE ctid = '{place}' RETURNING id")),
        ["3000"]
    );
    // Until it has bins, a table has each ctid once.
    assert_eq!(Site::converted().rows("DELETE FROM docs WHERE ctid = '(0,1)' RETURNING id").len(), 1);
}

#[test]
fn any_other_is_refused() {
    let site = Site::with_twin();
    site.run("CREATE TABLE places AS SELECT ctid AS place FROM docs LIMIT 3");
    let before = contents(&site);
    for statement in [
        "DELETE FROM docs WHERE ctid = '(0,1)'",
        "SELECT * FROM docs WHERE ctid = ANY ('{\"(0,1)\"}')",
        "DELETE FROM docs WHERE ctid BETWEEN '(0,1)' AND '(0,5)'",
        "DELETE FROM docs WHERE ctid::text = '(0,1)'",
        "DELETE FROM docs WHERE ctid = '(0,1)' OR id = 2000",
        "DELETE FROM docs WHERE ctid = '(0,1)' AND bin_id > 0",
        "DELETE FROM docs WHERE ctid IN (TABLE places)",
        "DELETE FROM docs WHERE ctid IN (SELECT ctid FROM plain)",
        "DELETE FROM docs WHERE ctid NOT IN (SELECT min(ctid) FROM docs GROUP BY body)",
        "DELETE FROM docs WHERE ctid IN (SELECT ctid FROM docs WHERE cat = 20 UNION SELECT ctid FROM docs WHERE cat = 30)",
        "DELETE FROM docs WHERE id IN (SELECT id FROM (SELECT id, ctid::text AS place FROM docs) s WHERE place = '(0,1)')",
        "UPDATE docs SET size = CASE ctid WHEN '(0,1)' THEN 1 END",
        "WITH b AS (SELECT ctid FROM docs LIMIT 1) DELETE FROM docs d USING b WHERE d.ctid = b.ctid RETURNING b",
        "SELECT count(DISTINCT ctid) FROM docs",
        "DELETE FROM docs WHERE ctid = '(0,1)' AND tableoid <> 0",
        "DELETE FROM docs WHERE ctid < '(1,0)'",
        "SELECT rank() OVER (ORDER BY ctid) FROM docs",
        "SELECT id FROM docs ORDER BY ctid FETCH FIRST 1 ROW WITH TIES",
        "SELECT (SELECT ctid FROM docs WHERE id = 2000) = (SELECT ctid FROM docs WHERE id = 3000)",
        "DO $$DECLARE r record; BEGIN
             FOR r IN SELECT ctid FROM docs WHERE cat = 20 LOOP DELETE FROM docs WHERE ctid = r.ctid; END LOOP;
         END$$",
    ] {
        site.error(statement).is(FEATURE_NOT_SUPPORTED).hints("tableoid");
    }
    assert_eq!(contents(&site), before);
}

#[test]
fn a_write_that_loads_the_library_too_late_is_refused_and_then_right() {
    let site = Site::placed();
    let db = site.session(&site.role);
    db.run("PREPARE batch AS DELETE FROM docs WHERE ctid IN (SELECT ctid FROM docs WHERE cat = 20 LIMIT 10)");
    db.error("EXECUTE batch").is(FEATURE_NOT_SUPPORTED).hints("preload");
    db.run("EXECUTE batch");
    assert_eq!(spread(&site), "1:20 2:30 3:30 4:30");
}
