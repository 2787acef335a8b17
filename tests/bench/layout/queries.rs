//! An application's own queries on a layout, beside the plain indexed table and beside hashing.

use std::collections::BTreeSet;

use sbp_tests::{Cluster, Db};

use super::library::Library;
use super::other_table;
use crate::pgbench::{Load, in_turn};
use crate::table::Table;

/// How many keys or nodes each query is asked for.
const SAMPLES: i64 = 8;
const COMMENTS: i64 = 100_000;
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

/// In these queries `:id` stands for a document, `:category` for a category and `:comment` for a comment.
/// `:id1` and so on stand for other documents.
const EVERYDAY: [(&str, &str); 9] = [
    ("by key", "SELECT * FROM TABLE WHERE id = :id"),
    (
        "a category's newest 20",
        "SELECT * FROM TABLE WHERE category_id = :category ORDER BY created DESC LIMIT 20",
    ),
    (
        "a join from one child row",
        "SELECT d.* FROM comments c JOIN TABLE d ON d.id = document_id WHERE c.id = :comment",
    ),
    ("max(id)", "SELECT max(id) FROM TABLE"),
    (
        "a join from 20 child rows",
        "SELECT d.* FROM comments c JOIN TABLE d ON d.id = document_id WHERE c.id >= :comment ORDER BY c.id LIMIT 20",
    ),
    ("20 keys by IN", "SELECT * FROM TABLE WHERE id IN (:ids)"),
    ("two keys by OR", "SELECT * FROM TABLE WHERE id = :id OR id = :id1"),
    ("the first page by key", "SELECT * FROM TABLE ORDER BY id DESC LIMIT 20"),
    ("a later page", "SELECT * FROM TABLE WHERE id > :id ORDER BY id LIMIT 20"),
];

/// The queries that a global index on `created` serves.
const BY_CREATED: [(&str, &str); 2] = [
    (
        "by another column",
        "SELECT * FROM TABLE WHERE created = timestamptz '2020-01-01Z' + :id * interval '1s'",
    ),
    ("the newest 20 of all", "SELECT * FROM TABLE ORDER BY created DESC LIMIT 20"),
];

/// Each query as a plain statement, and then prepared.
fn everyday_cases(library: &Library, queries: &[(&str, &str)], ending: &str) -> Vec<Case> {
    let other_ids = Vec::from_iter((1..=20).rev().map(|n| format!(":id{n}")));
    let mut variables = Vec::from_iter(other_ids.iter().map(|name| (name.as_str(), library.documents)));
    variables.extend([(":id", library.documents), (":category", library.categories), (":comment", COMMENTS)]);

    let mut cases = Vec::new();
    for (name, query) in queries {
        let query = query.replace(":ids", &other_ids.join(", "));
        let used = Vec::from_iter(variables.iter().filter(|(name, _)| query.contains(name)));
        let sample = |seed: i64| {
            let mut rng = fastrand::Rng::with_seed(seed as u64);
            used.iter().fold(query.clone(), |query, (name, most)| {
                query.replace(name, &rng.i64(1..=*most).to_string())
            })
        };
        let settings = Vec::from_iter(
            used.iter().map(|(name, most)| format!("\\set {} random(1, {most})\n", &name[1..])),
        );
        cases.extend([(format!("{name}{ending}"), false), ("  prepared".into(), true)].map(
            |(name, is_prepared)| Case {
                name,
                statements: (0..SAMPLES).map(sample).collect(),
                of_layout: Vec::new(),
                script: Some((settings.concat() + &query, is_prepared)),
            },
        ));
    }
    cases
}

fn subtree_cases(library: &Library) -> Vec<Case> {
    let mut cases = Vec::new();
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
    db.run(&format!(
        "CREATE TABLE comments (id int PRIMARY KEY, document_id bigint);
         INSERT INTO comments SELECT n, 1 + abs(hashint4(n)::bigint) % {} FROM generate_series(1, {COMMENTS}) n",
        library.documents
    ));
    db.run("VACUUM ANALYZE hashed, comments");
    let header = [
        "query                               ",
        "plain, ms",
        "layout",
        "hashed",
        "plain, pages",
        "layout",
        "hashed",
    ];
    let table = Table::new(&format!("Queries in {bins} bins: times as ratios to the plain table"), &header);
    let measure = |case: Case| {
        let answers = tables.map(|table| {
            let rows = db.rows(&case.statements_on(table).join(";"));
            BTreeSet::from_iter(rows.iter().map(|row| row.split('|').take(2).collect::<String>()))
        });
        assert!(answers[0] == answers[1] && answers[0] == answers[2], "{}", case.name);
        let times = in_turn(&tables, |table| case.load_on(table).time(cluster, db, ""));
        let [layout, hashed] = [1, 2].map(|at| format!("{:.2}", times[at] / times[0]));
        let [a, b, c] = tables.map(|table| buffers(db, &case.statements_on(table)));
        table.row(&[&case.name, &format!("{:.3}", times[0]), &layout, &hashed, &a, &b, &c]);
    };
    let everyday = everyday_cases(library, &[&EVERYDAY[..], &BY_CREATED].concat(), "");
    for case in everyday.into_iter().chain(subtree_cases(library)) {
        measure(case);
    }
    library.with_global_index(|| {
        for case in everyday_cases(library, &BY_CREATED, ", global index") {
            measure(case);
        }
    });
    let [without, ratio] = other_table::cost(library);
    let [without, ratio] = [format!("{without:.3}"), format!("{ratio:.3}")];
    table.row(&[&"another table, sbp loaded", &without, &ratio, &"-", &"-", &"-", &"-"]);
}
