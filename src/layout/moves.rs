//! The move of a row from one bin to another, and how it can end.
//!
//! # An encoded move
//!
//! A run sorts its moves as strings of bytes, which it may spill to disk. They sort by turn, and then by key.
//!
//! | Bytes | Field |
//! |--:|---|
//! | 4 | the turn, big-endian |
//! | any | the key: its bytes, or a word that is big-endian with its sign bit flipped |
//! | 1 | whether the key is a word |
//! | 8 | the old bin, or `i64::MAX` for NULL |
//! | 4 | the new bin |
//! | 8 | the weight |
//!
//! The last three are in the machine's byte order.

use pgrx::PgSqlErrorCode::*;
use sbp_core::Weight;

use super::opened::Layout;
use crate::packing::phrases;
use crate::pg::{Failure, Type, Value};
use crate::table::problem;

const TURN_SIZE: usize = size_of::<u32>();

// Where each field starts in the tail of an encoded move, which is what follows the key.
const IS_WORD_AT: usize = 0;
const FROM_AT: usize = IS_WORD_AT + size_of::<u8>();
const TO_AT: usize = FROM_AT + size_of::<i64>();
const WEIGHT_AT: usize = TO_AT + size_of::<i32>();
const TAIL_SIZE: usize = WEIGHT_AT + size_of::<Weight>();

/// The move of one row.
#[derive(Clone)]
pub struct Move {
    /// The row's old bin, or `None` if that is NULL.
    pub from: Option<i32>,
    pub to: i32,
    pub weight: Weight,
    /// The row's key, as it is encoded. A word is stored so that its bytes sort as it does.
    key: Vec<u8>,
    is_word: bool,
}

/// What became of a move.
#[derive(Clone)]
pub enum Fate {
    Moved,
    /// The row was deleted, or has changed bins.
    Gone,
    /// The row is locked, or its new bin has no room yet.
    Later,
    Refused(Failure),
}

impl Move {
    pub fn new(key: Value, from: Option<i32>, to: i32, weight: Weight) -> Self {
        let (key, is_word) = match key {
            Value::Word(word) => ((word ^ i64::MIN).to_be_bytes().to_vec(), true),
            Value::Bytes(bytes) => (bytes.to_vec(), false),
        };
        Self { from, to, weight, key, is_word }
    }

    pub fn key(&self) -> Value<'_> {
        if self.is_word {
            Value::Word(i64::from_be_bytes(leading_bytes(&self.key)) ^ i64::MIN)
        } else {
            Value::Bytes(&self.key)
        }
    }

    /// The fate of a row that cannot make this move, with an error that names it. `of` is the type of its key.
    pub fn refused(&self, of: Type, cause: &Failure) -> Fate {
        let message = format!("row {} cannot be moved: {}", phrases::key(of, self.key()), cause.message);
        Fate::Refused(cause.reworded(message))
    }

    /// The move in the format at the top of this file.
    pub fn encoded(&self, turn: u32) -> Vec<u8> {
        let mut record = Vec::with_capacity(TURN_SIZE + self.key.len() + TAIL_SIZE);
        record.extend_from_slice(&turn.to_be_bytes());
        record.extend_from_slice(&self.key);
        record.push(self.is_word.into());
        record.extend_from_slice(&self.from.map_or(i64::MAX, i64::from).to_ne_bytes());
        record.extend_from_slice(&self.to.to_ne_bytes());
        record.extend_from_slice(&self.weight.to_ne_bytes());
        record
    }

    /// Reads what [`Self::encoded`] wrote.
    pub fn decoded(record: &[u8]) -> Self {
        let after_turn = &record[TURN_SIZE..];
        let (key, tail) = after_turn.split_at(after_turn.len() - TAIL_SIZE);
        Self {
            key: key.to_vec(),
            is_word: tail[IS_WORD_AT] != 0,
            from: i64::from_ne_bytes(leading_bytes(&tail[FROM_AT..])).try_into().ok(),
            to: i32::from_ne_bytes(leading_bytes(&tail[TO_AT..])),
            weight: Weight::from_ne_bytes(leading_bytes(&tail[WEIGHT_AT..])),
        }
    }
}

fn leading_bytes<const N: usize>(bytes: &[u8]) -> [u8; N] {
    *bytes.first_chunk().expect("a record is whole")
}

impl Fate {
    /// Whether the row is still in its old bin.
    pub fn is_undone(&self) -> bool {
        matches!(self, Self::Later | Self::Refused(_))
    }
}

/// The error for a key that more than one row of the leaf table has.
pub fn duplicate(layout: &Layout) -> Failure {
    let message =
        format!("column \"{}\" of relation \"{}\" has duplicate keys", layout.id.name, layout.table.name);
    problem(ERRCODE_UNIQUE_VIOLATION, message, "Remove the duplicates. sbp_check lists them.")
}

/// The error for a user's trigger that keeps rows from arriving in their new bin.
pub fn rows_would_be_lost(layout: &Layout) -> Failure {
    let message = format!("a trigger on {} discards rows as they move", layout.table);
    let hint = "They were left where they are. Have the trigger let them through.";
    problem(ERRCODE_TRIGGERED_ACTION_EXCEPTION, message, hint)
}
