//! An application's own queries on a layout, beside the plain indexed table and beside hashing.

use sbp_tests::{Cluster, Db};

use super::library::Library;
use super::other_table;
use crate::pgbench::{Load, in_turn};
use crate::table::Table;

/// How many keys or nodes each query is asked for.
const SAMPLES: i64 = 8;
const NEWEST: &str = "ORDER BY created DESC LIMIT 20";
const TOTALS: &str = "SELECT count(*), sum(size)";

/// In a statement, TABLE stands for the table.
struct Case {
    name: String,
    statements: Vec<String>,
    /// What the layout is asked instead, if anything.
    of_layout: Vec<String>,
    /// For pgbench, in place of the statements, and whether it is prepared.
    script: Option<(String, bool)>,
}

struct Subtree {
    root: String,
    nodes: String,
}

fn recursive(root: &str) -> String {
    format!(
        "WITH RECURSIVE under (id) AS (SELECT {root} UNION ALL SELECT c.id FROM categories c \
         JOIN under ON parent_id = under.id)"
    )
}

/// Those whose number of documents is nearest to this.
fn subtrees(library: &Library, rows: i64, count: i64) -> Vec<Subtree> {
    let nodes = rows as f64 * library.categories as f64 / library.documents as f64;
    let found = library.db.rows(&format!(
        "WITH RECURSIVE under (top, id) AS (SELECT id, id FROM categories UNION ALL SELECT top, c.id \
         FROM categories c JOIN under ON parent_id = under.id)
         SELECT top, string_agg(id::text, ', ' ORDER BY id) FROM under GROUP BY 1 \
         ORDER BY abs(ln(count(*)::float8 / {nodes})), 1 LIMIT {count}"
    ));
    let split = |row: &String| {
        row.split_once('|').map(|(root, nodes)| Subtree { root: root.into(), nodes: nodes.into() })
    };
    found.iter().filter_map(split).collect()
}

fn cases(library: &Library) -> Vec<Case> {
    let mut cases = Vec::new();
    for (name, column, most, ending) in [
        ("by key", "id", library.documents, ""),
        ("a category's newest 20", "category_id", library.categories, NEWEST),
    ] {
        let query = |value: &str| format!("SELECT * FROM TABLE WHERE {column} = {value} {ending}");
        cases.extend([(name.into(), false), ("  prepared".into(), true)].map(|(name, is_prepared)| Case {
            name,
            statements: (1..=SAMPLES).map(|n| query(&(most * n / SAMPLES).to_string())).collect(),
            of_layout: Vec::new(),
            script: Some((format!("\\set value random(1, {most})\n{}", query(":value")), is_prepared)),
        }));
    }
    let mut add = |name: String,
                   trees: &[Subtree],
                   query: &dyn Fn(&Subtree) -> String,
                   select: Option<(&str, &str)>| {
        let routed = |(start, end): (&str, &str)| {
            trees
                .iter()
                .map(|tree| format!("{start} FROM sbp_subtree(NULL::documents, {}) {end}", tree.root))
                .collect()
        };
        cases.push(Case {
            name,
            statements: trees.iter().map(query).collect(),
            of_layout: select.map_or_else(Vec::new, routed),
            script: None,
        });
    };
    let newest =
        |tree: &Subtree| format!("SELECT * FROM TABLE WHERE category_id IN ({}) {NEWEST}", tree.nodes);
    for (rows, count) in [(1000, SAMPLES), (10_000, SAMPLES), (100_000, 2), (library.documents, 1)] {
        let trees = subtrees(library, rows, count);
        add(format!("newest 20 of {rows}, IN list"), &trees, &newest, None);
        add("  sbp_subtree".into(), &trees, &newest, Some(("SELECT *", NEWEST)));
    }
    let trees = subtrees(library, 10_000, SAMPLES);
    let totals = |tree: &Subtree| format!("{TOTALS} FROM TABLE WHERE category_id IN ({})", tree.nodes);
    add("totals of 10000, IN list".into(), &trees, &totals, None);
    add("  sbp_subtree".into(), &trees, &totals, Some((TOTALS, "")));
    let joined = |tree: &Subtree| {
        format!("{} {TOTALS} FROM TABLE WHERE category_id IN (SELECT id FROM under)", recursive(&tree.root))
    };
    add("  recursive query".into(), &trees, &joined, None);
    cases
}

impl Case {
    fn statements_on(&self, table: &str) -> Vec<String> {
        let own = Some(&self.of_layout).filter(|own| table == "documents" && !own.is_empty());
        own.unwrap_or(&self.statements).iter().map(|statement| statement.replace("TABLE", table)).collect()
    }

    fn load_on(&self, table: &str) -> Load {
        let (scripts, is_prepared) = match &self.script {
            Some((script, is_prepared)) => (vec![script.replace("TABLE", table)], *is_prepared),
            None => (self.statements_on(table), false),
        };
        Load { scripts, is_prepared }
    }
}

/// The mean number of pages of any table or index that a statement asks for, planning included.
fn buffers(db: &Db, statements: &[String]) -> i64 {
    let fetched = || {
        db.int(
            "SELECT sum(pg_stat_get_xact_blocks_fetched(oid)) FROM pg_class \
            WHERE relnamespace = 'public'::regnamespace",
        )
    };
    db.run("BEGIN");
    let before = fetched();
    for statement in statements {
        db.run(statement);
    }
    let after = fetched();
    db.run("COMMIT");
    (after - before) / statements.len() as i64
}

pub fn run(cluster: &Cluster, library: &Library, bins: i64) {
    let (db, tables) = (&library.db, ["plain", "documents", "hashed"]);
    library.fill("hashed", Some(bins));
    db.run("VACUUM ANALYZE hashed");
    let header = [
        "query                          ",
        "plain, ms",
        "layout",
        "hashed",
        "plain, pages",
        "layout",
        "hashed",
    ];
    let table = Table::new(&format!("Queries in {bins} bins: times as ratios to the plain table"), &header);
    for case in cases(library) {
        let answers = tables.map(|table| {
            db.rows(&case.statements_on(table).join(";"))
                .iter()
                .map(|row| row.split('|').take(2).collect())
                .collect::<Vec<String>>()
        });
        assert!(answers[0] == answers[1] && answers[0] == answers[2], "{}", case.name);
        let times = in_turn(&tables, |table| case.load_on(table).time(cluster, db, ""));
        let [layout, hashed] = [1, 2].map(|at| format!("{:.2}", times[at] / times[0]));
        let [a, b, c] = tables.map(|table| buffers(db, &case.statements_on(table)));
        table.row(&[&case.name, &format!("{:.3}", times[0]), &layout, &hashed, &a, &b, &c]);
    }
    let [without, ratio] = other_table::cost(library);
    let [without, ratio] = [format!("{without:.3}"), format!("{ratio:.3}")];
    table.row(&[&"another table, sbp loaded", &without, &ratio, &"-", &"-", &"-", &"-"]);
}
