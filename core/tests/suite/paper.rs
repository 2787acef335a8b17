//! The instances of Codenotti et al. (2004), and the one that refutes its Theorem 5.

use sbp_core::algo::{approx, ffd, range, simple, smart_simple};
use sbp_core::dispersal::total;

use crate::shapes;

#[test]
fn figure_1() {
    let tree = shapes::figure_1(4, 100);
    assert_eq!(total(&tree, &approx(&tree, 100)), 8);
    assert_eq!(total(&tree, &ffd(&tree, 100)), 20);
}

#[test]
fn theorem_3() {
    let tree = shapes::theorem_3(50);
    assert_eq!(total(&tree, &approx(&tree, 200)), 5048);
    assert_eq!(total(&tree, &simple(&tree, 200)), 2696);
}

#[test]
fn figure_4() {
    let tree = shapes::figure_4(5);
    assert_eq!(total(&tree, &simple(&tree, 5)), 12);
    assert_eq!(total(&tree, &smart_simple(&tree, 5).unwrap()), 12);
    assert_eq!(total(&tree, &approx(&tree, 5)), 10);
    let tree = shapes::figure_4(100);
    assert_eq!(total(&tree, &simple(&tree, 100)), 297);
    assert_eq!(total(&tree, &approx(&tree, 100)), 200);
}

#[test]
fn alternating_weights() {
    let tree = shapes::alternating();
    assert_eq!(total(&tree, &simple(&tree, 10)), 20);
    assert_eq!(total(&tree, &approx(&tree, 10)), 11);
}

#[test]
fn simple_is_not_within_three_halves() {
    for (c, m, cut, optimum) in [(5, 4, 37, 21), (20, 20, 781, 401)] {
        let tree = shapes::caterpillars(c, m);
        assert_eq!(total(&tree, &simple(&tree, c)), cut);
        assert_eq!(total(&tree, &range(&tree, c)), optimum);
    }
}
