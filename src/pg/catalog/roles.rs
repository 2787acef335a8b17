//! Who is running, what they may do, and acting as another.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::runtime::settings::with_settings;
use crate::pg::runtime::text;
use crate::pg::sql::builder::{Fragment, Sql, sql};
use crate::pg::values::name::Name;
use crate::pg::values::types::{Type, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Role(pub Oid);

/// What a privilege is on.
#[derive(Clone, Copy)]
pub enum On {
    Table(Oid),
    /// The table or any one of its columns.
    AnyColumn(Oid),
    Column(Oid, i64),
    Schema(Oid),
    Tablespace(Oid),
    Server(Oid),
    Function(Oid),
}

impl Role {
    /// Stands for every role, in a grant or a policy.
    pub const PUBLIC: Self = Self(Oid::INVALID);

    pub fn current() -> Self {
        // SAFETY: reads a variable.
        Self(unsafe { pg_sys::GetUserId() })
    }

    /// The role that is current outside any SECURITY DEFINER function.
    pub fn outer() -> Self {
        // SAFETY: reads a variable.
        Self(unsafe { pg_sys::GetOuterUserId() })
    }

    pub fn name(self) -> Name {
        // SAFETY: returns a new C string, or raises an error.
        Name::from_server(&unsafe { text::take(pg_sys::GetUserNameFromId(self.0, false)) })
    }

    pub fn is_superuser(self) -> bool {
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::superuser_arg(self.0) }
    }

    pub fn bypasses_row_security(self) -> bool {
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::has_bypassrls_privilege(self.0) }
    }

    /// Whether it has the other's privileges, and so counts as the owner of what that owns.
    pub fn inherits(self, other: Self) -> bool {
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::has_privs_of_role(self.0, other.0) }
    }

    /// Whether it also could SET ROLE to the other.
    pub fn can_become(self, other: Self) -> bool {
        // SAFETY: a catalog lookup.
        #[cfg(not(feature = "pg15"))]
        return self.inherits(other) && unsafe { pg_sys::member_can_set_role(self.0, other.0) };
        #[cfg(feature = "pg15")]
        return self.inherits(other);
    }

    /// Whether it has any of the privileges that are named, with commas between them.
    pub fn may(self, privileges: &str, on: On) -> bool {
        let (function, object, column) = match on {
            On::Table(table) => (pg_sys::F_HAS_TABLE_PRIVILEGE_OID_OID_TEXT, table, None),
            On::AnyColumn(table) => (pg_sys::F_HAS_ANY_COLUMN_PRIVILEGE_OID_OID_TEXT, table, None),
            On::Column(table, number) => {
                (pg_sys::F_HAS_COLUMN_PRIVILEGE_OID_OID_INT2_TEXT, table, Some(number))
            }
            On::Schema(schema) => (pg_sys::F_HAS_SCHEMA_PRIVILEGE_OID_OID_TEXT, schema, None),
            On::Tablespace(tablespace) => (pg_sys::F_HAS_TABLESPACE_PRIVILEGE_OID_OID_TEXT, tablespace, None),
            On::Function(function) => (pg_sys::F_HAS_FUNCTION_PRIVILEGE_OID_OID_TEXT, function, None),
            On::Server(server) => (pg_sys::F_HAS_SERVER_PRIVILEGE_OID_OID_TEXT, server, None),
        };
        let mut buffer = Vec::new();
        let privileges = Type::of(pg_sys::TEXTOID).datum(Value::Bytes(privileges.as_bytes()), &mut buffer);
        let (function, none, role, object) =
            (function.into(), Oid::INVALID, Datum::from(self.0), object.into());
        // SAFETY: these are the functions behind has_table_privilege and its kin, which have kept their
        // arguments where the C functions have not. They raise an error for an object that is gone.
        let answer = unsafe {
            match column {
                Some(number) => {
                    pg_sys::OidFunctionCall4Coll(function, none, role, object, number.into(), privileges)
                }
                None => pg_sys::OidFunctionCall3Coll(function, none, role, object, privileges),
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

    /// The same, with the policies of its own tables not forced on it, as for the checks of a foreign key.
    pub fn run_unforced<T>(self, settings: &[(&CStr, &str)], work: impl FnOnce() -> T) -> T {
        self.run_with(pg_sys::SECURITY_NOFORCE_RLS, settings, work)
    }

    fn run_with<T>(self, mut flags: u32, settings: &[(&CStr, &str)], work: impl FnOnce() -> T) -> T {
        let (mut caller, mut context) = (Oid::INVALID, 0);
        // SAFETY: as in the server's vacuum_rel. After an error the abort restores the role and the settings.
        unsafe {
            pg_sys::GetUserIdAndSecContext(&mut caller, &mut context);
            if caller != self.0 {
                flags |= pg_sys::SECURITY_RESTRICTED_OPERATION | pg_sys::SECURITY_LOCAL_USERID_CHANGE;
            }
            pg_sys::SetUserIdAndSecContext(self.0, context | flags as i32);
            let level = pg_sys::NewGUCNestLevel();
            let result = with_settings(settings, work);
            pg_sys::AtEOXact_GUC(false, level);
            pg_sys::SetUserIdAndSecContext(caller, context);
            result
        }
    }
}

/// Whether and why policies apply to the current role's queries on a table, as the server tells it.
pub fn row_security_on(table: Oid) -> i32 {
    // SAFETY: catalog lookups, and a variable.
    unsafe { pg_sys::check_enable_rls(table, Oid::INVALID, true) * 2 + i32::from(pg_sys::row_security) }
}

/// Whether the current role may read every row and column of a table.
pub fn sees_all_of(table: Oid) -> bool {
    // SAFETY: catalog lookups.
    unsafe {
        let may_select =
            pg_sys::pg_class_aclcheck(table, pg_sys::GetUserId(), pg_sys::ACL_SELECT as pg_sys::AclMode);
        may_select == pg_sys::AclResult::ACLCHECK_OK
            && pg_sys::check_enable_rls(table, Oid::INVALID, true)
                != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }
}

impl Fragment for Role {
    fn write(&self, to: &mut Sql) {
        if *self == Self::PUBLIC { sql!("PUBLIC").write(to) } else { self.name().write(to) }
    }
}

impl std::fmt::Display for Role {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&Type::of(pg_sys::REGROLEOID).show(Value::Word(self.0.to_u32().into())))
    }
}
