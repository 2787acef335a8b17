//! Decimal numbers, and the common unit that turns a column of them into integers.

use std::cmp::Ordering;
use std::fmt;

use crate::interrupt::Polled;

/// Which way to round a number that cannot be held exactly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Round {
    Down,
    Up,
}

/// `digits` × 10^`exponent`, never negative.
#[derive(Clone, Copy, Debug, Default)]
pub struct Decimal {
    pub digits: u128,
    pub exponent: i32,
}

impl Decimal {
    pub const ONE: Self = Self::integer(1);

    pub const fn integer(value: u64) -> Self {
        Self { digits: value as u128, exponent: 0 }
    }

    /// Reads `12`, `0.5` or `1.5e-3`, keeping 37 significant digits. `None` for anything else,
    /// negative numbers included.
    pub fn parse(text: &[u8], round: Round) -> Option<Self> {
        let (mantissa, exponent) = match text.iter().position(|byte| byte.eq_ignore_ascii_case(&b'e')) {
            Some(at) => (&text[..at], str::from_utf8(&text[at + 1..]).ok()?.parse::<i16>().ok()?),
            None => (text, 0),
        };
        let mut value = Self { digits: 0, exponent: exponent.into() };
        let mut in_fraction = false;
        let mut lost_digits = false;
        for &byte in mantissa {
            match byte {
                b'.' if !in_fraction => in_fraction = true,
                b'0'..=b'9' if value.digits < 10u128.pow(36) => {
                    value.digits = value.digits * 10 + u128::from(byte - b'0');
                    if in_fraction {
                        value.exponent -= 1;
                    }
                }
                b'0'..=b'9' => {
                    lost_digits |= byte != b'0';
                    if !in_fraction {
                        value.exponent += 1;
                    }
                }
                _ => return None,
            }
        }
        if lost_digits && round == Round::Up {
            value.digits += 1;
        }
        mantissa.iter().any(u8::is_ascii_digit).then_some(value)
    }

    /// Reads a number as [`Self::parse`] does, rounding down. `None` for zero too.
    pub fn parse_positive(text: &str) -> Option<Self> {
        Self::parse(text.as_bytes(), Round::Down).filter(|number| number.digits > 0)
    }

    /// The same number in 19 significant digits, which fit in 64 bits, with no zeros that end a fraction.
    #[inline]
    pub fn shortened(mut self, round: Round) -> Self {
        while self.digits > 10u128.pow(19) {
            self = Self { digits: divide(self.digits, 10, round), exponent: self.exponent + 1 };
        }
        while self.exponent < 0 && (self.digits as u64).is_multiple_of(10) {
            self = Self { digits: (self.digits as u64 / 10).into(), exponent: self.exponent + 1 };
        }
        self
    }

    /// The product, rounded down.
    pub fn times(self, other: Self) -> Self {
        let a = self.shortened(Round::Down);
        let b = other.shortened(Round::Down);
        Self { digits: a.digits * b.digits, exponent: a.exponent + b.exponent }
    }

    /// How many units of 10^`exponent` this is, or `u128::MAX` if that is too many.
    #[inline]
    pub fn in_units(self, exponent: i32, round: Round) -> u128 {
        let power = 10u128.checked_pow(self.exponent.abs_diff(exponent)).unwrap_or(u128::MAX);
        if self.exponent >= exponent {
            self.digits.saturating_mul(power)
        } else {
            divide(self.digits, power, round)
        }
    }

    pub fn to_f64(self) -> f64 {
        format!("{}e{}", self.digits, self.exponent).parse().unwrap_or(f64::INFINITY)
    }
}

fn divide(dividend: u128, divisor: u128, round: Round) -> u128 {
    if round == Round::Up { dividend.div_ceil(divisor) } else { dividend / divisor }
}

impl Ord for Decimal {
    fn cmp(&self, other: &Self) -> Ordering {
        let exponent = self.exponent.min(other.exponent);
        self.in_units(exponent, Round::Down).cmp(&other.in_units(exponent, Round::Down))
    }
}

impl PartialOrd for Decimal {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Decimal {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Decimal {}

impl fmt::Display for Decimal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = self.exponent.unsigned_abs() as usize;
        if self.digits == 0 {
            return out.write_str("0");
        }
        if self.exponent >= 0 {
            return write!(out, "{}{}", self.digits, "0".repeat(places));
        }

        let digits = self.digits.to_string();
        let text = "0".repeat((places + 1).saturating_sub(digits.len())) + &digits;
        let (whole, fraction) = text.split_at(text.len() - places);
        match fraction.trim_end_matches('0') {
            "" => out.write_str(whole),
            fraction => write!(out, "{whole}.{fraction}"),
        }
    }
}

/// The unit of a column of numbers: 10^`exponent`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unit {
    pub exponent: i32,
    /// Whether every number is a whole count of units, so that none had to be rounded up.
    pub exact: bool,
}

impl Unit {
    pub const ONE: Self = Self { exponent: 0, exact: true };

    /// The largest unit, up to 1, that keeps every number whole. If their sum would then pass
    /// `limit`, the smallest unit that keeps it within. `limit` is at least the count of numbers.
    pub fn fitting(numbers: impl Iterator<Item = Decimal> + Clone, limit: u64) -> Self {
        let nonzero = || numbers.clone().polled().filter(|number| number.digits > 0);
        let finest = nonzero().map(|number| number.exponent).fold(0, i32::min);
        let largest = nonzero().map(|number| number.exponent + number.digits.ilog10() as i32).max();
        let mut exponent = finest.max(largest.unwrap_or(finest) - limit.ilog10() as i32);
        loop {
            let total =
                nonzero().fold(0u128, |sum, number| sum.saturating_add(number.in_units(exponent, Round::Up)));
            if total <= limit.into() {
                return Self { exponent, exact: exponent == finest };
            }
            exponent += (total / u128::from(limit)).ilog10().max(1) as i32;
        }
    }

    /// How many units `number` is, or `u64::MAX` if that is too many.
    pub fn count(self, number: Decimal, round: Round) -> u64 {
        number.in_units(self.exponent, round).try_into().unwrap_or(u64::MAX)
    }

    /// The number that `count` units make.
    pub fn times(self, count: u64) -> Decimal {
        Decimal { digits: count.into(), exponent: self.exponent }
    }
}
