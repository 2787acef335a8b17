//! The move of a row from one bin to another, and how it can end.

use pgrx::PgSqlErrorCode::*;
use sbp_core::Weight;

use super::opened::Layout;
use crate::packing::wording;
use crate::pg::{Failure, Type, Value};
use crate::table::problem;

pub fn duplicate(layout: &Layout) -> Failure {
    let message =
        format!("column \"{}\" of relation \"{}\" has duplicate keys", layout.id.name, layout.table.name);
    problem(ERRCODE_UNIQUE_VIOLATION, message, "Remove the duplicates. sbp_check lists them.")
}

pub fn rows_would_be_lost(layout: &Layout) -> Failure {
    let message = format!("a trigger on {} discards rows as they move", layout.table);
    problem(
        ERRCODE_TRIGGERED_ACTION_EXCEPTION,
        message,
        "They were left where they are. Have the trigger let them through.",
    )
}

/// What follows the key in a record: whether it is a word, the two bins, and the weight.
const TAIL: usize = 1 + 8 + 4 + 8;

/// The move of one row.
#[derive(Clone)]
pub struct Move {
    pub from: Option<i32>,
    pub to: i32,
    pub weight: Weight,
    /// A word is stored so that its bytes sort as it does.
    key: Vec<u8>,
    is_word: bool,
}

impl Move {
    /// The error of a row that cannot make this move.
    pub fn refused(&self, of: Type, cause: &Failure) -> Fate {
        Fate::Refused(cause.reworded(format!(
            "row {} cannot be moved: {}",
            wording::key(of, self.key()),
            cause.message
        )))
    }

    pub fn new(key: Value, from: Option<i32>, to: i32, weight: Weight) -> Self {
        let (key, is_word) = match key {
            Value::Word(word) => ((word ^ i64::MIN).to_be_bytes().to_vec(), true),
            Value::Bytes(bytes) => (bytes.to_vec(), false),
        };
        Self { from, to, weight, key, is_word }
    }

    pub fn key(&self) -> Value<'_> {
        if self.is_word {
            Value::Word(i64::from_be_bytes(bytes(&self.key)) ^ i64::MIN)
        } else {
            Value::Bytes(&self.key)
        }
    }

    /// Records sort by their turn, then by their key.
    pub fn encoded(&self, turn: u32) -> Vec<u8> {
        let (from, to) = (self.from.map_or(i64::MAX, i64::from).to_ne_bytes(), self.to.to_ne_bytes());
        [&turn.to_be_bytes()[..], &self.key, &[self.is_word.into()], &from, &to, &self.weight.to_ne_bytes()]
            .concat()
    }

    pub fn decoded(record: &[u8]) -> Self {
        let (key, tail) = record[size_of::<u32>()..].split_at(record.len() - size_of::<u32>() - TAIL);
        Self {
            key: key.to_vec(),
            is_word: tail[0] != 0,
            from: i64::from_ne_bytes(bytes(&tail[1..])).try_into().ok(),
            to: i32::from_ne_bytes(bytes(&tail[9..])),
            weight: Weight::from_ne_bytes(bytes(&tail[13..])),
        }
    }
}

fn bytes<const N: usize>(from: &[u8]) -> [u8; N] {
    *from.first_chunk().expect("a record is whole")
}

/// What became of a move.
#[derive(Clone)]
pub enum Fate {
    Moved,
    /// The row was deleted, or has changed bins.
    Gone,
    /// It is locked, or its bin has no room yet.
    Later,
    Refused(Failure),
}

impl Fate {
    /// Whether the row is still in its old bin.
    pub fn is_undone(&self) -> bool {
        matches!(self, Self::Later | Self::Refused(_))
    }
}
