//! The instances in the paper by Codenotti et al., and the counterexample to its Theorem 5.

use sbp_tests::{Db, Tree};

#[track_caller]
fn assert_dispersals(tree: &Tree, capacity: i64, expected: &[(&str, i64)]) {
    let db = Db::with("");
    tree.load(&db, "t");
    for &(algo, dispersal) in expected {
        assert_eq!(db.dispersal("t", capacity, algo), dispersal, "{algo}");
    }
}

#[test]
fn figure_1_ffd_splits_every_node() {
    let tree = Tree::two_levels(4, &[25, 24, 23, 22]);
    assert_dispersals(&tree, 100, &[("approx", 8), ("auto", 8), ("ffd", 20)]);
}

#[test]
fn theorem_3_approx_nears_its_factor_of_two() {
    assert_dispersals(&Tree::theorem_3(50), 200, &[("approx", 5048), ("simple", 2696)]);
}

#[test]
fn theorem_3_does_not_fool_auto() {
    let db = Db::with("");
    Tree::theorem_3(50).load(&db, "t");
    let dispersal = db.dispersal("t", 200, "auto");
    assert!(dispersal <= 2696, "{dispersal}");
}

#[test]
fn figure_4_no_first_bin_helps_simple() {
    let expected = [("simple", 12), ("smart_simple", 12), ("range", 10), ("auto", 10)];
    assert_dispersals(&Tree::two_levels(5, &[1; 4]), 5, &expected);
    assert_dispersals(&Tree::two_levels(100, &[1; 99]), 100, &[("simple", 297), ("auto", 200)]);
}

#[test]
fn alternating_weights_give_simple_a_bin_for_each_leaf() {
    let tree = Tree::flat(&[1, 10].repeat(10));
    assert_dispersals(&tree, 10, &[("simple", 20), ("approx", 11), ("auto", 11)]);
}

#[test]
fn caterpillars_take_simple_past_three_halves() {
    assert_dispersals(&Tree::caterpillars(4, 5), 5, &[("simple", 37), ("smart_simple", 21), ("auto", 21)]);
    assert_dispersals(&Tree::caterpillars(20, 20), 20, &[("simple", 781), ("auto", 401)]);
}
