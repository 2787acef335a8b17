//! A new table takes over the name and the definition of another: a partitioned one from a plain one, or back.

use pgrx::pg_sys::Oid;

use crate::pg::copy::{self, IndexCopy};
use crate::pg::objects::{self, free_name, schema_name};
use crate::pg::{self, Name, Object, On, PLAIN, Role, Sql, memory, settings, sql, successor, system};
use crate::table::access;
use crate::table::catalog::indexes::Index;
use crate::table::catalog::parts::Constraint;
use crate::table::catalog::relation::Table;
use crate::table::copying::{Statistics, copy_index, copy_tuning};
use crate::table::keys::OwnKey;
use crate::table::marks::FOLLOWED;
use crate::table::own_commands::unfollowed;
use crate::table::ownership::with_temporary_last;

pub struct Succession {
    /// Under another name by now, as are its indexes.
    pub old: Table,
    pub new: Table,
}

/// Who is to make the empty table.
#[derive(Clone, Copy)]
pub enum Maker {
    Owner,
    /// For an owner who may not create in the schema, if the caller may.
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

impl Succession {
    /// Makes the new table, with columns alone. `clauses` go after their list.
    pub fn begin(old: &Table, ending: &str, maker: Maker, clauses: Sql, is_unlogged: bool) -> Self {
        let name = old.name.clone();
        for relation in old.indexes().iter().map(|index| &index.relation).chain([old]) {
            let other = free_name(relation.schema, &relation.name, ending);
            objects::rename(relation.oid, &other, relation.oid != old.oid);
        }
        let old = Table::get(old.oid);
        let command = sql!(
            "CREATE {unlogged}TABLE {schema}.{name}
             (LIKE {old} INCLUDING ALL EXCLUDING INDEXES EXCLUDING IDENTITY EXCLUDING CONSTRAINTS) {clauses} \
             {tablespace}",
            unlogged = is_unlogged.then(|| sql!("UNLOGGED ")),
            schema = schema_name(old.schema),
            name,
            old,
            clauses,
            tablespace =
                (old.tablespace != Oid::INVALID).then(|| sql!("TABLESPACE {it}", it = old.tablespace_name()))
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

    /// Gives the new table an index under the name that it had before the succession began.
    pub fn take_index(&self, index: &Index, adjust: impl FnOnce(&mut IndexCopy)) -> Table {
        let copy = copy_index(index, &self.new, |copy| {
            copy.name(&index.relation.name);
            adjust(copy);
        });
        move_comment(index.relation.object(), copy.object());
        let key_of = |table: Oid, index: Oid| {
            Table::get(table).constraints().into_iter().find(|it| it.index == index && it.kind != b'f')
        };
        let keys = key_of(index.table, index.relation.oid).zip(key_of(self.new.oid, copy.oid));
        keys.inspect(|(old, new)| move_comment(old.object(), new.object()));
        copy
    }

    /// Sequences, checks, the foreign keys among these constraints, triggers, grants and policies. No row is checked.
    pub fn take_the_rest(&self, constraints: &[Constraint]) {
        let (old, new) = (&self.old, &self.new);
        copy::hand_over_sequences(old.oid, new.oid);
        move_comment(old.object(), new.object());
        successor::copy_checks(old.oid, new.oid);
        for constraint in constraints {
            match constraint.kind {
                b'f' if constraint.is_own => OwnKey::read(constraint).add_to(new, None),
                b'c' | b'n' if !constraint.is_valid => copy::mark_not_valid(new.oid, &constraint.name),
                _ => {}
            }
        }
        for trigger in old.triggers().iter().filter(|trigger| !trigger.is_internal) {
            if trigger.name.text != FOLLOWED {
                let copy = memory::in_scratch(|| copy::trigger(trigger.oid, new.oid));
                move_comment(Object::new(system::TRIGGER, trigger.oid), Object::new(system::TRIGGER, copy));
            }
            old.drop_trigger(trigger);
        }
        access::hand_over(old, new);
    }
}

/// Makes an index the one to cluster on, or the replica identity, if another is.
pub fn mark_like(original: &Index, table: &Table, index: &Table) {
    let name: &Name = &Table::get(index.oid).name;
    if original.is_clustered && !table.is_partitioned() {
        table.alter(sql!("CLUSTER ON {name}", name));
    }
    if original.is_replica_identity {
        table.alter(sql!("REPLICA IDENTITY USING INDEX {name}", name));
    }
}

fn take_names_of_statistics(old: &Table, new: &Table, ending: &str) {
    for (original, copy) in Statistics::all_of(old).iter().zip(Statistics::all_of(new)) {
        original.alter(sql!("RENAME TO {name}", name = original.name.ending_in(ending)));
        let copy = copy.moved_to(&original.schema);
        copy.alter(sql!("OWNER TO {owner}", owner = original.owner));
        copy.alter(sql!("RENAME TO {name}", name = original.name));
    }
}

fn move_comment(from: Object, to: Object) {
    to.set_comment(from.comment().as_ref());
    from.set_comment(None);
}

/// The work is done as the owner, because it evaluates the owner's expressions.
pub fn as_owner<T>(table: &Table, work: impl FnOnce() -> T) -> T {
    let path = with_temporary_last(&settings::get(c"search_path"));
    unfollowed(|| table.owner.run(&[(c"search_path", &path), (c"default_tablespace", "")], work))
}
