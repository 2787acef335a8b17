//! A key may have any type, collation and operator class, whether or not its table's owner may name them.

use super::*;

const HIDDEN: &str = "
    CREATE SCHEMA hidden;
    CREATE COLLATION hidden.plain (locale = 'C');
    CREATE TYPE hidden.mood AS ENUM ('a', 'b');
    CREATE TYPE hidden.pair AS (x int, y text);
    CREATE DOMAIN hidden.code AS text COLLATE hidden.plain CHECK (VALUE <> '');
    CREATE FUNCTION hidden.compare(int, int) RETURNS int IMMUTABLE LANGUAGE internal AS 'btint4cmp';
    CREATE OPERATOR CLASS hidden.ints FOR TYPE int USING btree AS
        OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 hidden.compare(int, int)";

/// The type of a column, what follows its name in its index, and a value.
const KEYS: [[&str; 3]; 9] = [
    ["text COLLATE hidden.plain", "", "a"],
    ["text", "COLLATE hidden.plain text_pattern_ops", "a"],
    ["hidden.mood", "", "a"],
    ["hidden.pair", "", "(1,a)"],
    ["hidden.code", "", "a"],
    ["hidden.mood[]", "", "{a}"],
    ["int", "hidden.ints DESC", "1"],
    ["bpchar", "", "abc"],
    ["numeric(4, 1)", "", "1.5"],
];

#[test]
fn a_table_with_such_a_key_converts_or_gets_it_later() {
    for [of, class, value] in KEYS {
        for is_added_later in [false, true] {
            let site = Site::with(TABLES);
            site.admin.run(HIDDEN);
            let add = format!(
                "ALTER TABLE docs ADD k {of}; UPDATE docs SET k = '{value}' WHERE id = 2000; CREATE UNIQUE INDEX one ON docs (k {class})"
            );
            if !is_added_later {
                site.admin.run(&add);
            }
            assert_eq!(
                site.rows("SELECT problem FROM sbp_check_table('docs') WHERE kind = 'obstacle'"),
                [""; 0]
            );
            site.run(&format!("SELECT sbp_convert_table('docs'); SELECT {}", create("{}")));
            if is_added_later {
                site.admin.run(&add);
            }
            site.run(MAINTAIN);
            site.error(&format!("INSERT INTO docs (id, k) VALUES (1, '{value}')")).violates("one");
            assert_in_step(&site, "id, k");
            assert_healthy(&site);
        }
    }
}

#[test]
fn a_check_names_an_obstacle_just_when_the_conversion_fails() {
    let names: Vec<_> = (0..32).map(|n| format!("c{n}")).collect();
    let widest_key =
        format!("ALTER TABLE t ADD {} int, ADD UNIQUE ({})", names.join(" int, ADD "), names.join(", "));
    let most_columns = format!(
        "ALTER TABLE t {}",
        (3..1600).map(|n| format!("ADD c{n} int")).collect::<Vec<_>>().join(", ")
    );
    let revoke = "REVOKE ALL ON FUNCTION f FROM PUBLIC";
    let function = |returns: &str, body: &str| {
        format!(
            "CREATE FUNCTION f({}) RETURNS {returns} IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN {body}; END'",
            if returns == "int" { "int" } else { "" }
        )
    };
    let long_key = |bytes: usize| {
        format!(
            "ALTER TABLE t ADD UNIQUE (b);
             UPDATE t SET b = (SELECT left(string_agg(md5(n::text), ''), {bytes}) FROM generate_series(1, 99) n)"
        )
    };
    for (change, fails) in [
        (&*long_key(2692), true),
        (&*long_key(2684), false),
        (&*widest_key, true),
        (&most_columns, true),
        ("ALTER TABLE t ADD new int UNIQUE, ADD old int", false),
        ("ALTER TABLE t ADD CHECK (t IS NOT NULL)", true),
        ("CREATE INDEX ON t (a) WHERE t IS NOT NULL", true),
        ("ALTER TABLE t ALTER b SET DEFAULT (NULL::t)::text", true),
        ("ALTER TABLE t ADD bin_id int CHECK (bin_id >= 0)", true),
        (
            "ALTER TABLE t ADD bin_id int NOT NULL DEFAULT 1; CREATE UNIQUE INDEX ON t (a, bin_id oid_ops)",
            true,
        ),
        ("CREATE STATISTICS s ON a, b FROM t; CREATE STATISTICS s_inbox ON id, b FROM t", false),
        ("ALTER TABLE t ADD CONSTRAINT t_pkey_inbox CHECK (a > 0)", false),
        (
            &format!(
                "{}; CREATE TRIGGER f BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION f(); {revoke}",
                function("trigger", "NEW")
            ),
            true,
        ),
        (&format!("{}; CREATE UNIQUE INDEX ON t (public.f(a)); {revoke}", function("int", "$1")), true),
        ("CREATE TYPE mood AS ENUM (); ALTER TABLE t ADD m mood; REVOKE ALL ON TYPE mood FROM PUBLIC", true),
        ("REVOKE TRIGGER ON t FROM OWNER", true),
        ("REVOKE SELECT ON t FROM OWNER", true),
        ("REVOKE INSERT, UPDATE, DELETE, TRUNCATE, REFERENCES ON t FROM OWNER", false),
    ] {
        let site = Site::with(
            "CREATE TABLE t (id int PRIMARY KEY, a int, b text); INSERT INTO t VALUES (1, 1, 'x'); CREATE TABLE r (id int REFERENCES t)",
        );
        site.admin.run(&change.replace("OWNER", &site.role));
        let obstacles = site.rows("SELECT problem FROM sbp_check_table('t') WHERE kind = 'obstacle'");
        let conversion = outcome(&site, "SELECT sbp_convert_table('t')");
        assert_eq!(
            [!obstacles.is_empty(), conversion.is_err()],
            [fails; 2],
            "{change:.80}: {obstacles:?} {conversion:?}"
        );
    }
}
