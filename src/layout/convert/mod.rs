//! `sbp_convert_table`: a new partitioned table takes over a plain table's name and definition, and the old
//! table becomes its first partition.

mod bin_column;
mod obstacles;

use pgrx::PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE;
use pgrx::pg_sys::Oid;

use super::access;
use super::catalog::{Index, PLAIN, children, parent_of};
use super::partitions::{Statistics, copy_index, copy_tuning};
use super::record::{FOLLOWED, registry};
use super::{INBOX, Part, Record, Table, define, problem, refuse};
use crate::pg::objects::{self, free_name};
use crate::pg::{Failure, Lock, Name, Object, On, Role, copy, memory, settings, sql, system};

const ENDING: &str = "_inbox";

pub fn convert(table: Option<Oid>, bin_col: Option<&str>) {
    let old = define::own_table(table, Lock::AccessShare);
    let Some(bin) = bin_col.filter(|name| !name.is_empty()).map(|name| Name::new(name).ending_in("")) else {
        Failure::invalid("bin_col must be a column name").hint("Leave it out to use \"bin_id\".").raise()
    };
    let subject = format!("cannot convert table {old}");
    require_plain(&old, &subject);
    let old = define::own_table(table, Lock::AccessExclusive);
    require_plain(&old, &subject);
    let own_layout = Record::on_table(old.oid).map(|record| record.idle());
    refuse(&subject, &obstacles::find(&old, &bin.text));
    if let Some(hidden) = super::obstacles::hidden_rows(&old, old.owner) {
        hidden.reworded(format!("no layout can be created on {old}, because {}", hidden.message)).warning();
    }

    // The work is done as the owner, because it evaluates the owner's expressions. Making the empty table
    // evaluates none, so a caller who may create in the schema can have that done for an owner who may not.
    let may_create = |role: Role| role.may("CREATE", On::Schema(old.schema));
    let maker =
        if !may_create(old.owner) && may_create(Role::current()) { Role::BOOTSTRAP } else { old.owner };
    let path = super::record::with_temporary_last(&settings::get(c"search_path"));
    let new =
        old.owner.run(&[(c"search_path", &path), (c"default_tablespace", "")], || replace(&old, &bin, maker));

    let on_tree = registry()
        .records
        .iter()
        .filter(|it| it.definition.two_tables && it.part(Part::Tree) == Some(old.oid))
        .cloned()
        .collect::<Vec<_>>();
    on_tree.iter().for_each(|record| record.link(Part::Tree, &new));
    if let Some(record) = own_layout {
        record.link(Part::LeafTable, &new);
        define::validate(record.again());
    }
    if new.indexes().iter().any(|index| index.is_primary) {
        Failure::remark(format!("the primary key of {new} now includes column \"{bin}\""))
            .detail("PostgreSQL keeps the old key unique within each bin only, and ON CONFLICT must name the bin column too.")
            .hint("Take keys from a sequence or a uuid; sbp_check finds duplicates. With pg_dump -t, name the partitions too.")
            .notice();
    }
}

fn require_plain(table: &Table, subject: &str) {
    let is_typed =
        system::CLASS.one(table.oid, |entry| entry.oid(c"reloftype") != Oid::INVALID) == Some(true);
    let has_kin = parent_of(table.oid).is_some() || !children(table.oid).is_empty();
    if table.kind != b'r' || table.persistence == b't' || is_typed || has_kin {
        let why =
            if table.is_partitioned() { "it is partitioned already" } else { "it is not a plain table" };
        let hint = "Pass a permanent, untyped table that has no parent and no children.";
        problem(ERRCODE_WRONG_OBJECT_TYPE, format!("{subject}: {why}"), hint).raise()
    }
}

/// Returns the new table.
fn replace(old: &Table, bin: &Name, maker: Role) -> Table {
    // Rows that have bins keep them, and wait in a default partition for the first run.
    let bound = if bin_column::prepare(old, bin) {
        sql!("DEFAULT")
    } else {
        sql!("FOR VALUES IN ({inbox})", inbox = INBOX)
    };
    let (name, indexes, constraints) = (&old.name, old.indexes(), old.constraints());
    for relation in indexes.iter().map(|index| &index.relation).chain([old]) {
        objects::rename(
            relation.oid,
            &free_name(relation.schema, &relation.name, ENDING),
            relation.oid != old.oid,
        );
    }
    let old = &Table::get(old.oid);
    let new = &maker.run(PLAIN, || create_parent(old, name, bin));
    Role::BOOTSTRAP.run(PLAIN, || {
        copy_tuning(old, new);
        take_names_of_statistics(old, new);
    });
    copy::hand_over_sequences(old.oid, new.oid);
    move_comment(old.object(), new.object());

    let copies: Vec<_> = indexes
        .iter()
        .filter(|index| index.is_valid)
        .map(|index| (index, take_index(index, new, bin)))
        .collect();
    for constraint in &constraints {
        match constraint.kind {
            b'f' => new.alter(sql!(
                "ADD CONSTRAINT {name} {key}",
                name = constraint.name,
                key = constraint.definition()
            )),
            b'c' | b'n' if !constraint.is_valid => copy::mark_not_valid(new.oid, &constraint.name),
            _ => {}
        }
    }
    for trigger in old.triggers().iter().filter(|trigger| !trigger.is_internal) {
        if trigger.name.text != FOLLOWED {
            let copy = memory::in_scratch(|| copy::trigger(trigger.oid, new.oid));
            move_comment(Object::new(system::TRIGGER, trigger.oid), Object::new(system::TRIGGER, copy));
        }
        old.drop_trigger(&trigger.name);
    }
    for copy in new.constraints() {
        constraints
            .iter()
            .filter(|it| it.name == copy.name && !b"cnt".contains(&it.kind))
            .for_each(|it| move_comment(it.object(), copy.object()));
    }
    access::hand_over(old, new);

    // Attaching adopts the indexes that match, and builds the wider primary key.
    let is_narrow = |index: &Index| {
        index.is_primary && old.column(&bin.text).is_some_and(|bin| !index.key.contains(&bin.number))
    };
    for index in indexes.iter().filter(|index| is_narrow(index)) {
        old.alter(sql!("DROP CONSTRAINT {name}", name = Table::get(index.relation.oid).name));
    }
    new.alter(sql!("ATTACH PARTITION {old} {bound}", old, bound));
    for part in old.indexes() {
        let Some((original, shared)) = copies.iter().find(|copy| Some(copy.1.oid) == part.parent) else {
            continue;
        };
        if original.is_clustered {
            old.alter(sql!("CLUSTER ON {index}", index = part.relation.name));
        }
        for (table, index) in
            [(old, &part.relation), (new, shared)].into_iter().filter(|_| original.is_replica_identity)
        {
            table.alter(sql!("REPLICA IDENTITY USING INDEX {index}", index = index.name));
        }
    }
    let new = Table::get(new.oid);
    access::pass_on(&new, None);
    new
}

fn create_parent(old: &Table, name: &Name, bin: &Name) -> Table {
    let new = old.make_named(name, |name| {
        sql!(
            "CREATE TABLE {name} (LIKE {old} INCLUDING ALL EXCLUDING INDEXES EXCLUDING IDENTITY) PARTITION BY LIST ({bin}) {tablespace}",
            name,
            old,
            bin,
            tablespace = (old.tablespace != Oid::INVALID).then(|| sql!("TABLESPACE {name}", name = old.tablespace_name()))
        )
    });
    if new.owner != old.owner {
        new.alter(sql!("OWNER TO {owner}", owner = old.owner));
    }
    Table::get(new.oid)
}

/// They may be another role's, or in another schema.
fn take_names_of_statistics(old: &Table, new: &Table) {
    for (original, copy) in Statistics::all_of(old).iter().zip(Statistics::all_of(new)) {
        original.alter(sql!("RENAME TO {name}", name = original.name.ending_in(ENDING)));
        let copy = copy.moved_to(&original.schema);
        copy.alter(sql!("OWNER TO {owner}", owner = original.owner));
        copy.alter(sql!("RENAME TO {name}", name = original.name));
    }
}

fn take_index(index: &Index, new: &Table, bin: &Name) -> Table {
    let copy = copy_index(index, new, |copy| {
        copy.name(&index.relation.name);
        if index.is_primary {
            copy.widen(bin);
        }
    });
    move_comment(index.relation.object(), copy.object());
    copy
}

fn move_comment(from: Object, to: Object) {
    to.set_comment(from.comment().as_ref());
    from.set_comment(None);
}
