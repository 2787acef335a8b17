//! Placements on which a careless rebalancer takes quadratic time.

use sbp_tests::Hostile;

use super::*;

/// Each case sets the leaves' bins to an expression, and gives the options.
fn check(shape: Hostile) {
    let db = Db::with("");
    for (bin, options) in [
        ("1", ""),
        ("1", r#""drain": [1]"#),
        ("CASE WHEN id = 20000 THEN 1 END", ""),
        ("(bin_id + 1) / 2", r#""fill": 0.8"#),
    ] {
        shape.load(&db, 20_000);
        db.run(&format!("UPDATE t SET bin_id = {bin} WHERE weight IS NOT NULL"));
        mend_within(&db, &call("100", options), "100");
        assert_eq!(db.rows("SELECT bin_id FROM t GROUP BY 1 HAVING sum(weight) > 100"), [""; 0]);
    }
}

#[test]
fn a_chain() {
    check(Hostile::Chain);
}

#[test]
fn a_star() {
    check(Hostile::Star);
}

#[test]
fn a_comb() {
    check(Hostile::Comb);
}

#[test]
fn all_weights_zero() {
    check(Hostile::Weightless);
}
