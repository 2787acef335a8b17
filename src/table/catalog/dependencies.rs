//! The kinds of dependency between objects, as `pg_depend.deptype` has them.

/// The dependent object keeps the other from being dropped without CASCADE.
pub const NORMAL: u8 = b'n';

/// The dependent object is dropped with the other.
pub const AUTOMATIC: u8 = b'a';

/// The dependent object is part of the other's implementation.
pub const INTERNAL: u8 = b'i';

/// The dependent object is a member of an extension.
pub const MEMBER_OF_EXTENSION: u8 = b'e';

/// The dependent object was altered with DEPENDS ON EXTENSION.
pub const DEPENDS_ON_EXTENSION: u8 = b'x';
