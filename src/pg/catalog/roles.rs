//! Who is running, what they may do, and acting as another.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::runtime::settings::with_settings;
use crate::pg::runtime::text;
use crate::pg::sql::builder::{Fragment, Sql, sql};
use crate::pg::values::name::Name;
use crate::pg::values::types::{Type, Value};

/// A database role.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Role(pub Oid);

/// What a privilege is on.
#[derive(Clone, Copy)]
pub enum On {
    Table(Oid),
    /// The table or any one of its columns.
    AnyColumn(Oid),
    /// One column, by its table and its number.
    Column(Oid, i64),
    Schema(Oid),
    Tablespace(Oid),
    Server(Oid),
    Function(Oid),
    Type(Oid),
}

impl On {
    /// The function behind `has_table_privilege` or its kin for this kind of object, and the object's OID.
    fn function_and_object(self) -> (u32, Oid) {
        match self {
            Self::Table(table) => (pg_sys::F_HAS_TABLE_PRIVILEGE_OID_OID_TEXT, table),
            Self::AnyColumn(table) => (pg_sys::F_HAS_ANY_COLUMN_PRIVILEGE_OID_OID_TEXT, table),
            Self::Column(table, _) => (pg_sys::F_HAS_COLUMN_PRIVILEGE_OID_OID_INT2_TEXT, table),
            Self::Schema(schema) => (pg_sys::F_HAS_SCHEMA_PRIVILEGE_OID_OID_TEXT, schema),
            Self::Tablespace(tablespace) => (pg_sys::F_HAS_TABLESPACE_PRIVILEGE_OID_OID_TEXT, tablespace),
            Self::Function(function) => (pg_sys::F_HAS_FUNCTION_PRIVILEGE_OID_OID_TEXT, function),
            Self::Type(of) => (pg_sys::F_HAS_TYPE_PRIVILEGE_OID_OID_TEXT, of),
            Self::Server(server) => (pg_sys::F_HAS_SERVER_PRIVILEGE_OID_OID_TEXT, server),
        }
    }
}

impl Role {
    /// The role that stands for every role, in a grant or a policy.
    pub const PUBLIC: Self = Self(Oid::INVALID);

    pub fn current() -> Self {
        // SAFETY: this reads a variable.
        Self(unsafe { pg_sys::GetUserId() })
    }

    pub fn oid(self) -> Oid {
        self.0
    }

    pub fn name(self) -> Name {
        // SAFETY: the call returns a new C string, or raises an error.
        Name::from_server(&unsafe { text::take(pg_sys::GetUserNameFromId(self.oid(), false)) })
    }

    pub fn is_superuser(self) -> bool {
        // SAFETY: this is a catalog lookup.
        unsafe { pg_sys::superuser_arg(self.oid()) }
    }

    pub fn bypasses_row_security(self) -> bool {
        // SAFETY: this is a catalog lookup.
        unsafe { pg_sys::has_bypassrls_privilege(self.oid()) }
    }

    /// Whether this role has the privileges of `other`, and so counts as the owner of what `other` owns.
    pub fn inherits(self, other: Self) -> bool {
        // SAFETY: this is a catalog lookup.
        unsafe { pg_sys::has_privs_of_role(self.oid(), other.oid()) }
    }

    /// Whether this role has the privileges of `other`, and could also SET ROLE to it.
    pub fn can_become(self, other: Self) -> bool {
        // SAFETY: this is a catalog lookup.
        #[cfg(not(feature = "pg15"))]
        return self.inherits(other) && unsafe { pg_sys::member_can_set_role(self.oid(), other.oid()) };
        #[cfg(feature = "pg15")]
        return self.inherits(other);
    }

    /// Whether this role has any of the privileges that are named, with commas between them.
    pub fn may(self, privileges: &str, on: On) -> bool {
        let (function, object) = on.function_and_object();
        let function = Oid::from(function);
        let role = Datum::from(self.oid());
        let object = Datum::from(object);
        let no_collation = Oid::INVALID;
        let mut buffer = Vec::new();
        let privileges = Type::of(pg_sys::TEXTOID).datum(Value::Bytes(privileges.as_bytes()), &mut buffer);

        // SAFETY: these are the functions behind has_table_privilege and its kin, which have kept their
        // arguments where the C functions have not. They raise an error for an object that is gone.
        let answer = unsafe {
            if let On::Column(_, number) = on {
                pg_sys::OidFunctionCall4Coll(function, no_collation, role, object, number.into(), privileges)
            } else {
                pg_sys::OidFunctionCall3Coll(function, no_collation, role, object, privileges)
            }
        };
        answer.value() as u8 != 0
    }

    /// Runs `work` as this role, with these settings. If it is not the current one, its code can neither
    /// change role nor leave anything behind for the caller to run: no setting, temporary object or
    /// deferred trigger. The caller decides who may do this.
    pub fn run<T>(self, settings: &[(&CStr, &str)], work: impl FnOnce() -> T) -> T {
        self.run_with(0, settings, work)
    }

    /// Runs `work` as [`Self::run`] does, but without forcing the policies of the role's own tables on it, as for the
    /// checks of a foreign key.
    pub fn run_unforced<T>(self, settings: &[(&CStr, &str)], work: impl FnOnce() -> T) -> T {
        self.run_with(pg_sys::SECURITY_NOFORCE_RLS, settings, work)
    }

    fn run_with<T>(self, mut flags: u32, settings: &[(&CStr, &str)], work: impl FnOnce() -> T) -> T {
        let mut caller = Oid::INVALID;
        let mut context = 0;
        // SAFETY: this follows the server's vacuum_rel. After an error the abort restores the role and the settings.
        unsafe {
            pg_sys::GetUserIdAndSecContext(&mut caller, &mut context);
            if caller != self.oid() {
                flags |= pg_sys::SECURITY_RESTRICTED_OPERATION | pg_sys::SECURITY_LOCAL_USERID_CHANGE;
            }
            pg_sys::SetUserIdAndSecContext(self.oid(), context | flags as i32);
            let level = pg_sys::NewGUCNestLevel();
            let result = with_settings(settings, work);
            pg_sys::AtEOXact_GUC(false, level);
            pg_sys::SetUserIdAndSecContext(caller, context);
            result
        }
    }
}

/// A number that tells whether and why policies apply to the current role's queries on a table. It combines the answer
/// of the server's `check_enable_rls` with the setting `row_security`.
pub fn row_security_on(table: Oid) -> i32 {
    // SAFETY: this makes catalog lookups, and reads a variable.
    unsafe { pg_sys::check_enable_rls(table, Oid::INVALID, true) * 2 + i32::from(pg_sys::row_security) }
}

/// Whether the current role may read every row and column of a table.
pub fn sees_all_of(table: Oid) -> bool {
    let select = pg_sys::ACL_SELECT as pg_sys::AclMode;
    // SAFETY: this is a catalog lookup.
    let permission = unsafe { pg_sys::pg_class_aclcheck(table, pg_sys::GetUserId(), select) };
    if permission != pg_sys::AclResult::ACLCHECK_OK {
        return false;
    }
    // SAFETY: this is a catalog lookup.
    let row_security = unsafe { pg_sys::check_enable_rls(table, Oid::INVALID, true) };
    row_security != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
}

impl Fragment for Role {
    fn write(&self, to: &mut Sql) {
        if *self == Self::PUBLIC { sql!("PUBLIC").write(to) } else { self.name().write(to) }
    }
}

impl std::fmt::Display for Role {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&Type::of(pg_sys::REGROLEOID).show(Value::Word(self.oid().to_u32().into())))
    }
}
