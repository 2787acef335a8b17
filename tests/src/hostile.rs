//! Shapes on which a careless algorithm recurses too deep or takes quadratic time.

use crate::Db;

#[derive(Clone, Copy, Debug)]
pub enum Hostile {
    /// One leaf at the end of a single path.
    Chain,
    /// Leaves of weight 1 under one node.
    Star,
    /// A path with a leaf above half the capacity at each level.
    Comb,
    /// A tree with ten children to a node, whose leaves all weigh 0.
    Weightless,
}

impl Hostile {
    pub const ALL: [Hostile; 4] = [Self::Chain, Self::Star, Self::Comb, Self::Weightless];
    pub const CAPACITY: i64 = 100;

    /// Creates or replaces `t (id, parent_id, weight, bin_id)` with an even number of rows.
    /// `bin_id` is an optimal placement at [`Self::CAPACITY`].
    pub fn load(self, db: &Db, rows: i64) {
        let half = rows / 2;
        let (parent, first_leaf, weight, bin) = match self {
            Self::Chain => ("i - 1".to_owned(), rows, 1, "1".to_owned()),
            Self::Star => ("least(i - 1, 1)".to_owned(), 2, 1, format!("(i - 2) / {} + 1", Self::CAPACITY)),
            Self::Comb => (
                format!("CASE WHEN i <= {half} THEN i - 1 ELSE i - {half} END"),
                half + 1,
                Self::CAPACITY / 2 + 1,
                format!("i - {half}"),
            ),
            Self::Weightless => ("(i + 8) / 10".to_owned(), (rows + 8) / 10 + 1, 0, "1".to_owned()),
        };
        db.run(&format!(
            "DROP TABLE IF EXISTS t;
             CREATE TABLE t AS
             SELECT i::bigint AS id, nullif({parent}, 0)::bigint AS parent_id,
                    CASE WHEN i >= {first_leaf} THEN {weight}::bigint END AS weight,
                    CASE WHEN i >= {first_leaf} THEN {bin} END AS bin_id
             FROM generate_series(1, {rows}) i"
        ));
        db.run("VACUUM ANALYZE t");
    }

    /// The least dispersal at [`Self::CAPACITY`]. Every algorithm reaches it.
    pub fn optimum(self, rows: i64) -> i64 {
        match self {
            Self::Chain => rows - 1,
            Self::Star => (rows - 2) / Self::CAPACITY + 1,
            Self::Comb => rows / 2 * (rows / 2 + 1) / 2,
            Self::Weightless => (rows + 8) / 10,
        }
    }
}
