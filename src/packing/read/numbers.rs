//! Columns of weights or costs, kept as exact decimals.

use std::io::Write;

use pgrx::PgSqlErrorCode::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE;
use sbp_core::decimal::{Decimal, Round};

use super::keys::Order;
use crate::packing::phrases::some_of;
use crate::pg::{Failure, Kind, Value};

/// Why a value is not a usable number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    Null,
    Negative,
    NaN,
    Infinite,
}

impl Flaw {
    /// Every flaw, in the order of declaration.
    const ALL: [Self; 4] = [Self::Null, Self::Negative, Self::NaN, Self::Infinite];

    /// The word that stands for the flaw in place of a number's digits. It is above any 19 digits.
    #[inline]
    fn as_digits(self) -> u64 {
        !(self as u64)
    }

    /// The flaw that a word stands for, unless it is a number's digits.
    #[inline]
    fn from_digits(digits: u64) -> Option<Self> {
        Self::ALL.get(!digits as usize).copied()
    }
}

/// A column of weights or costs.
pub struct Numbers {
    pub kind: Kind,
    /// The digits of each number, or its flaw as [`Flaw::as_digits`] gives it.
    digits: Vec<u64>,
    /// The power of ten of each number. Empty for a column of integers.
    exponents: Vec<i32>,
    /// Whether some number had more than 19 digits, and was rounded up.
    pub rounded: bool,
}

impl Numbers {
    pub fn new(kind: Kind) -> Self {
        Self { kind, digits: Vec::new(), exponents: Vec::new(), rounded: false }
    }

    #[inline]
    pub fn push(&mut self, value: Option<Value>) {
        if self.kind == Kind::Integer {
            self.digits.push(match value {
                Some(value) => u64::try_from(value.word()).unwrap_or(Flaw::Negative.as_digits()),
                None => Flaw::Null.as_digits(),
            });
        } else {
            self.push_decimal(value);
        }
    }

    fn push_decimal(&mut self, value: Option<Value>) {
        let (digits, exponent) = match decode(self.kind, value) {
            Ok(number) => {
                let short = number.shortened(Round::Up);
                if number.digits > u64::MAX as u128 / 2 && number != short {
                    self.rounded = true;
                }
                (short.digits as u64, short.exponent)
            }
            Err(flaw) => (flaw.as_digits(), 0),
        };
        self.digits.push(digits);
        self.exponents.push(exponent);
    }

    #[inline]
    pub fn get(&self, index: usize) -> Result<Decimal, Flaw> {
        let digits = self.digits[index];
        let exponent = self.exponents.get(index).copied().unwrap_or(0);
        match Flaw::from_digits(digits) {
            Some(flaw) => Err(flaw),
            None => Ok(Decimal { digits: digits.into(), exponent }),
        }
    }

    pub fn reordered(mut self, order: &Order) -> Self {
        order.apply(&mut self.digits);
        order.apply(&mut self.exponents);
        self
    }
}

/// Decodes a value of an integer, floating-point or `numeric` type.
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
    let flawed = rows().filter(|&row| number(row).err() == Some(flaw));
    Failure::new(ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, format!("relation \"{table}\" has {kind} {what}"))
        .detail(format!("Rows: {}.", some_of(flawed, show)))
        .hint("Each must be zero or a positive, finite number. Mend these rows, or filter them in a view.")
        .raise()
}

/// Decodes a float as the decimal that PostgreSQL prints for it, the shortest that reads back.
fn float<F: Into<f64> + Copy + std::fmt::LowerExp>(value: F) -> Result<Decimal, Flaw> {
    match value.into() {
        wide if wide.is_nan() => Err(Flaw::NaN),
        wide if wide.is_infinite() => Err(Flaw::Infinite),
        wide if wide < 0.0 => Err(Flaw::Negative),
        // A small whole number need not be printed.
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
    const SHORT: u16 = 0b10;
    const SPECIAL: u16 = 0b11;
    const LONG_NEGATIVE: u16 = 0b01;
    const SHORT_SIGN_BIT: u16 = 0x2000;
    const INFINITY_BIT: u16 = 0x1000;
    /// So many digits in base 10000 fit in a [`Decimal`].
    const MOST_DIGITS: usize = 9;

    let mut words = bytes.chunks_exact(2).map(|pair| u16::from_ne_bytes([pair[0], pair[1]]));
    let header = words.next().ok_or(Flaw::NaN)?;
    let (negative, weight) = match header >> 14 {
        SPECIAL => return Err(if header & INFINITY_BIT == 0 { Flaw::NaN } else { Flaw::Infinite }),
        // The weight is in the low seven bits, with its sign.
        SHORT => (header & SHORT_SIGN_BIT != 0, (header << 9) as i16 >> 9),
        sign => (sign == LONG_NEGATIVE, words.next().ok_or(Flaw::NaN)? as i16),
    };

    let mut number = Decimal { digits: 0, exponent: 4 * (i32::from(weight) + 1) };
    for digit in words.by_ref().take(MOST_DIGITS) {
        number.digits = number.digits * 10_000 + u128::from(digit);
        number.exponent -= 4;
    }
    // Any further digits round the number up.
    if words.any(|digit| digit != 0) {
        number.digits += 1;
    }
    if negative && number.digits > 0 { Err(Flaw::Negative) } else { Ok(number) }
}
