//! How good `auto`'s packings are, beside the published results: `make bench-quality DATA=dir`.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};

use fastrand::Rng;
use sbp_tests::{DataDir, Db, Target, Tree};

use crate::table::{Table, or_dash};
use crate::timing::{Seconds, timed};

/// Times are summed up separately for trees of up to this many rows.
const SMALL: i64 = 100_000;

const THOROUGH: &str = r#"{"effort": "thorough"}"#;

pub fn run() {
    let data = DataDir::from_environment();
    let db = Db::with("SET work_mem = '256MB'");
    let targets = data.targets();
    for cases in targets.chunk_by(|a, b| a.tree() == b.tree()) {
        data.load_tree(&db, cases[0].tree());
        db.run(&format!("VACUUM {}", cases[0].tree()));
    }
    open_bins(&db, &targets, "Normal effort", "{}", "taxsbp");
    open_bins(&db, &targets, "Thorough effort", THOROUGH, "best_known");
    fewest_bins(&db, &targets);
    even_shards(&db, &targets);
    small_problems(&db, &data.optima());
    if data.has("falkenauer") {
        bin_packing(&db, &data, "as listed", |_| ());
        // The `t` instances list their items bin by bin, which gives the answer away to `range`.
        bin_packing(&db, &data, "shuffled", |sizes| Rng::with_seed(1).shuffle(sizes));
    }
}

struct Outcome {
    dispersal: i64,
    lower_bound: i64,
    bins: i64,
    optimal: bool,
    time: Seconds,
}

/// One timed call of `sbp_report`, or `None` if it could not pack the leaves into the bins asked for.
fn pack(db: &Db, table: &str, capacity: i64, options: &str) -> Option<Outcome> {
    let sql = format!(
        "SELECT r->'dispersal', r->'lower_bound', r->'bins', (r->'optimal')::bool::int,
                (r->'unplaced')::int + (r->'overfull')::int
         FROM sbp_report('{table}', 'weight', {capacity}, options => '{options}') r"
    );
    let (rows, time) = timed(|| db.try_rows(&sql));
    let rows = rows.inspect_err(|error| eprintln!("{table} at {capacity}: {error:?}")).ok()?;
    let figures: Vec<i64> = rows[0].split('|').map(|text| text.parse().expect("an integer")).collect();
    let [dispersal, lower_bound, bins, optimal, 0] = figures[..] else { panic!("{sql}\nis no packing") };
    Some(Outcome { dispersal, lower_bound, bins, optimal: optimal == 1, time })
}

/// As many bins as sbp likes, beside the column `rival`.
fn open_bins(db: &Db, targets: &[Target], title: &str, options: &str, rival: &str) {
    let header = [
        "tree",
        "capacity",
        "simple_bound",
        "lower_bound",
        "sbp",
        rival,
        "min_bins",
        "bins",
        "taxsbp_bins",
        "seconds",
    ];
    let table = Table::new(title, &header);
    let mut results = Vec::new();
    for case in targets {
        let ours = pack(db, case.tree(), case.get("capacity"), options).expect("a packing");
        table.row(&[
            &case.tree(),
            &case.get("capacity"),
            &case.get("simple_bound"),
            &ours.lower_bound,
            &ours.dispersal,
            &or_dash(case.optional(rival)),
            &case.get("min_bins"),
            &ours.bins,
            &or_dash(case.optional("taxsbp_bins")),
            &ours.time,
        ]);
        results.push((case, ours));
    }
    sum_up(db, &results, rival);
    let ours: i64 = results.iter().map(|(case, ours)| ours.bins - case.get("min_bins")).sum();
    let theirs = excess(&results, "taxsbp_bins", "min_bins");
    println!("- Bins above `min_bins`, summed: {ours} (`taxsbp_bins`: {theirs}).");
}

fn fewest_bins(db: &Db, targets: &[Target]) {
    const RIVAL: &str = "kahypar_at_min_bins";
    let header = ["tree", "capacity", "bins", "simple_bound", "lower_bound", "sbp", RIVAL, "seconds"];
    let table = Table::new("The fewest bins, normal effort", &header);
    let mut results = Vec::new();
    for case in targets {
        let (capacity, bins) = (case.get("capacity"), case.get("min_bins"));
        let ours = pack(db, case.tree(), capacity, &format!(r#"{{"bins": {bins}}}"#));
        table.row(&[
            &case.tree(),
            &capacity,
            &bins,
            &case.get("simple_bound"),
            &or_dash(ours.as_ref().map(|ours| ours.lower_bound)),
            &or_dash(ours.as_ref().map(|ours| ours.dispersal)),
            &or_dash(case.optional(RIVAL)),
            &or_dash(ours.as_ref().map(|ours| ours.time)),
        ]);
        results.extend(ours.map(|ours| (case, ours)));
    }
    sum_up(db, &results, RIVAL);
    println!("- Not packed: {} of {}.", targets.len() - results.len(), targets.len());
}

/// The cost of evenness is measured against the same bins and capacity given outright, which have no floor.
fn even_shards(db: &Db, targets: &[Target]) {
    let header =
        ["tree", "bins", "lower_bound", "sbp", "evenness cost", "lightest / mean", "heaviest / mean"];
    let table = Table::new("Even shards, normal effort", &header);
    for tree in targets.chunk_by(|a, b| a.tree() == b.tree()).map(|cases| cases[0].tree()) {
        for bins in [16, 64, 128] {
            let options = format!(r#"options => '{{"bins": {bins}, "oversize": "isolate"}}'"#);
            let row = db.text(&format!(
                "SELECT r->'lower_bound', r->'dispersal', (r->'dispersal')::int - (uneven->'dispersal')::int,
                        round(min / avg, 2), round(max / avg, 2)
                 FROM sbp_report('{tree}', 'weight', {options}) r,
                      sbp_report('{tree}', 'weight', (r->'capacity')::numeric, {options}) uneven,
                      LATERAL (SELECT min(load::numeric), max(load::numeric), avg(load::numeric)
                               FROM jsonb_array_elements(r->'bin_loads') load) loads"
            ));
            let [bound, ours, cost, lightest, heaviest] = row.split('|').collect::<Vec<_>>()[..] else {
                unreachable!("the query has five columns")
            };
            table.row(&[&tree, &bins, &bound, &ours, &cost, &lightest, &heaviest]);
        }
    }
}

/// Each problem is a JSON object with its tree, its arguments and its proven optimum.
fn small_problems(db: &Db, problems: &[String]) {
    let mut reached = 0;
    for problem in problems {
        let problem = format!("(SELECT $json${problem}$json$::jsonb) problem (p)");
        let of = db.text(&format!("SELECT p->>'weight_type' FROM {problem}"));
        db.run(&format!(
            "DROP TABLE IF EXISTS small;
             CREATE TABLE small AS
             SELECT key::int AS id, value::int AS parent_id, (p->'weights'->>key)::{of} AS weight,
                    (p->'costs'->>key)::numeric AS cost
             FROM {problem}, jsonb_each_text(p->'parents')"
        ));
        reached += db.int(&format!(
            "SELECT (r->'dispersal' = p->'optimum')::int
             FROM {problem}, sbp_report('small', 'weight', (p->>'capacity')::numeric, options => p->'options') r"
        ));
    }
    if !problems.is_empty() {
        println!("\n### Small problems\n\n- At the proven optimum: {reached} of {}.", problems.len());
    }
}

fn sum_up(db: &Db, results: &[(&Target, Outcome)], rival: &str) {
    let compared = || results.iter().filter(|(case, _)| case.optional(rival).is_some());
    let count =
        |order| compared().filter(|(case, ours)| ours.dispersal.cmp(&case.get(rival)) == order).count();
    let [below, equal, above] = [-1, 0, 1].map(|sign| count(sign.cmp(&0)));
    println!("\n- Against `{rival}`: {below} below, {equal} equal, {above} above.");

    let ours: i64 = compared().map(|(case, ours)| ours.dispersal - case.get("simple_bound")).sum();
    let theirs = excess(results, rival, "simple_bound");
    println!("- Dispersal above `simple_bound`, summed over those cases: {ours} (`{rival}`: {theirs}).");

    let gap: i64 = results.iter().map(|(_, ours)| ours.dispersal - ours.lower_bound).sum();
    let proven = results.iter().filter(|(_, ours)| ours.optimal).count();
    println!(
        "- Proven optimal: {proven} of {}. Dispersal above `lower_bound`, summed: {gap}.",
        results.len()
    );

    let slowest = |rows: i64| {
        let within = |case: &Target| db.int(&format!("SELECT count(*) FROM {}", case.tree())) <= rows;
        or_dash(results.iter().filter(|(case, _)| within(case)).map(|(_, ours)| ours.time).max())
    };
    println!(
        "- Slowest call: {} s; on trees of up to {SMALL} rows, {} s.",
        slowest(i64::MAX),
        slowest(SMALL)
    );
}

/// How far one column is above another, summed over the cases that have both.
fn excess(results: &[(&Target, Outcome)], column: &str, base: &str) -> i64 {
    results.iter().filter_map(|(case, _)| Some(case.optional(column)? - case.get(base))).sum()
}

/// Under one root, dispersal is the number of bins. A class is a name's letters and the number of items.
fn bin_packing(db: &Db, data: &DataDir, order: &str, arrange: fn(&mut [u64])) {
    let header = ["class", "instances", "at the optimum", "1 above", "more above", "proven", "most seconds"];
    let table = Table::new(&format!("Falkenauer's instances, {order}, thorough effort"), &header);
    let mut classes: BTreeMap<(String, usize), Vec<(i64, Outcome)>> = BTreeMap::new();
    let number = |text: &str| text.parse::<i64>().expect("an integer");
    for line in BufReader::new(data.open("falkenauer")).lines().skip(1) {
        let line = line.expect("read an instance");
        let [name, capacity, optimum, sizes] = line.split(',').collect::<Vec<_>>()[..] else {
            panic!("expected name,capacity,optimum,sizes: {line}")
        };
        let mut sizes: Vec<_> = sizes.split(' ').map(|size| number(size) as u64).collect();
        arrange(&mut sizes);
        Tree::flat(&sizes).load(db, "instance");
        let ours = pack(db, "instance", number(capacity), THOROUGH).expect("a packing");
        assert!(ours.lower_bound <= number(optimum), "the bound on {name} is above its optimum");
        let family = name.chars().take_while(char::is_ascii_alphabetic).collect();
        classes.entry((family, sizes.len())).or_default().push((ours.bins - number(optimum), ours));
    }
    for ((family, size), results) in classes {
        let count = |above: fn(i64) -> bool| results.iter().filter(|result| above(result.0)).count();
        table.row(&[
            &format!("{family}{size}"),
            &results.len(),
            &count(|above| above <= 0),
            &count(|above| above == 1),
            &count(|above| above > 1),
            &results.iter().filter(|(_, ours)| ours.optimal).count(),
            &or_dash(results.iter().map(|(_, ours)| ours.time).max()),
        ]);
    }
}
