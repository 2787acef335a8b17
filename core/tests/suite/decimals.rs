use sbp_core::decimal::{Decimal, Round, Unit};

fn number(text: &str) -> Decimal {
    Decimal::parse(text.as_bytes(), Round::Up).unwrap().shortened(Round::Up)
}

#[test]
fn numbers_print_as_they_were_read() {
    for (text, printed) in
        [("0", "0"), ("1.50", "1.5"), ("1e3", "1000"), ("12.5E-4", "0.00125"), ("0.000", "0")]
    {
        assert_eq!(number(text).to_string(), printed);
    }
    for text in ["", ".", "-1", "NaN", "inf", "1.2.3", "1e"] {
        assert_eq!(Decimal::parse(text.as_bytes(), Round::Up), None, "{text}");
    }
}

#[test]
fn decimals_add_exactly() {
    let unit = Unit::fitting(["0.1", "0.20", "0"].map(number).into_iter(), 1000);
    assert_eq!(unit, Unit { exponent: -1, exact: true });
    assert_eq!(unit.count(number("0.39"), Round::Down), 3);
}

#[test]
fn a_coarser_unit_rounds_weights_up() {
    let numbers = ["1e-300", "1e300", "3.3333"].map(number);
    let unit = Unit::fitting(numbers.into_iter(), 5000);
    assert_eq!(unit, Unit { exponent: 297, exact: false });
    assert_eq!(numbers.map(|number| unit.count(number, Round::Up)), [1, 1000, 1]);
}
