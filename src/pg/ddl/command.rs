//! Commands that are parsed and have yet to run, and what may be changed in them.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, AlterTableType, ConstrType, DropBehavior, Node, NodeTag, Oid};

use super::copy;
use crate::pg::catalog::tripwire;
use crate::pg::runtime::boundary::server;
use crate::pg::runtime::memory;
use crate::pg::sql::builder::Sql;
use crate::pg::values::name::{Name, name_at};
use crate::pg::values::nodes::{self, cast, items, list_of, range_var, relation_named, string};

/// That of an event trigger. The server has made its own copy, if it is from a cached plan.
pub struct Command(pub(super) *mut Node);

/// A foreign key that a command is to make.
pub struct Reference<'a>(&'a mut pg_sys::Constraint);

impl Command {
    /// # Safety
    /// The tree outlives the result.
    pub(in crate::pg) unsafe fn new(tree: *mut Node) -> Self {
        Self(tree)
    }

    /// Parses one that has no parameters, has `adjust` change it, and runs it.
    pub fn run(sql: &Sql, adjust: impl FnOnce(&mut Self)) {
        let (text, _) = sql.render();
        // SAFETY: the text is one utility command.
        memory::in_scratch(|| unsafe {
            let tree = Self::parse(&text);
            adjust(&mut Self(tree));
            execute(tree, &text, tripwire::utility_context());
        });
    }

    pub(in crate::pg) unsafe fn parse(text: &std::ffi::CStr) -> *mut Node {
        unsafe {
            (*pg_sys::list_nth(pg_sys::pg_parse_query(text.as_ptr()), 0).cast::<pg_sys::RawStmt>()).stmt
        }
    }

    /// Runs `work` in the memory context of the tree, as any change to it must be. That of an event trigger ends first.
    pub fn changing<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        // SAFETY: every node is allocated in a context.
        unsafe { memory::within(pg_sys::GetMemoryChunkContext(self.0.cast()), || work(self)) }
    }

    pub(super) fn node<'a, T>(&self, tag: NodeTag) -> Option<&'a mut T> {
        // SAFETY: each caller names the type of the tag.
        unsafe { cast(self.0, tag) }
    }

    fn steps(&self, kind: AlterTableType::Type) -> impl Iterator<Item = &mut pg_sys::AlterTableCmd> {
        let all =
            self.node::<pg_sys::AlterTableStmt>(NodeTag::T_AlterTableStmt).map_or(null_mut(), |it| it.cmds);
        // SAFETY: the list is of AlterTableCmd.
        unsafe { items::<pg_sys::AlterTableCmd>(all).map(|it| &mut *it) }.filter(move |it| it.subtype == kind)
    }

    /// The table that it alters or indexes.
    pub fn altered_table(&self) -> Option<Oid> {
        let name = (self.node::<pg_sys::AlterTableStmt>(NodeTag::T_AlterTableStmt).map(|it| it.relation))
            .or_else(|| self.node::<pg_sys::IndexStmt>(NodeTag::T_IndexStmt).map(|it| it.relation))
            .or_else(|| self.node::<pg_sys::RenameStmt>(NodeTag::T_RenameStmt).map(|it| it.relation));
        // SAFETY: each is a RangeVar or null.
        unsafe { relation_named(name?) }
    }

    /// The tables whose columns, indexes or partitions it may change. `None` if that could be any.
    pub fn tables(&self) -> Option<Vec<Oid>> {
        // SAFETY: the lists are of RangeVar, and of qualified names.
        unsafe {
            if let Some(drop) = self.node::<pg_sys::DropStmt>(NodeTag::T_DropStmt) {
                let named = |name: *mut pg_sys::List| relation_named(pg_sys::makeRangeVarFromNameList(name));
                let is_table = [pg_sys::ObjectType::OBJECT_TABLE, pg_sys::ObjectType::OBJECT_FOREIGN_TABLE]
                    .contains(&drop.removeType);
                let is_policy = drop.removeType == pg_sys::ObjectType::OBJECT_POLICY;
                let tables =
                    || items(if is_table { drop.objects } else { null_mut() }).filter_map(named).collect();
                return (is_table || is_policy).then(tables);
            } else if pgrx::is_a(self.0, NodeTag::T_DropOwnedStmt) {
                return None;
            }
            let parents = self
                .node::<pg_sys::CreateStmt>(NodeTag::T_CreateStmt)
                .map_or(null_mut(), |it| it.inhRelations);
            Some(items(parents).filter_map(|name| relation_named(name)).chain(self.altered_table()).collect())
        }
    }

    /// Whether it drops this extension, or the schema that has it.
    pub fn drops(&self, extension: &Name, schema: &Name) -> bool {
        self.node::<pg_sys::DropStmt>(NodeTag::T_DropStmt).is_some_and(|drop| {
            let wanted = match drop.removeType {
                pg_sys::ObjectType::OBJECT_EXTENSION => extension,
                pg_sys::ObjectType::OBJECT_SCHEMA => schema,
                _ => return false,
            };
            // SAFETY: objects of these kinds are named by strings.
            unsafe {
                items::<pg_sys::String>(drop.objects).any(|it| name_at((*it).sval).as_ref() == Some(wanted))
            }
        })
    }

    /// Those that it adds, each with its column if it is written as part of one.
    fn constraints(&mut self) -> Vec<(&mut pg_sys::Constraint, Option<Name>)> {
        let created =
            self.node::<pg_sys::CreateStmt>(NodeTag::T_CreateStmt).map_or(null_mut(), |it| it.tableElts);
        let added =
            self.steps(AlterTableType::AT_AddColumn).chain(self.steps(AlterTableType::AT_AddConstraint));
        let mut all = Vec::new();
        // SAFETY: each node is cast to the type that its tag names.
        unsafe {
            for element in items::<Node>(created).chain(added.map(|step| step.def)) {
                all.extend(cast(element, NodeTag::T_Constraint).map(|it| (it, None)));
                if let Some(column) = cast::<pg_sys::ColumnDef>(element, NodeTag::T_ColumnDef) {
                    all.extend(
                        items(column.constraints)
                            .map(|it: *mut pg_sys::Constraint| (&mut *it, name_at(column.colname))),
                    );
                }
            }
        }
        all
    }

    /// Less those that may be to the table that it creates.
    pub fn references(&mut self) -> Vec<Reference<'_>> {
        // SAFETY: both are RangeVars.
        let created = self
            .node::<pg_sys::CreateStmt>(NodeTag::T_CreateStmt)
            .and_then(|it| unsafe { name_at((*it.relation).relname) });
        let is_own = |it: &pg_sys::Constraint| unsafe {
            (*it.pktable).schemaname.is_null() && name_at((*it.pktable).relname) == created
        };
        let all = self.constraints().into_iter().map(|it| it.0);
        all.filter(|it| it.contype == ConstrType::CONSTR_FOREIGN && !is_own(it)).map(Reference).collect()
    }

    /// Takes on its table the lock that it will, or for a unique index or a grant, the one that sbp will come to need.
    pub fn lock(&self, table: Oid) {
        let index = self.node::<pg_sys::IndexStmt>(NodeTag::T_IndexStmt);
        // SAFETY: the list is of AlterTableCmd.
        let mode = match (self.node::<pg_sys::AlterTableStmt>(NodeTag::T_AlterTableStmt), index) {
            (Some(alter), _) => unsafe { pg_sys::AlterTableGetLockLevel(alter.cmds) },
            (_, Some(index)) if index.unique && !index.concurrent => pg_sys::ShareRowExclusiveLock as i32,
            (_, Some(_)) => return,
            _ if self.changes_only_grants() => pg_sys::ShareUpdateExclusiveLock as i32,
            _ => pg_sys::AccessExclusiveLock as i32,
        };
        // SAFETY: takes any OID.
        unsafe { server!(LockRelationOid(table, mode)) }
    }

    /// Whether it is a GRANT, a REVOKE or a DROP OWNED, which lock no table that they leave in place.
    pub fn changes_only_grants(&self) -> bool {
        // SAFETY: the tree is a node.
        unsafe { pgrx::is_a(self.0, NodeTag::T_GrantStmt) || pgrx::is_a(self.0, NodeTag::T_DropOwnedStmt) }
    }

    /// Whether it turns all triggers on, or all off, those of foreign keys included.
    pub fn enables_all_triggers(&self) -> Option<bool> {
        let has = |kind| self.steps(kind).next().is_some();
        has(AlterTableType::AT_EnableTrigAll)
            .then_some(true)
            .or(has(AlterTableType::AT_DisableTrigAll).then_some(false))
    }

    /// Adds a last column to each unique key that it makes on `table` and that lacks it, and returns their
    /// names. A key that was given none gets the one that it would have had.
    pub fn widen_keys(&mut self, table: Oid, column: &Name) -> Vec<Name> {
        let mut widened = Vec::new();
        // SAFETY: each list is of the nodes that the grammar puts there. Names are chosen as in ChooseIndexName.
        unsafe {
            let freed: Vec<_> =
                self.steps(AlterTableType::AT_DropConstraint).map(|it| name_at(it.name)).collect();
            let mut name = |name: &mut *mut std::ffi::c_char, columns: &[Name], ending: &std::ffi::CStr| {
                let joined = columns.iter().map(Name::as_bytes).collect::<Vec<_>>().join(&b'_');
                let joined = if ending == c"pkey" { null_mut() } else { string(&joined) };
                if name.is_null() {
                    let (table, schema) = (pg_sys::get_rel_name(table), pg_sys::get_rel_namespace(table));
                    *name = pg_sys::makeObjectName(table, joined, ending.as_ptr());
                    if !freed.contains(&name_at(*name)) {
                        *name = pg_sys::ChooseRelationName(table, joined, ending.as_ptr(), schema, true);
                    }
                }
                widened.extend(name_at(*name));
            };
            if let Some(index) = self.node::<pg_sys::IndexStmt>(NodeTag::T_IndexStmt).filter(|it| it.unique) {
                let of_element =
                    |it: *mut pg_sys::IndexElem| name_at((*it).name).unwrap_or(Name::new("expr"));
                let columns: Vec<_> = items(index.indexParams).map(of_element).collect();
                if copy::widen(index, column) {
                    name(&mut index.idxname, &columns, c"idx");
                }
            }
            for (key, own) in self.constraints() {
                let ending = match key.contype {
                    ConstrType::CONSTR_PRIMARY => c"pkey",
                    ConstrType::CONSTR_UNIQUE => c"key",
                    _ => continue,
                };
                let columns = own.map_or_else(|| names(key.keys), |own| vec![own]);
                if key.indexname.is_null() && !columns.contains(column) {
                    name(&mut key.conname, &columns, ending);
                    key.keys = list_of(
                        columns.iter().chain([column]).map(|it| pg_sys::makeString(string(&it.bytes))),
                    );
                }
            }
        }
        widened
    }

    /// The columns that it gives another type, or other values without an UPDATE.
    pub fn retyped_columns(&self) -> Vec<Name> {
        let steps = self.steps(AlterTableType::AT_AlterColumnType);
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        let steps = steps.chain(self.steps(AlterTableType::AT_SetExpression));
        // SAFETY: a C string.
        steps.filter_map(|step| unsafe { name_at(step.name) }).collect()
    }

    /// The old name and the new.
    pub fn renamed_column(&self) -> Option<[Name; 2]> {
        let rename = self.node::<pg_sys::RenameStmt>(NodeTag::T_RenameStmt)?;
        // SAFETY: both are C strings.
        (rename.renameType == pg_sys::ObjectType::OBJECT_COLUMN)
            .then(|| unsafe { Some([name_at(rename.subname)?, name_at(rename.newname)?]) })?
    }

    /// Has it drop another constraint in place of each that `instead` has a name for. That gets the name, and
    /// whether the command says IF EXISTS.
    pub fn drop_constraints(&mut self, instead: impl Fn(&Name, bool) -> Option<Name>) {
        for step in self.steps(AlterTableType::AT_DropConstraint) {
            // SAFETY: a C string.
            if let Some(other) =
                unsafe { name_at(step.name) }.and_then(|name| instead(&name, step.missing_ok))
            {
                step.name = string(&other.bytes);
            }
        }
    }

    pub fn attached_partition(&self) -> Option<Oid> {
        let step = self.steps(AlterTableType::AT_AttachPartition).next()?;
        // SAFETY: the node is cast to the type that its tag names.
        unsafe { relation_named(cast::<pg_sys::PartitionCmd>(step.def, NodeTag::T_PartitionCmd)?.name) }
    }

    pub fn cascades(&self) -> bool {
        let steps =
            self.steps(AlterTableType::AT_DropConstraint).chain(self.steps(AlterTableType::AT_DropColumn));
        let dropped = self.node::<pg_sys::DropStmt>(NodeTag::T_DropStmt).map(|it| it.behavior);
        steps.map(|step| step.behavior).chain(dropped).any(|it| it == DropBehavior::DROP_CASCADE)
    }
}

/// # Safety
/// The tree is a utility command that may be changed, and `text` is what it came from.
pub(in crate::pg) unsafe fn execute(
    tree: *mut Node,
    text: &std::ffi::CStr,
    context: pg_sys::ProcessUtilityContext::Type,
) {
    unsafe {
        let plan = nodes::make::<pg_sys::PlannedStmt>(NodeTag::T_PlannedStmt);
        (plan.commandType, plan.utilityStmt) = (pg_sys::CmdType::CMD_UTILITY, tree);
        let to = pg_sys::CreateDestReceiver(pg_sys::CommandDest::DestNone);
        pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
        server!(ProcessUtility(
            &raw mut *plan,
            text.as_ptr(),
            false,
            context,
            null_mut(),
            null_mut(),
            to,
            null_mut()
        ));
        pg_sys::PopActiveSnapshot();
        pg_sys::CommandCounterIncrement();
    }
}

unsafe fn names(list: *mut pg_sys::List) -> Vec<Name> {
    unsafe { items::<pg_sys::String>(list).filter_map(|it| name_at((*it).sval)).collect() }
}

impl Reference<'_> {
    pub fn target(&self) -> Option<Oid> {
        // SAFETY: a RangeVar.
        unsafe { relation_named(self.0.pktable) }
    }

    /// Those of the target. None stands for its primary key.
    pub fn columns(&self) -> Vec<Name> {
        // SAFETY: a list of names.
        unsafe { names(self.0.pk_attrs) }
    }

    /// How many columns it has.
    pub fn width(&self) -> usize {
        // SAFETY: a list of names, which is empty for a key that is part of a column.
        unsafe { names(self.0.fk_attrs) }.len().max(1)
    }

    pub fn point_at(&mut self, table: Oid) {
        self.0.pktable = range_var(table);
    }

    /// For a key that is known to hold, or that is NOT VALID.
    pub fn skip_validation(&mut self) {
        self.0.skip_validation = true;
    }
}
