//! Names, comments and privileges of the server's objects.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, Oid};

use super::system;
use crate::pg::runtime::text;
use crate::pg::sql::builder::{Fragment, Sql, sql};
use crate::pg::values::name::Name;
use crate::pg::values::nodes::string;

/// A row of a catalog, or a column of a table.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Object {
    pub class: Oid,
    pub id: Oid,
    pub column: i32,
}

impl Object {
    pub fn new(catalog: system::Catalog, id: Oid) -> Self {
        Self { class: catalog.class(), id, column: 0 }
    }

    pub(in crate::pg) fn address(self) -> pg_sys::ObjectAddress {
        pg_sys::ObjectAddress { classId: self.class, objectId: self.id, objectSubId: self.column }
    }

    /// Such as `view recent`.
    pub fn description(self) -> String {
        // SAFETY: returns a new C string, or null.
        name(unsafe { pg_sys::getObjectDescription(&self.address(), true) })
            .map_or_else(String::new, |it| it.text)
    }

    pub fn comment(self) -> Option<Name> {
        // SAFETY: returns a new C string, or null.
        name(unsafe { pg_sys::GetComment(self.id, self.class, self.column) })
    }

    /// The caller owns the object.
    pub fn set_comment(self, comment: Option<&Name>) {
        let comment = comment.map_or(std::ptr::null_mut(), |comment| string(&comment.bytes));
        // SAFETY: takes a C string, or null.
        unsafe {
            pg_sys::CreateComments(self.id, self.class, self.column, comment);
            pg_sys::CommandCounterIncrement();
        }
    }

    /// Has it dropped along with another object. A dump leaves this out.
    pub fn drop_with(self, other: Self) {
        let is_tie = |entry: &system::Entry| entry.oid(c"refobjid") == other.id;
        if system::DEPENDENCIES.all(&[self.class, self.id], is_tie).contains(&true) {
            return;
        }
        // SAFETY: both objects exist.
        unsafe {
            pg_sys::recordDependencyOn(
                &self.address(),
                &other.address(),
                pg_sys::DependencyType::DEPENDENCY_AUTO,
            );
            pg_sys::CommandCounterIncrement();
        }
    }
}

/// Takes a new C string, or null.
fn name(text: *mut c_char) -> Option<Name> {
    // SAFETY: every caller passes the result of a function that allocates it.
    (!text.is_null()).then(|| Name::from_server(&unsafe { text::take(text) }))
}

pub fn schema_name(schema: Oid) -> Name {
    // SAFETY: a catalog lookup.
    name(unsafe { pg_sys::get_namespace_name(schema) }).unwrap_or_else(|| Name::new(""))
}

/// 0 stands for the database's own.
pub fn tablespace_name(tablespace: Oid) -> Name {
    // SAFETY: reads a variable that is set at startup.
    let tablespace =
        if tablespace == Oid::INVALID { unsafe { pg_sys::MyDatabaseTableSpace } } else { tablespace };
    system::TABLESPACE.one(tablespace, |entry| entry.name(c"spcname")).unwrap_or_else(|| Name::new(""))
}

/// As `relkind`.
pub fn kind_of(relation: Oid) -> u8 {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_rel_relkind(relation) as u8 }
}

/// The size of a table that the caller has locked.
pub fn pages(table: Oid) -> usize {
    // SAFETY: the relation is open while it is measured.
    unsafe {
        let relation = pg_sys::table_open(table, pg_sys::AccessShareLock as i32);
        let pages = pg_sys::RelationGetNumberOfBlocksInFork(relation, pg_sys::ForkNumber::MAIN_FORKNUM);
        pg_sys::table_close(relation, pg_sys::NoLock as i32);
        pages as usize
    }
}

pub fn access_method_name(method: Oid) -> Option<Name> {
    // SAFETY: a catalog lookup.
    name(unsafe { pg_sys::get_am_name(method) })
}

fn found(oid: Oid) -> Option<Oid> {
    (oid != Oid::INVALID).then_some(oid)
}

pub fn find_tablespace(name: &Name) -> Option<Oid> {
    // SAFETY: a catalog lookup.
    found(unsafe { pg_sys::get_tablespace_oid(string(&name.bytes), true) })
        .filter(|&tablespace| tablespace != pg_sys::GLOBALTABLESPACE_OID)
}

pub fn find_server(name: &Name) -> Option<Oid> {
    // SAFETY: a catalog lookup.
    found(unsafe { pg_sys::get_foreign_server_oid(string(&name.bytes), true) })
}

pub fn schema_of_extension(name: &CStr) -> Option<Oid> {
    system::EXTENSION.one(find_extension(name)?, |entry| entry.oid(c"extnamespace"))
}

pub fn find_extension(name: &CStr) -> Option<Oid> {
    // SAFETY: a catalog lookup.
    found(unsafe { pg_sys::get_extension_oid(name.as_ptr(), true) })
}

pub fn find_relation(schema: Oid, name: &Name) -> Option<Oid> {
    // SAFETY: a catalog lookup.
    found(unsafe { pg_sys::get_relname_relid(string(&name.bytes), schema) })
}

/// A function without arguments in `sbp_internal`, or 0. It asks for no privilege.
pub fn internal_function(name: &CStr) -> Oid {
    internal_function_taking(name, &[])
}

pub fn internal_function_taking(name: &CStr, arguments: &[Oid]) -> Oid {
    // SAFETY: a catalog lookup.
    function_in(unsafe { pg_sys::get_namespace_oid(c"sbp_internal".as_ptr(), true) }, name, arguments)
}

/// Whether a function is in `sbp_internal`.
pub fn is_internal_function(function: Oid) -> bool {
    // SAFETY: catalog lookups.
    unsafe {
        pg_sys::get_func_namespace(function) == pg_sys::get_namespace_oid(c"sbp_internal".as_ptr(), true)
    }
}

/// A function in the schema of an extension, or 0.
pub fn function_of(extension: Oid, name: &CStr, arguments: &[Oid]) -> Oid {
    function_in(
        system::EXTENSION.one(extension, |entry| entry.oid(c"extnamespace")).unwrap_or_default(),
        name,
        arguments,
    )
}

fn function_in(schema: Oid, name: &CStr, arguments: &[Oid]) -> Oid {
    // SAFETY: the cache's keys are a name, the types of the arguments and a schema.
    unsafe {
        let arguments = pg_sys::buildoidvector(arguments.as_ptr(), arguments.len() as i32);
        let (cache, oid) = (pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as i32, 1);
        pg_sys::GetSysCacheOid(
            cache,
            oid,
            name.as_ptr().into(),
            arguments.into(),
            schema.into(),
            pg_sys::Datum::null(),
        )
    }
}

/// `stem` and `ending` as one name that no relation or type of the schema has, shortened if need be.
pub fn free_name(schema: Oid, stem: &Name, ending: &str) -> Name {
    let is_taken = |name: &Name| {
        let (cache, none) = (pg_sys::SysCacheIdentifier::TYPENAMENSP as i32, pg_sys::Datum::null());
        // SAFETY: the cache's keys are a name and a schema.
        find_relation(schema, name).is_some()
            || unsafe {
                pg_sys::SearchSysCacheExists(cache, string(&name.bytes).into(), schema.into(), none, none)
            }
    };
    let endings =
        (1..).map(|attempt| if attempt == 1 { ending.to_owned() } else { format!("{ending}_{attempt}") });
    endings.map(|ending| stem.ending_in(&ending)).find(|name| !is_taken(name)).expect("some name is free")
}

/// As ALTER ... RENAME, for a table or an index that the caller owns, without the right to create in its schema.
pub fn rename(relation: Oid, name: &Name, is_index: bool) {
    // SAFETY: takes its own lock, and checks that the name is free.
    unsafe {
        pg_sys::RenameRelationInternal(relation, string(&name.bytes), false, is_index);
        pg_sys::CommandCounterIncrement();
    }
}

/// The type and the collation of a column, as CREATE TABLE takes them.
pub fn declaration(of: Oid, modifier: i32, collation: Oid) -> Sql {
    let flags = pg_sys::FORMAT_TYPE_FORCE_QUALIFY | pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN;
    // SAFETY: both return a new C string.
    let printed = |text| Sql::quoted(unsafe { text::take(text) });
    let of = printed(unsafe { pg_sys::format_type_extended(of, modifier, flags as u16) });
    let collate = found(collation)
        .map(|it| sql!(" COLLATE {it}", it = printed(unsafe { pg_sys::generate_collation_name(it) })));
    sql!("{of}{collate}", of, collate)
}

/// An operator, as a statement names it on any search path.
pub struct Operator(pub Oid);

impl Fragment for Operator {
    fn write(&self, to: &mut Sql) {
        let (mut names, mut arguments) = (std::ptr::null_mut(), std::ptr::null_mut());
        // SAFETY: a catalog lookup, which makes a list of two new C strings.
        let [schema, operator] = unsafe {
            pg_sys::format_operator_parts(self.0, &mut names, &mut arguments, false);
            [0, 1].map(|at| text::take(pg_sys::list_nth(names, at).cast()))
        };
        let (schema, operator) = (Name::from_server(&schema), Sql::quoted(operator));
        sql!("OPERATOR({schema}.{operator})", schema, operator).write(to);
    }
}
