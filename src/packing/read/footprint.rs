//! Foresees the memory that rows will need, while they are still being read.

use pgrx::PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED;

use crate::pg::memory::{self, Explanation};
use crate::pg::{self, Failure, Sql};

/// The bytes that solving adds for each row, beyond the columns that were read.
const PER_ROW: usize = 44;
/// The further bytes that solving adds for each row that is a parent.
const PER_PARENT: usize = 48;
/// How many rows a reader may take between two calls of [`admit`].
pub const ROWS_BETWEEN_CHECKS: usize = 4096;
/// The most rows in one table. A tree may have the rows of two.
const MOST_ROWS: usize = sbp_core::Tree::MOST_ROWS / 2 - ROWS_BETWEEN_CHECKS;

/// Raises an error if the rows so far are too many, or if solving for them would need too much memory.
/// `relation` is where the rows come from, if that is known.
pub fn admit(rows: usize, parents: usize, relation: Option<&Sql>) {
    if rows > MOST_ROWS {
        Failure::new(ERRCODE_PROGRAM_LIMIT_EXCEEDED, format!("sbp cannot work on more than {MOST_ROWS} rows"))
            .hint("Work on part of the tree through a view.")
            .raise()
    }

    let need = memory::in_use() + rows * PER_ROW + parents * PER_PARENT;
    memory::admit(need, || {
        let Some(expected) = relation.map(pg::expected_rows).filter(|&expected| expected > rows as f64)
        else {
            return Explanation::new(format!(
                "That is for the first {rows} rows; any further rows need more."
            ));
        };
        let estimate = (need as f64 * expected / rows.max(1) as f64) as usize;
        let reason = format!("That is an estimate for {expected:.0} rows, from the first {rows}.");
        Explanation { reason, estimate: Some(estimate) }
    });
}
