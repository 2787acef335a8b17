//! Assertions on an error that the server raised.

use postgres::error::DbError;

/// The SQLSTATEs that the tests expect, under PostgreSQL's names for them.
pub mod sqlstate {
    pub const TRIGGERED_ACTION_EXCEPTION: &str = "09000";
    pub const FEATURE_NOT_SUPPORTED: &str = "0A000";
    pub const CARDINALITY_VIOLATION: &str = "21000";
    pub const NUMERIC_VALUE_OUT_OF_RANGE: &str = "22003";
    pub const DIVISION_BY_ZERO: &str = "22012";
    pub const INVALID_CURSOR_STATE: &str = "24000";
    pub const INVALID_PARAMETER_VALUE: &str = "22023";
    pub const NOT_NULL_VIOLATION: &str = "23502";
    pub const FOREIGN_KEY_VIOLATION: &str = "23503";
    pub const UNIQUE_VIOLATION: &str = "23505";
    pub const CHECK_VIOLATION: &str = "23514";
    pub const DEPENDENT_OBJECTS_STILL_EXIST: &str = "2BP01";
    pub const SERIALIZATION_FAILURE: &str = "40001";
    pub const INSUFFICIENT_PRIVILEGE: &str = "42501";
    pub const AMBIGUOUS_COLUMN: &str = "42702";
    pub const UNDEFINED_COLUMN: &str = "42703";
    pub const UNDEFINED_OBJECT: &str = "42704";
    pub const DUPLICATE_OBJECT: &str = "42710";
    pub const DATATYPE_MISMATCH: &str = "42804";
    pub const WRONG_OBJECT_TYPE: &str = "42809";
    pub const UNDEFINED_TABLE: &str = "42P01";
    pub const INVALID_RECURSION: &str = "42P19";
    pub const OUT_OF_MEMORY: &str = "53200";
    pub const PROGRAM_LIMIT_EXCEEDED: &str = "54000";
    pub const STATEMENT_TOO_COMPLEX: &str = "54001";
    pub const OBJECT_NOT_IN_PREREQUISITE_STATE: &str = "55000";
    pub const OBJECT_IN_USE: &str = "55006";
    pub const QUERY_CANCELED: &str = "57014";
}

pub struct Failure {
    sql: String,
    pub error: Box<DbError>,
}

impl Failure {
    #[track_caller]
    pub(crate) fn new(sql: &str, error: &postgres::Error) -> Failure {
        let Some(error) = error.as_db_error() else { panic!("{sql}\nlost the connection: {error:?}") };
        Failure { sql: sql.to_owned(), error: Box::new(error.clone()) }
    }

    #[track_caller]
    pub fn is(self, sqlstate: &str) -> Failure {
        let holds = self.error.code().code() == sqlstate;
        self.require(holds, &format!("SQLSTATE {sqlstate}"))
    }

    /// Asserts that the message or the DETAIL contains `text`.
    #[track_caller]
    pub fn names(self, text: &str) -> Failure {
        let holds =
            self.error.message().contains(text) || self.error.detail().is_some_and(|d| d.contains(text));
        self.require(holds, &format!("{text:?} in the message or DETAIL"))
    }

    /// Asserts that it is a duplicate in the key of this name.
    #[track_caller]
    pub fn violates(self, key: &str) -> Failure {
        let holds =
            self.error.constraint() == Some(key) && self.error.message().contains(&format!("\"{key}\""));
        self.is(sqlstate::UNIQUE_VIOLATION).require(holds, &format!("constraint {key}"))
    }

    /// Asserts that there is a HINT and that it contains `text`.
    #[track_caller]
    pub fn hints(self, text: &str) -> Failure {
        let holds = self.error.hint().is_some_and(|hint| hint.contains(text));
        self.require(holds, &format!("a HINT with {text:?}"))
    }

    #[track_caller]
    fn require(self, holds: bool, expected: &str) -> Failure {
        assert!(holds, "{}\nexpected {expected}, got {} {}", self.sql, self.error.code().code(), self.error);
        self
    }
}
