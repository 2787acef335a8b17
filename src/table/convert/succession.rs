//! A new table takes over the name and the definition of another: a partitioned one from a plain one, or back.

use pgrx::pg_sys::Oid;

use crate::pg::copy::{self, IndexCopy};
use crate::pg::objects::schema_name;
use crate::pg::{self, Object, On, PLAIN, Role, Sql, memory, sql, successor, system};
use crate::table::access;
use crate::table::catalog::constraints::{CHECK, Constraint, FOREIGN_KEY, NOT_NULL};
use crate::table::catalog::indexes::Index;
use crate::table::catalog::relation::Table;
use crate::table::copying::{Statistics, copy_index, copy_tuning};
use crate::table::keys::OwnKey;
use crate::table::marks::FOLLOWED;
use crate::table::own_commands::as_own_command;
use crate::table::ownership::run_as_owner;

/// Runs commands of sbp's own as the owner of a table, because they evaluate the owner's expressions.
pub fn as_owner<T>(table: &Table, work: impl FnOnce() -> T) -> T {
    as_own_command(|| run_as_owner(table, work))
}

/// Who is to make the empty table.
#[derive(Clone, Copy)]
pub enum Maker {
    Owner,
    /// The superuser, for an owner who may not create in the schema while the caller may.
    BorrowedRights,
}

impl Maker {
    pub fn of(table: &Table) -> Self {
        let may_create = |role: Role| role.may("CREATE", On::Schema(table.schema));
        if !may_create(table.owner) && may_create(Role::current()) {
            Self::BorrowedRights
        } else {
            Self::Owner
        }
    }
}

/// A table, and the one that is taking its place.
pub struct Succession {
    /// The old table, which has given up its name and the names of its indexes.
    pub old: Table,
    pub new: Table,
}

impl Succession {
    /// Gives the old table's names an ending, and makes the new table with its columns alone. `clauses` go after
    /// the list of columns.
    pub fn begin(old: &Table, ending: &str, maker: Maker, clauses: Sql, is_unlogged: bool) -> Self {
        let name = &old.name;
        old.give_up_names(ending);
        let old = Table::get(old.oid);

        let tablespace = (old.tablespace != Oid::INVALID).then(|| old.tablespace_name());
        let command = sql!(
            "CREATE {unlogged}TABLE {schema}.{name}
             (LIKE {old} INCLUDING ALL EXCLUDING INDEXES EXCLUDING IDENTITY EXCLUDING CONSTRAINTS)
             {clauses} {tablespace}",
            unlogged = is_unlogged.then(|| sql!("UNLOGGED ")),
            schema = schema_name(old.schema),
            name,
            old,
            clauses,
            tablespace = tablespace.map(|name| sql!("TABLESPACE {name}", name))
        );
        let create = || successor::create_like(&command, old.oid, old.owner);
        let new = Table::get(match maker {
            Maker::Owner => pg::with_settings(PLAIN, create),
            Maker::BorrowedRights => pg::with_borrowed_rights(create),
        });

        // Statistics may be another role's, or in another schema.
        pg::with_borrowed_rights(|| {
            copy_tuning(&old, &new);
            take_names_of_statistics(&old, &new, ending);
        });
        Self { old, new }
    }

    /// Gives the new table an index under the name that it had before the succession began. Returns the new index.
    pub fn take_index(&self, index: &Index, adjust: impl FnOnce(&mut IndexCopy)) -> Table {
        let copy = copy_index(index, &self.new, |copy| {
            copy.name(&index.relation.name);
            adjust(copy);
        });
        move_comment(index.relation.object(), copy.object());
        if let Some(old_key) = Table::get(index.table).constraint_of_index(index.relation.oid)
            && let Some(new_key) = self.new.constraint_of_index(copy.oid)
        {
            move_comment(old_key.object(), new_key.object());
        }
        copy
    }

    /// Gives the new table the old one's sequences, comment, checks, triggers, grants and policies, and the foreign
    /// keys among these constraints. No row is checked.
    pub fn take_the_rest(&self, constraints: &[Constraint]) {
        let Self { old, new } = self;
        copy::hand_over_sequences(old.oid, new.oid);
        move_comment(old.object(), new.object());
        self.take_constraints(constraints);
        self.take_triggers();
        access::hand_over(old, new);
    }

    fn take_constraints(&self, constraints: &[Constraint]) {
        let Self { old, new } = self;
        successor::copy_checks(old.oid, new.oid);
        for constraint in constraints {
            match constraint.kind {
                FOREIGN_KEY if constraint.is_own => OwnKey::read(constraint).add_to(new, None),
                CHECK | NOT_NULL if !constraint.is_valid => copy::mark_not_valid(new.oid, &constraint.name),
                _ => {}
            }
        }
    }

    fn take_triggers(&self) {
        let Self { old, new } = self;
        for trigger in old.triggers().iter().filter(|trigger| !trigger.is_internal) {
            if trigger.name.text != FOLLOWED {
                let copy = memory::in_scratch(|| copy::trigger(trigger.oid, new.oid));
                move_comment(trigger.object(), Object::new(system::TRIGGER, copy));
            }
            old.drop_trigger(trigger);
        }
    }
}

/// Makes an index of `table` the one to cluster on, or the replica identity, if `original` is that for its own table.
pub fn copy_index_uses(original: &Index, table: &Table, index: &Table) {
    let name = Table::get(index.oid).name;
    if original.is_clustered && !table.is_partitioned() {
        table.alter(sql!("CLUSTER ON {name}", name));
    }
    if original.is_replica_identity {
        table.alter(sql!("REPLICA IDENTITY USING INDEX {name}", name));
    }
}

/// Gives the statistics objects that LIKE has made the names, schemas and owners of their originals.
fn take_names_of_statistics(old: &Table, new: &Table, ending: &str) {
    for (original, copy) in Statistics::all_of(old).iter().zip(Statistics::all_of(new)) {
        original.give_up_name(ending);
        let copy = copy.moved_to(&original.schema);
        copy.alter(sql!("OWNER TO {owner}", owner = original.owner));
        copy.alter(sql!("RENAME TO {name}", name = original.name));
    }
}

fn move_comment(from: Object, to: Object) {
    to.set_comment(from.comment().as_ref());
    from.set_comment(None);
}
