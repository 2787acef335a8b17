//! Has the objects that name a table name its successor instead.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog::cache;
use crate::pg::catalog::expression::{Expression, Target};
use crate::pg::catalog::node_text::{Identities, says_only, with_successor};
use crate::pg::catalog::objects::Object;
use crate::pg::catalog::system::{self, Catalog, Entry};
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::memory;
use crate::pg::values::name::Name;
use crate::pg::values::nodes::{self, string};
use crate::pg::values::types::{Type, Value};

/// Where one kind of object keeps its trees.
struct TreeStorage {
    catalog: Catalog,
    /// The columns that hold the trees.
    trees: &'static [&'static CStr],
    /// The column that names the relation whose cache entry has the trees.
    relation: Option<&'static CStr>,
}

/// The kinds of object that can be handed over.
const TREE_STORAGES: &[TreeStorage] = &[
    TreeStorage { catalog: system::RULE, trees: &[c"ev_action", c"ev_qual"], relation: Some(c"ev_class") },
    TreeStorage {
        catalog: system::POLICY,
        trees: &[c"polqual", c"polwithcheck"],
        relation: Some(c"polrelid"),
    },
    TreeStorage { catalog: system::PROCEDURE, trees: &[c"prosqlbody", c"proargdefaults"], relation: None },
    TreeStorage { catalog: system::DEFAULT, trees: &[c"adbin"], relation: Some(c"adrelid") },
    TreeStorage { catalog: system::CONSTRAINT, trees: &[c"conbin"], relation: Some(c"conrelid") },
    TreeStorage { catalog: system::TRIGGER, trees: &[c"tgqual"], relation: Some(c"tgrelid") },
];

/// An object that names a table in a stored tree.
#[derive(Clone, Copy)]
pub struct Dependent {
    object: Object,
    storage: &'static TreeStorage,
    /// The view or table that the object is part of.
    pub relation: Option<Oid>,
    /// Whether the object names the table with ONLY.
    pub says_only: bool,
}

impl Dependent {
    /// Reads an object that depends on `table`. `None` if it depends on it in some other way than by a stored tree.
    pub fn new(object: Object, table: Oid) -> Option<Self> {
        let storage = TREE_STORAGES.iter().find(|storage| storage.catalog.class() == object.class)?;
        let read = |entry: &Entry| {
            let trees: Vec<_> = storage.trees.iter().filter_map(|column| entry.bytes(column)).collect();
            let is_in_signature = object.class == system::PROCEDURE.class() && signature_uses(entry, table);
            if trees.is_empty() || is_in_signature {
                return None;
            }

            let says_only = trees.iter().any(|tree| says_only(tree, table));
            let relation =
                storage.relation.map(|column| entry.oid(column)).filter(|&oid| oid != Oid::INVALID);
            Some(Self { object, storage, relation, says_only })
        };
        storage.catalog.one(object.id, read).flatten()
    }

    /// Has the object name `new` in place of `old`. The caller has locked the object's relation.
    pub fn hand_over(self, old: Oid, new: Oid) {
        self.rewrite_trees(old, new);
        self.move_dependencies(old, new);
        if let Some(relation) = self.relation {
            cache::announce_change(relation);
        }
    }

    fn rewrite_trees(self, old: Oid, new: Oid) {
        let text = Type::of(pg_sys::TEXTOID);
        let mut buffers = vec![Vec::new(); self.storage.trees.len()];
        self.storage.catalog.change(&[self.object.id], |entry| {
            let mut changes = Vec::new();
            for (&column, buffer) in self.storage.trees.iter().zip(&mut buffers) {
                let tree = entry.bytes(column).map(|tree| with_successor(&tree, old, new));
                changes.push((column, tree.map(|tree| text.datum(Value::Bytes(&tree), buffer))));
            }
            // SAFETY: the columns that hold trees are stored as text.
            unsafe { entry.update(&changes) };
        });
    }

    /// Moves the object's dependencies on `old`, on its row type and on the array type of that, to those of `new`.
    fn move_dependencies(self, old: Oid, new: Oid) {
        let catalogs = [system::CLASS, system::TYPE, system::TYPE];
        let old_ids = Identities::of(old).all();
        let new_ids = Identities::of(new).all();
        system::DEPENDENCIES.change(&[self.object.class, self.object.id], |entry| {
            for ((catalog, old_id), new_id) in catalogs.into_iter().zip(old_ids).zip(new_ids) {
                if entry.oid(c"refclassid") == catalog.class() && entry.oid(c"refobjid") == old_id {
                    // SAFETY: the column holds an OID.
                    unsafe { entry.update(&[(c"refobjid", Some(new_id.into()))]) };
                    break;
                }
            }
        });
    }
}

/// Whether a row of `pg_proc` has a table's row type, or an array of it, as an argument or as its result.
fn signature_uses(function: &Entry, table: Oid) -> bool {
    let mut types = function.oids(c"proargtypes");
    types.extend(function.oids(c"proallargtypes"));
    types.push(function.oid(c"prorettype"));
    Identities::of(table).all().iter().any(|identity| types.contains(identity))
}

/// Has a constraint trigger's FROM clause name `new` in place of `old`.
pub fn hand_over_mention(trigger: Oid, old: Oid, new: Oid) {
    // SAFETY: the column that is changed holds an OID, as does the one that is read.
    unsafe {
        system::TRIGGER.change(&[trigger], |entry| {
            entry.update(&[(c"tgconstrrelid", Some(new.into()))]);
            pg_sys::CacheInvalidateRelcacheByRelid(entry.oid(c"tgrelid"));
        });
        pg_sys::changeDependencyFor(system::TRIGGER.class(), trigger, system::CLASS.class(), old, new);
        pg_sys::CommandCounterIncrement();
    }
}

/// Adds a table to a publication, with the row filter that its predecessor has there. If `columns` is empty, all
/// columns are published.
pub fn publish(publication: Oid, new: Oid, filter: Option<&Expression>, columns: &[Name]) {
    // SAFETY: the steps are those of the server's PublicationAddTables. The caller has locked the table.
    memory::in_scratch(|| unsafe {
        let relation = pg_sys::table_open(new, pg_sys::ShareUpdateExclusiveLock as i32);
        let columns = nodes::list_of(columns.iter().map(|name| pg_sys::makeString(string(&name.bytes))));
        let range_table_entries = 1;
        let filter =
            filter.map_or(null_mut(), |filter| filter.adapted(Target::Successor(new), range_table_entries));
        let mut entry = pg_sys::PublicationRelInfo { relation, whereClause: filter, columns };
        server!(publication_add_relation(publication, &raw mut entry, false));
        pg_sys::table_close(relation, pg_sys::NoLock as i32);
        pg_sys::CommandCounterIncrement();
    });
}
