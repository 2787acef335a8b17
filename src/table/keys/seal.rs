//! The seal of a key directory, which says how far it is trusted.
//!
//! A directory is a copy of what the rows say, and only its triggers keep it true. Whatever may have gone round them
//! breaks the seal, and only a comparison with the rows [makes it whole](super::mend).
//!
//! The seal is the one argument of the directory's mark `keys_of`:
//!
//! | Argument | Seal |
//! |---|---|
//! | `intact 16384` | [`Seal::Intact`], in the directory that has this OID |
//! | `loaded 16384` | [`Seal::Loaded`], likewise |
//! | `broken 16384` | [`Seal::Broken`], likewise |
//! | anything else | [`Seal::Unchecked`] |
//! | none | [`Seal::Intact`]: the directory is one of 0.2.0's, and the extension has yet to be updated |
//!
//! A restore gives the directory another OID, so a seal does not survive one. `pg_upgrade` keeps the OID, and the rows.

use pgrx::pg_sys::Oid;

use crate::packing::resolve::KEYS_OF;
use crate::pg::{self, Failure, Lock, Name};
use crate::table::marks::all_marks;
use crate::table::problems::not_ready;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Seal {
    /// The entries are those of the rows.
    Intact,
    /// Each row has its entry, and others were inserted by hand. A restore of data alone brings entries ahead of their
    /// rows, so that the tables which reference them can be filled in any order.
    Loaded,
    /// Something may have gone round the triggers. The directory is checked as soon as they are all on.
    Unchecked,
    /// A check has failed. Only `sbp_maintain` and `sbp_convert_table` try again.
    Broken,
}

impl Seal {
    pub fn of(store: Oid) -> Self {
        let Some(argument) = argument_of(store) else { return Self::Intact };
        let mut seals = [Self::Intact, Self::Loaded, Self::Broken].into_iter();
        seals.find(|seal| seal.argument(store) == argument.text).unwrap_or(Self::Unchecked)
    }

    /// Whether a directory has never had a seal.
    pub fn is_absent(store: Oid) -> bool {
        argument_of(store).is_none()
    }

    /// Keeps other sessions from changing a directory's seal until this transaction ends. It holds up no writer.
    pub fn lock(store: Oid) {
        Lock::ShareUpdateExclusive.take(store);
    }

    pub fn set(self, store: Oid) {
        // A writer reads the seal once it has locked the directory, and relies on it until its statement ends.
        if self == Self::Intact {
            Self::lock(store);
        } else {
            Lock::ShareRowExclusive.take(store);
        }
        let argument = self.argument(store);
        if let Some(mark) = all_marks().iter().find(|mark| mark.table == store && mark.name.text == KEYS_OF)
            && mark.arguments.first().is_none_or(|old| old.text != argument)
        {
            pg::copy::set_argument(mark.oid, &argument);
            pg::cache::announce_change(store);
        }
    }

    /// Whether a key that the directory lacks is surely no row's.
    pub fn has_every_row(self) -> bool {
        matches!(self, Self::Intact | Self::Loaded)
    }

    fn argument(self, store: Oid) -> String {
        let word = match self {
            Self::Intact => "intact",
            Self::Loaded => "loaded",
            Self::Unchecked => "unchecked",
            Self::Broken => "broken",
        };
        format!("{word} {}", store.to_u32())
    }
}

fn argument_of(store: Oid) -> Option<Name> {
    let marks = all_marks();
    marks.iter().find(|mark| mark.table == store && mark.name.text == KEYS_OF)?.arguments.first().cloned()
}

/// The hint that names the one call which mends and seals a table's directory.
pub fn how_to_mend(table: Oid) -> String {
    format!("Run SELECT sbp_convert_table('{}').", pg::relation_name(table).replace('\'', "''"))
}

/// The error for a write that could break a key of a table whose directory is not sealed.
pub fn unsealed(table: Oid) -> Failure {
    let message = format!("the key directory of {} may differ from its rows", pg::relation_name(table));
    not_ready(message, how_to_mend(table)).detail(
        "It has not passed a check since it was restored or written by hand, or one of its triggers was off.",
    )
}
