//! Time and memory beside a plain scan, hostile shapes, and the delay of a timeout:
//! `make bench ROWS='1000000 10000000' DATA=dir`. `T=rows`, `T=map` or `T=paths` runs one part.

use std::fmt::Display;
use std::time::Duration;

use sbp_tests::sqlstate::QUERY_CANCELED;
use sbp_tests::{Cluster, DataDir, Db, Hostile};

use crate::table::{Table, or_dash};
use crate::timing::{Cost, Seconds, cost, timed};
use crate::workload::{self, CALLS, Keys, Workload};
use crate::{map, paths};

const DEFAULT_ROWS: [i64; 2] = [1_000_000, 10_000_000];
/// Above this many rows, only the plain form of a tree gets every call, and the others one round.
const LARGE: i64 = 5_000_000;
/// The other calls differ from these only in the solving, which does not depend on the keys.
const MAIN_CALLS: [&str; 3] = ["auto", "approx", "aggregate"];
const ROUNDS: usize = 2;
const TIMEOUTS_PER_CALL: usize = 6;

pub fn run() {
    let settings = [("max_parallel_workers_per_gather", "0"), ("autovacuum", "off")];
    let cluster = Cluster::new(&settings);
    let db = cluster.database();
    let (sizes, wanted) = (sizes(), std::env::var("T").unwrap_or_default());
    let real = std::env::var_os("DATA").filter(|dir| !dir.is_empty()).map(|_| {
        let data = DataDir::from_environment();
        let name = data.largest_tree();
        data.load_tree(&db, &name);
        name
    });
    workload::generate(&db, sizes[0]);
    let tree = real.as_deref().unwrap_or("generated");
    if "paths".contains(&wanted) {
        paths::run(&db, tree);
    }
    if "map".contains(&wanted) {
        map::run(&db, tree, &sizes.iter().map(|rows| 10 * rows).collect::<Vec<_>>());
    }
    if "rows".contains(&wanted) {
        by_row(db, real, sizes);
    }
}

fn by_row(db: Db, real: Option<String>, sizes: Vec<i64>) {
    if let Some(name) = real {
        let first = measure(&db, Workload::place(&db, &name), &CALLS, true);
        other_forms(&db, &name, first, &[false]);
    }
    hostile_shapes(&db, sizes[0] / 2 * 2);
    for &rows in &sizes {
        workload::generate(&db, rows);
        let first = measure(&db, Workload::place(&db, "generated"), &CALLS, rows == sizes[0]);
        if Some(&rows) == sizes.last() {
            timeouts(&db, &first);
        }
        other_forms(&db, "Generated tree", first, &[false, true]);
    }
}

/// `ROWS`, ascending.
fn sizes() -> Vec<i64> {
    let given = std::env::var("ROWS").unwrap_or_default();
    let size = |text: &str| text.parse().ok().filter(|&rows| rows >= 100).expect("ROWS: integers from 100");
    let mut sizes: Vec<i64> = given.split([' ', ',']).filter(|text| !text.is_empty()).map(size).collect();
    sizes.sort_unstable();
    if sizes.is_empty() { DEFAULT_ROWS.to_vec() } else { sizes }
}

struct Measured {
    workload: Workload,
    scan: Seconds,
    recursive_query: Option<Seconds>,
    /// One for each of [`CALLS`].
    calls: [Option<Cost>; CALLS.len()],
}

/// Scans are spread among the calls, so that a busy spell of the machine cannot favour either.
fn measure(db: &Db, workload: Workload, wanted: &[&str], with_recursive_query: bool) -> Measured {
    let mut scans = Vec::new();
    let mut calls = [None::<Cost>; CALLS.len()];
    let is_plain = wanted.len() == CALLS.len();
    for round in 0..if workload.rows > LARGE && !is_plain { 1 } else { ROUNDS } {
        let due = |call: &str| if round == 0 { wanted.contains(&call) } else { MAIN_CALLS.contains(&call) };
        for (call, best) in CALLS.iter().zip(&mut calls).filter(|(call, _)| due(call)) {
            if MAIN_CALLS.contains(call) {
                scans.push(cost(db, &workload.scan()).time);
            }
            let new = cost(db, &workload.statement(call));
            let old = best.unwrap_or(new);
            *best = Some(Cost { time: old.time.min(new.time), bytes: old.bytes.max(new.bytes) });
        }
    }
    let recursive_query = with_recursive_query.then(|| cost(db, &workload.recursive_query()).time);
    Measured { workload, scan: scans.into_iter().min().expect("a scan"), recursive_query, calls }
}

/// Measures the tree with other keys and in two tables, and prints those figures below the first.
fn other_forms(db: &Db, title: &str, first: Measured, two_tables: &[bool]) {
    let plain = first.workload;
    let forms = two_tables.iter().flat_map(|&two| Keys::ALL.map(|keys| (keys, two))).skip(1);
    let mut all = vec![first];
    all.extend(forms.map(|(keys, two)| measure(db, plain.reshape(db, keys, two), &MAIN_CALLS, false)));

    let title = format!("{title}, {} rows", plain.rows);
    let table = Table::new(&format!("{title}: scans"), &[&["keys", "scan, s", "CTE"], &CALLS[..]].concat());
    for each in &all {
        let scans = |time: Seconds| format!("{:.1}", time.0.div_duration_f64(each.scan.0));
        let scan = format!("{:.3}", each.scan.0.as_secs_f64());
        let start = [each.workload.name(), scan, or_dash(each.recursive_query.map(scans))];
        print(&table, start, each.calls.map(|cost| or_dash(cost.map(|cost| scans(cost.time)))));
    }
    let table = Table::new(&format!("{title}: bytes a row"), &[&["keys"], &CALLS[..]].concat());
    for each in &all {
        let bytes = each.calls.map(|cost| or_dash(cost.map(|cost| cost.bytes / plain.rows as u64)));
        print(&table, [each.workload.name()], bytes);
    }
}

fn hostile_shapes(db: &Db, rows: i64) {
    let table =
        Table::new(&format!("Hostile shapes, {rows} rows: seconds"), &[&["shape"], &CALLS[..]].concat());
    let time_all = |name: &str, capacity: i64, unit_capacity: i64| {
        let workload = Workload { rows, keys: Keys::Sequential, two_tables: false, capacity, unit_capacity };
        let seconds = CALLS.map(|call| {
            let sql = format!("SET LOCAL statement_timeout = '60s'; {}", workload.statement(call));
            match timed(|| db.try_rows(&sql)) {
                (Ok(_), time) => time.to_string(),
                (Err(error), time) => format!("{time} ({})", error.code().expect("a live server").code()),
            }
        });
        print(&table, [name.to_lowercase()], seconds);
    };
    for shape in Hostile::ALL {
        shape.load(db, rows);
        let unit_capacity = if matches!(shape, Hostile::Comb) { 1 } else { Hostile::CAPACITY };
        time_all(&format!("{shape:?}"), Hostile::CAPACITY, unit_capacity);
    }
    db.run("UPDATE t SET weight = 1::bigint << 62 WHERE weight = 0");
    time_all("past 2^63", i64::MAX, Hostile::CAPACITY);
}

/// The calls share most of their phases, so each is stopped at different shares of its time.
fn timeouts(db: &Db, measured: &Measured) {
    let title = format!("Delay of a timeout, {} rows", measured.workload.rows);
    let table = Table::new(&title, &["call", "stopped", "worst, ms", "when set to, ms"]);
    for (position, (call, cost)) in CALLS.iter().zip(measured.calls).enumerate() {
        let whole = cost.expect("the plain form gets every call").time.0;
        let offset = (position + 1) as f64 / (CALLS.len() + 1) as f64;
        let (mut stopped, mut worst) = (0, (Duration::ZERO, 0));
        for point in 0..TIMEOUTS_PER_CALL {
            let limit = whole.mul_f64((point as f64 + offset) / TIMEOUTS_PER_CALL as f64).as_millis().max(1);
            let sql = format!("SET LOCAL statement_timeout = {limit}; {}", measured.workload.statement(call));
            let (result, time) = timed(|| db.try_rows(&sql));
            if let Err(error) = result {
                assert_eq!(error.code().map(|code| code.code()), Some(QUERY_CANCELED), "{error:?}");
                stopped += 1;
            }
            // A call that ends late without noticing the timeout counts too.
            worst = worst.max((time.0.saturating_sub(Duration::from_millis(limit as u64)), limit));
        }
        table.row(&[call, &stopped, &worst.0.as_millis(), &worst.1]);
    }
}

fn print<const N: usize>(table: &Table, start: [String; N], calls: [String; CALLS.len()]) {
    table.row(&start.iter().chain(&calls).map(|cell| cell as &dyn Display).collect::<Vec<_>>());
}
