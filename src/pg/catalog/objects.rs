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
    /// The column's number, or 0 for the whole object.
    pub column: i32,
}

impl Object {
    pub fn new(catalog: system::Catalog, id: Oid) -> Self {
        Self { class: catalog.class(), id, column: 0 }
    }

    pub(in crate::pg) fn address(self) -> pg_sys::ObjectAddress {
        pg_sys::ObjectAddress { classId: self.class, objectId: self.id, objectSubId: self.column }
    }

    /// The object as the server's messages describe it, such as `view recent`. The text is empty if it is gone.
    pub fn description(self) -> String {
        // SAFETY: the call returns a new C string, or null.
        let description = unsafe { take_name(pg_sys::getObjectDescription(&self.address(), true)) };
        description.map_or_else(String::new, |description| description.text)
    }

    pub fn comment(self) -> Option<Name> {
        // SAFETY: the call returns a new C string, or null.
        unsafe { take_name(pg_sys::GetComment(self.id, self.class, self.column)) }
    }

    /// Sets or removes the comment on an object that the caller owns.
    pub fn set_comment(self, comment: Option<&Name>) {
        let comment = comment.map_or(std::ptr::null_mut(), |comment| string(&comment.bytes));
        // SAFETY: the call takes a C string, or null.
        unsafe {
            pg_sys::CreateComments(self.id, self.class, self.column, comment);
            pg_sys::CommandCounterIncrement();
        }
    }

    /// Makes this object go when `other` is dropped. A dump leaves this dependency out.
    pub fn drop_with(self, other: Self) {
        let is_on_other = |dependency: &system::Entry| dependency.oid(c"refobjid") == other.id;
        if system::DEPENDENCIES.all(&[self.class, self.id], is_on_other).contains(&true) {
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

/// Copies and frees a name that the server has allocated, unless the pointer is null.
///
/// # Safety
/// `text` is a palloc'd C string that is not used again, or null.
unsafe fn take_name(text: *mut c_char) -> Option<Name> {
    if text.is_null() {
        return None;
    }
    Some(Name::from_server(&unsafe { text::take(text) }))
}

/// A schema's name, which is empty if the schema is gone.
pub fn schema_name(schema: Oid) -> Name {
    // SAFETY: this is a catalog lookup, which returns a new C string, or null.
    let name = unsafe { take_name(pg_sys::get_namespace_name(schema)) };
    name.unwrap_or_else(|| Name::new(""))
}

/// A tablespace's name, which is empty if the tablespace is gone. The OID 0 stands for the database's own.
pub fn tablespace_name(tablespace: Oid) -> Name {
    // SAFETY: this reads a variable that is set at startup.
    let tablespace =
        if tablespace == Oid::INVALID { unsafe { pg_sys::MyDatabaseTableSpace } } else { tablespace };
    system::TABLESPACE.one(tablespace, |entry| entry.name(c"spcname")).unwrap_or_else(|| Name::new(""))
}

/// A relation's `relkind`.
pub fn kind_of(relation: Oid) -> u8 {
    // SAFETY: this is a catalog lookup.
    unsafe { pg_sys::get_rel_relkind(relation) as u8 }
}

/// The number of pages in a table that the caller has locked.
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
    // SAFETY: this is a catalog lookup, which returns a new C string, or null.
    unsafe { take_name(pg_sys::get_am_name(method)) }
}

/// The result of a lookup that gives 0 for an object which is missing.
fn found(oid: Oid) -> Option<Oid> {
    if oid == Oid::INVALID { None } else { Some(oid) }
}

/// Finds a tablespace that can hold tables, which `pg_global` cannot.
pub fn find_tablespace(name: &Name) -> Option<Oid> {
    // SAFETY: this is a catalog lookup.
    found(unsafe { pg_sys::get_tablespace_oid(string(&name.bytes), true) })
        .filter(|&tablespace| tablespace != pg_sys::GLOBALTABLESPACE_OID)
}

pub fn find_server(name: &Name) -> Option<Oid> {
    // SAFETY: this is a catalog lookup.
    found(unsafe { pg_sys::get_foreign_server_oid(string(&name.bytes), true) })
}

pub fn schema_of_extension(name: &CStr) -> Option<Oid> {
    extension_schema(find_extension(name)?)
}

fn extension_schema(extension: Oid) -> Option<Oid> {
    system::EXTENSION.one(extension, |entry| entry.oid(c"extnamespace"))
}

pub fn find_extension(name: &CStr) -> Option<Oid> {
    // SAFETY: this is a catalog lookup.
    found(unsafe { pg_sys::get_extension_oid(name.as_ptr(), true) })
}

pub fn find_relation(schema: Oid, name: &Name) -> Option<Oid> {
    // SAFETY: this is a catalog lookup.
    found(unsafe { pg_sys::get_relname_relid(string(&name.bytes), schema) })
}

/// A function without arguments in `sbp_internal`, or 0. The lookup needs no privilege.
pub fn internal_function(name: &CStr) -> Oid {
    internal_function_taking(name, &[])
}

/// A function with arguments of these types in `sbp_internal`, or 0.
pub fn internal_function_taking(name: &CStr, arguments: &[Oid]) -> Oid {
    function_in(internal_schema(), name, arguments)
}

/// Whether a function is in `sbp_internal`.
pub fn is_internal_function(function: Oid) -> bool {
    // SAFETY: this is a catalog lookup.
    let schema = unsafe { pg_sys::get_func_namespace(function) };
    schema == internal_schema()
}

/// The schema `sbp_internal`, or 0.
fn internal_schema() -> Oid {
    // SAFETY: this is a catalog lookup.
    unsafe { pg_sys::get_namespace_oid(c"sbp_internal".as_ptr(), true) }
}

/// A function in the schema of an extension, or 0.
pub fn function_of(extension: Oid, name: &CStr, arguments: &[Oid]) -> Oid {
    function_in(extension_schema(extension).unwrap_or_default(), name, arguments)
}

fn function_in(schema: Oid, name: &CStr, arguments: &[Oid]) -> Oid {
    const OID_COLUMN: pg_sys::AttrNumber = 1;
    let cache = pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as i32;
    let no_key = pg_sys::Datum::null();
    // SAFETY: the cache's keys are a name, the types of the arguments and a schema.
    unsafe {
        let arguments = pg_sys::buildoidvector(arguments.as_ptr(), arguments.len() as i32);
        pg_sys::GetSysCacheOid(
            cache,
            OID_COLUMN,
            name.as_ptr().into(),
            arguments.into(),
            schema.into(),
            no_key,
        )
    }
}

/// `stem` and `ending` as one name that no relation or type of the schema has, shortened and numbered if need be.
pub fn free_name(schema: Oid, stem: &Name, ending: &str) -> Name {
    let mut name = stem.ending_in(ending);
    let mut attempt = 1;
    while find_relation(schema, &name).is_some() || has_type(schema, &name) {
        attempt += 1;
        name = stem.ending_in(&format!("{ending}_{attempt}"));
    }
    name
}

fn has_type(schema: Oid, name: &Name) -> bool {
    let cache = pg_sys::SysCacheIdentifier::TYPENAMENSP as i32;
    let no_key = pg_sys::Datum::null();
    // SAFETY: the cache's keys are a name and a schema.
    unsafe { pg_sys::SearchSysCacheExists(cache, string(&name.bytes).into(), schema.into(), no_key, no_key) }
}

/// Renames a table that the caller owns. Unlike ALTER ... RENAME, this needs no right to create in its schema.
pub fn rename_table(table: Oid, name: &Name) {
    rename_relation(table, name, false);
}

/// Renames an index that the caller owns, as [`rename_table`] does a table, but under a weaker lock.
pub fn rename_index(index: Oid, name: &Name) {
    rename_relation(index, name, true);
}

fn rename_relation(relation: Oid, name: &Name, is_index: bool) {
    // SAFETY: the call takes its own lock, and checks that the name is free.
    unsafe {
        pg_sys::RenameRelationInternal(relation, string(&name.bytes), false, is_index);
        pg_sys::CommandCounterIncrement();
    }
}

/// An operator, as a statement names it on any search path.
pub struct Operator(pub Oid);

impl Fragment for Operator {
    fn write(&self, to: &mut Sql) {
        let mut names = std::ptr::null_mut();
        let mut arguments = std::ptr::null_mut();
        // SAFETY: this is a catalog lookup.
        unsafe { pg_sys::format_operator_parts(self.0, &mut names, &mut arguments, false) };
        // SAFETY: the lookup has made a list of two new C strings, the schema's name and the operator's.
        let take_part = |at| unsafe { text::take(pg_sys::list_nth(names, at).cast()) };
        let schema = Name::from_server(&take_part(0));
        let operator = Sql::quoted(take_part(1));
        sql!("OPERATOR({schema}.{operator})", schema, operator).write(to);
    }
}

/// Whether a statement that is running has a table open, as TRUNCATE has those that it empties. The caller has locked
/// the table.
pub fn is_in_use(table: Oid) -> bool {
    // SAFETY: the relation is open while its references are counted, of which one is ours.
    unsafe {
        let relation = pg_sys::table_open(table, pg_sys::NoLock as i32);
        let references = (*relation).rd_refcnt;
        pg_sys::table_close(relation, pg_sys::NoLock as i32);
        references > 1
    }
}

/// Whether a schema has an extended statistics object of this name.
pub fn has_statistics(schema: &Name, name: &Name) -> bool {
    let cache = pg_sys::SysCacheIdentifier::STATEXTNAMENSP as i32;
    let no_key = pg_sys::Datum::null();
    // SAFETY: the cache's keys are a name and a schema.
    unsafe {
        let schema = pg_sys::get_namespace_oid(string(&schema.bytes), true);
        pg_sys::SearchSysCacheExists(cache, string(&name.bytes).into(), schema.into(), no_key, no_key)
    }
}

/// Whether a collation puts strings in the order of their bytes.
fn sorts_by_bytes(collation: Oid) -> bool {
    let does = |entry: &system::Entry, provider: &CStr, locale: &CStr| match entry.letter(provider) {
        b'b' => true,
        b'c' => entry.bytes(locale).is_some_and(|locale| matches!(&locale[..], b"C" | b"POSIX")),
        _ => false,
    };
    let found = if collation == pg_sys::DEFAULT_COLLATION_OID {
        // SAFETY: only a variable of this process is read.
        system::DATABASE
            .one(unsafe { pg_sys::MyDatabaseId }, |entry| does(entry, c"datlocprovider", c"datcollate"))
    } else {
        system::COLLATION.one(collation, |entry| does(entry, c"collprovider", c"collcollate"))
    };
    found == Some(true)
}

/// Whether a B-tree class puts text in the order of its bytes, under this collation.
pub fn sorts_text_by_bytes(class: Oid, collation: Oid) -> bool {
    // SAFETY: this is a catalog lookup.
    match unsafe { pg_sys::get_opclass_family(class) } {
        pg_sys::TEXT_PATTERN_BTREE_FAM_OID => true,
        pg_sys::TEXT_BTREE_FAM_OID => sorts_by_bytes(collation),
        _ => false,
    }
}
