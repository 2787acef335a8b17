//! Columns of weights or costs, kept as exact decimals.

use std::io::Write;

use pgrx::PgSqlErrorCode::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE;
use sbp_core::decimal::{Decimal, Round};

use super::keys::Order;
use crate::packing::wording::some_of;
use crate::pg::{Failure, Kind, Value};

/// Why a value is not a usable number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    Null,
    Negative,
    NaN,
    Infinite,
}

const FLAWS: [Flaw; 4] = [Flaw::Null, Flaw::Negative, Flaw::NaN, Flaw::Infinite];

pub struct Numbers {
    pub kind: Kind,
    /// A flaw is stored as `!(flaw as u64)`, which is above any 19 digits.
    digits: Vec<u64>,
    /// Empty for a column of integers.
    exponents: Vec<i32>,
    /// Some number had more than 19 digits, and was rounded up.
    pub rounded: bool,
}

impl Numbers {
    pub fn new(kind: Kind) -> Self {
        Self { kind, digits: Vec::new(), exponents: Vec::new(), rounded: false }
    }

    #[inline]
    pub fn push(&mut self, value: Option<Value>) {
        if self.kind == Kind::Integer {
            let digits = value.map(|value| value.word().try_into().unwrap_or(!(Flaw::Negative as u64)));
            return self.digits.push(digits.unwrap_or(!(Flaw::Null as u64)));
        }
        self.push_decimal(value);
    }

    fn push_decimal(&mut self, value: Option<Value>) {
        let number = decode(self.kind, value);
        self.rounded |= number.is_ok_and(|number| {
            number.digits > u64::MAX as u128 / 2 && number != number.shortened(Round::Up)
        });
        let (digits, exponent) = match number.map(|number| number.shortened(Round::Up)) {
            Ok(number) => (number.digits as u64, number.exponent),
            Err(flaw) => (!(flaw as u64), 0),
        };
        self.digits.push(digits);
        self.exponents.push(exponent);
    }

    #[inline]
    pub fn get(&self, index: usize) -> Result<Decimal, Flaw> {
        let (digits, exponent) = (self.digits[index], self.exponents.get(index).copied().unwrap_or(0));
        FLAWS.get(!digits as usize).map_or(Ok(Decimal { digits: digits.into(), exponent }), |&flaw| Err(flaw))
    }

    pub fn reordered(mut self, order: &Order) -> Self {
        order.apply(&mut self.digits);
        order.apply(&mut self.exponents);
        self
    }
}

/// A value of a numeric type of this kind.
#[inline]
pub fn decode(kind: Kind, value: Option<Value>) -> Result<Decimal, Flaw> {
    let value = value.ok_or(Flaw::Null)?;
    match kind {
        Kind::Integer => value.word().try_into().map(Decimal::integer).map_err(|_| Flaw::Negative),
        Kind::Float4 => float(f32::from_bits(value.word() as u32)),
        Kind::Float8 => float(f64::from_bits(value.word() as u64)),
        _ => numeric(value.bytes()),
    }
}

/// Raises an error that names the rows whose number is negative, NaN or infinite, if any is.
pub fn refuse_flaws<R: Copy, I: Iterator<Item = R>>(
    table: &str,
    what: &str,
    rows: impl Fn() -> I,
    number: impl Fn(R) -> Result<Decimal, Flaw>,
    show: impl Fn(R) -> String,
) {
    let Some(flaw) = rows().find_map(|row| number(row).err().filter(|&flaw| flaw != Flaw::Null)) else {
        return;
    };
    let kind = match flaw {
        Flaw::Negative => "negative",
        Flaw::Infinite => "infinite",
        Flaw::NaN | Flaw::Null => "NaN",
    };
    Failure::new(ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, format!("relation \"{table}\" has {kind} {what}"))
        .detail(format!("Rows: {}.", some_of(rows().filter(|&row| number(row).err() == Some(flaw)), show)))
        .hint("Each must be zero or a positive, finite number. Mend these rows, or filter them in a view.")
        .raise()
}

/// A float counts as the decimal that PostgreSQL prints for it, the shortest that reads back.
fn float<F: Into<f64> + Copy + std::fmt::LowerExp>(value: F) -> Result<Decimal, Flaw> {
    match value.into() {
        wide if wide.is_nan() => Err(Flaw::NaN),
        wide if wide.is_infinite() => Err(Flaw::Infinite),
        wide if wide < 0.0 => Err(Flaw::Negative),
        wide if wide < 1e7 && wide == f64::from(wide as u32) => Ok(Decimal::integer(wide as u64)),
        _ => {
            let mut text = std::io::Cursor::new([0; 32]);
            write!(text, "{value:e}").expect("a float prints in 32 bytes");
            Decimal::parse(&text.get_ref()[..text.position() as usize], Round::Up).ok_or(Flaw::NaN)
        }
    }
}

/// Decodes the stored form of `numeric`, which pg_upgrade keeps fixed: a header, then digits in
/// base 10000. See `NumericChoice` in the server's numeric.c.
fn numeric(bytes: &[u8]) -> Result<Decimal, Flaw> {
    let mut words = bytes.chunks_exact(2).map(|pair| u16::from_ne_bytes([pair[0], pair[1]]));
    let header = words.next().ok_or(Flaw::NaN)?;
    let (negative, weight) = match header >> 14 {
        0b11 => return Err(if header & 0x1000 == 0 { Flaw::NaN } else { Flaw::Infinite }),
        0b10 => (header & 0x2000 != 0, (header << 9) as i16 >> 9),
        sign => (sign == 1, words.next().ok_or(Flaw::NaN)? as i16),
    };
    let mut number = Decimal { digits: 0, exponent: 4 * (i32::from(weight) + 1) };
    for digit in words.by_ref().take(9) {
        number =
            Decimal { digits: number.digits * 10_000 + u128::from(digit), exponent: number.exponent - 4 };
    }
    number.digits += u128::from(words.any(|digit| digit != 0));
    if negative && number.digits > 0 { Err(Flaw::Negative) } else { Ok(number) }
}
