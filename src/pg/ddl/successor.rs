//! A table that takes the place of another, with the same column numbers, so that stored trees can name it instead.

use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid};

use super::command::{Command, execute};
use crate::pg::catalog::cache;
use crate::pg::catalog::expression::{Expression, identities, says_only, succeeded};
use crate::pg::catalog::objects::Object;
use crate::pg::catalog::roles::Role;
use crate::pg::catalog::system::{self, Catalog, Entry};
use crate::pg::runtime::boundary::{guard, server};
use crate::pg::runtime::memory;
use crate::pg::sql::builder::Sql;
use crate::pg::values::name::Name;
use crate::pg::values::nodes::{self, cast, copied, items, make, range_var, string};
use crate::pg::values::types::{Type, Value};

// pgrx has no bindings for these.
unsafe extern "C-unwind" {
    fn NewRelationCreateToastTable(table: Oid, options: pg_sys::Datum);
    fn transformCreateStmt(statement: *mut pg_sys::CreateStmt, text: *const c_char) -> *mut List;
    fn expandTableLikeClause(table: *mut pg_sys::RangeVar, clause: *mut pg_sys::TableLikeClause)
    -> *mut List;
}

/// Runs a `CREATE TABLE … (LIKE old …)`, with a dropped column wherever `old` has one. Returns the table.
pub fn create_like(command: &Sql, old: Oid, owner: Role) -> Oid {
    let (text, _) = command.render();
    let gaps =
        system::ATTRIBUTES.all(&[old], |entry| entry.flag(c"attisdropped").then(|| entry.number(c"attnum")));
    // SAFETY: as in the server's ProcessUtilitySlow. LIKE gives one ColumnDef for each column that is left.
    memory::in_scratch(|| unsafe {
        let statement = Command::parse(&text).cast();
        let mut steps = items::<Node>(guard(|| transformCreateStmt(statement, text.as_ptr())));
        let create = &mut *steps.next().expect("it creates a table").cast::<pg_sys::CreateStmt>();
        for &gap in gaps.iter().flatten() {
            let name = string(format!("........sbp.gap.{gap}").as_bytes());
            let column = pg_sys::makeColumnDef(name, pg_sys::INT4OID, -1, Oid::INVALID);
            create.tableElts = pg_sys::list_insert_nth(create.tableElts, gap as i32 - 1, column.cast());
        }
        let kind = pg_sys::RELKIND_RELATION as c_char;
        let new =
            server!(DefineRelation(&raw mut *create, kind, owner.0, null_mut(), text.as_ptr())).objectId;
        pg_sys::CommandCounterIncrement();
        gaps.iter().flatten().for_each(|&gap| pg_sys::RemoveAttributeById(new, gap as i16));
        pg_sys::CommandCounterIncrement();
        let (mut spaces, none) = ([c"toast".as_ptr().cast_mut(), null_mut()], pg_sys::Datum::null());
        let of_toast = pg_sys::transformRelOptions(
            none,
            create.options,
            spaces[0],
            spaces.as_mut_ptr().cast(),
            true,
            false,
        );
        guard(|| NewRelationCreateToastTable(new, of_toast));
        pg_sys::CommandCounterIncrement();
        run_steps(steps.collect(), new, &text);
        new
    })
}

/// Gives a table the checks of another, without checking its rows.
pub fn copy_checks(old: Oid, new: Oid) {
    // SAFETY: the clause is as transformTableLikeClause leaves it, and the caller has locked both tables.
    memory::in_scratch(|| unsafe {
        let clause = make::<pg_sys::TableLikeClause>(NodeTag::T_TableLikeClause);
        (clause.relation, clause.relationOid) = (range_var(old), old);
        clause.options = pg_sys::TableLikeOption::CREATE_TABLE_LIKE_CONSTRAINTS
            | pg_sys::TableLikeOption::CREATE_TABLE_LIKE_COMMENTS;
        run_steps(vec![std::ptr::from_mut(clause).cast()], new, c"");
    });
}

unsafe fn run_steps(steps: Vec<*mut Node>, table: Oid, text: &CStr) {
    for step in steps {
        unsafe {
            if let Some(like) = cast::<pg_sys::TableLikeClause>(step, NodeTag::T_TableLikeClause) {
                let name = range_var(table);
                run_steps(items(guard(|| expandTableLikeClause(name, like))).collect(), table, text);
                continue;
            }
            let changes = cast::<pg_sys::AlterTableStmt>(step, NodeTag::T_AlterTableStmt)
                .map_or(null_mut(), |it| it.cmds);
            let added = items::<pg_sys::AlterTableCmd>(changes)
                .filter_map(|it| cast((*it).def, NodeTag::T_Constraint));
            added.for_each(|check: &mut pg_sys::Constraint| {
                (check.skip_validation, check.initially_valid) = (true, true)
            });
            execute(copied(step), text, pg_sys::ProcessUtilityContext::PROCESS_UTILITY_SUBCOMMAND);
        }
    }
}

/// Where the objects that can be handed over keep their trees, and the relation that caches them.
const TREES: [(Catalog, &[&CStr], Option<&CStr>); 6] = [
    (system::RULE, &[c"ev_action", c"ev_qual"], Some(c"ev_class")),
    (system::POLICY, &[c"polqual", c"polwithcheck"], Some(c"polrelid")),
    (system::PROCEDURE, &[c"prosqlbody", c"proargdefaults"], None),
    (system::DEFAULT, &[c"adbin"], Some(c"adrelid")),
    (system::CONSTRAINT, &[c"conbin"], Some(c"conrelid")),
    (system::TRIGGER, &[c"tgqual"], Some(c"tgrelid")),
];

/// An object that names a table in a stored tree.
#[derive(Clone, Copy)]
pub struct Dependent {
    object: Object,
    kind: usize,
    /// The view or table that it is part of.
    pub relation: Option<Oid>,
    /// It says ONLY of the table.
    pub says_only: bool,
}

impl Dependent {
    /// `None` if it depends on the table in some other way.
    pub fn new(object: Object, table: Oid) -> Option<Self> {
        let kind = TREES.iter().position(|it| it.0.class() == object.class)?;
        let (catalog, columns, relation) = TREES[kind];
        let read = |entry: &Entry| {
            let trees: Vec<_> = columns.iter().filter_map(|column| entry.bytes(column)).collect();
            let in_signature = object.class == system::PROCEDURE.class() && {
                let types = [
                    entry.oids(c"proargtypes"),
                    entry.oids(c"proallargtypes"),
                    vec![entry.oid(c"prorettype")],
                ];
                types.concat().iter().any(|of| identities(table).contains(of))
            };
            let says_only = trees.iter().any(|tree| says_only(tree, table));
            let relation = relation.map(|column| entry.oid(column)).filter(|&it| it != Oid::INVALID);
            (!trees.is_empty() && !in_signature).then_some(Self { object, kind, relation, says_only })
        };
        catalog.one(object.id, read)?
    }

    /// Has it name `new` in place of `old`. The caller has locked its relation.
    pub fn hand_over(self, old: Oid, new: Oid) {
        let (catalog, columns, _) = TREES[self.kind];
        let (mut buffers, text) = (vec![Vec::new(); columns.len()], Type::of(pg_sys::TEXTOID));
        // SAFETY: the columns are stored as text, and the others hold OIDs.
        unsafe {
            catalog.change(&[self.object.id], |entry| {
                let change = |(&column, buffer): (&&'static CStr, &mut Vec<u64>)| {
                    let tree = entry.bytes(column).map(|tree| succeeded(&tree, old, new));
                    (column, tree.map(|tree| text.datum(Value::Bytes(&tree), buffer)))
                };
                entry.update(&columns.iter().zip(&mut buffers).map(change).collect::<Vec<_>>());
            });
            let (olds, news, classes) =
                (identities(old), identities(new), [system::CLASS, system::TYPE, system::TYPE]);
            system::DEPENDENCIES.change(&[self.object.class, self.object.id], |entry| {
                let is_it = |&at: &usize| {
                    (entry.oid(c"refclassid"), entry.oid(c"refobjid")) == (classes[at].class(), olds[at])
                };
                (0..3).find(is_it).inspect(|&at| entry.update(&[(c"refobjid", Some(news[at].into()))]));
            });
        }
        self.relation.inspect(|&relation| cache::announce_change(relation));
    }
}

/// Has a constraint trigger's FROM clause name `new` in place of `old`.
pub fn hand_over_mention(trigger: Oid, old: Oid, new: Oid) {
    // SAFETY: both columns hold OIDs.
    unsafe {
        system::TRIGGER.change(&[trigger], |entry| {
            entry.update(&[(c"tgconstrrelid", Some(new.into()))]);
            pg_sys::CacheInvalidateRelcacheByRelid(entry.oid(c"tgrelid"));
        });
        pg_sys::changeDependencyFor(system::TRIGGER.class(), trigger, system::CLASS.class(), old, new);
        pg_sys::CommandCounterIncrement();
    }
}

/// Adds a table to a publication, with the row filter that another has there, and these columns or all.
pub fn publish(publication: Oid, new: Oid, filter: Option<&Expression>, columns: &[Name]) {
    // SAFETY: as in the server's PublicationAddTables. The caller has locked the table.
    memory::in_scratch(|| unsafe {
        let relation = pg_sys::table_open(new, pg_sys::ShareUpdateExclusiveLock as i32);
        let columns = nodes::list_of(columns.iter().map(|name| pg_sys::makeString(string(&name.bytes))));
        let filter = filter.map_or(null_mut(), |filter| filter.adapted(new, 1, false));
        let mut entry = pg_sys::PublicationRelInfo { relation, whereClause: filter, columns };
        server!(publication_add_relation(publication, &raw mut entry, false));
        pg_sys::table_close(relation, pg_sys::NoLock as i32);
        pg_sys::CommandCounterIncrement();
    });
}
