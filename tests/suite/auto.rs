//! What `auto` promises at every effort, and which algorithms take which options.

use sbp_tests::sqlstate::*;
use sbp_tests::{Db, Tree};

use crate::placed::{database_of, holds, packing, place, problem, report};
use crate::{SMALL_PACKING, SMALL_TREE, pack_with};

#[test]
fn it_is_never_worse_than_approx_or_range() {
    let db = Db::with("");
    for seed in 0..6 {
        Tree::random(seed, 150, 30).load(&db, "t");
        let rival = db.dispersal("t", 70, "approx").min(db.dispersal("t", 70, "range"));
        for effort in ["fast", "normal"] {
            place(&db, &problem(70, &format!(r#"{{"effort": "{effort}"}}"#)));
            holds(&db, "max(load) <= 70 AND min(bin_id) = 1 AND max(bin_id) = count(*) FROM loads");
            holds(&db, &format!("sum(dispersal) <= {rival} FROM nodes"));
        }
    }
}

#[test]
fn every_effort_finds_the_packing_that_best_fit_misses() {
    let db = database_of(&Tree::flat(&[51, 27, 26, 23, 23].repeat(6)));
    let best_fit = db.dispersal("t", 100, "approx");
    for effort in ["fast", "normal", "THOROUGH"] {
        let arguments = problem(100, &format!(r#"{{"effort": "{effort}"}}"#));
        assert_eq!(report(&db, &arguments, "bins optimal"), "9|true", "{effort}");
    }
    assert!(best_fit > 9);
}

#[test]
fn the_bound_sees_that_large_leaves_cannot_share() {
    let db = database_of(&Tree::flat(&[6; 20]));
    assert_eq!(report(&db, &problem(10, "{}"), "dispersal lower_bound optimal"), "20|20|true");
}

#[test]
fn results_repeat_in_any_session_and_physical_order() {
    let db = database_of(&Tree::random(3, 400, 30));
    let calls = [packing(90, "{}"), packing("NULL", r#"{"bins": 7}"#)];
    let first = calls.each_ref().map(|call| db.bins(call));
    db.run("CREATE INDEX shuffled ON t (md5(id::text)); CLUSTER t USING shuffled");
    let other = db.session("postgres");
    assert_eq!(calls.each_ref().map(|call| other.bins(call)), first);
}

#[test]
fn other_algorithms_refuse_its_options() {
    let db = Db::with(&format!("{SMALL_TREE} ALTER TABLE t ADD bin_id int"));
    let refused = |algo: &str, option: &str, value: &str| {
        let call = format!(r#"sbp_partition('t', NULL, 10, '{algo}', options => '{{"{option}": {value}}}')"#);
        db.refuses(&call, FEATURE_NOT_SUPPORTED).names(algo).names(option).hints("auto");
    };
    for algo in ["approx", "simple", "smart_simple", "range", "ffd", "current"] {
        refused(algo, "effort", r#""fast""#);
        refused(algo, "keep_together", "[2]");
        refused(algo, "isolate", "[2]");
        refused(algo, "pin", r#"{"2": 1}"#);
        if algo != "current" {
            refused(algo, "bins", "2");
            refused(algo, "imbalance", "0.1");
            refused(algo, "capacities", "[10, 10]");
        }
    }
    for algo in ["approx", "simple", "ffd", "current"] {
        refused(algo, "cost_col", r#""id""#);
    }
}

#[test]
fn a_null_option_is_not_given() {
    let options = r#"{"bins": null, "pin": null, "effort": null, "keep_together": []}"#;
    assert_eq!(Db::with(SMALL_TREE).bins(&pack_with(options)), SMALL_PACKING);
}
