//! `sbp_revert_table`: a new plain table takes over a converted table's name, definition and rows.

use pgrx::PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE;
use pgrx::pg_sys::Oid;

use super::succession::{self, Maker, Succession};
use super::{Undo, as_owner, dependents, is_converted, obstacles, publications};
use crate::layout::catalog::Index;
use crate::layout::keys::{self, Directory, OwnKey, Referrer};
use crate::layout::record::FOLLOWED;
use crate::layout::{INBOX, Record, Table, define, partitions, problem, refuse};
use crate::pg::objects::{self, free_name};
use crate::pg::{Failure, Lock, Name, Sql, sql};

pub fn revert(table: Option<Oid>) {
    let old = define::own_table(table, Lock::AccessShare);
    let subject = format!("cannot revert table {old}");
    if !is_converted(&old) {
        let hint = "Pass a table that sbp_convert_table was called on.";
        problem(ERRCODE_WRONG_OBJECT_TYPE, format!("{subject}: it is not partitioned by bin"), hint).raise()
    }
    dependents::lock(&old);
    let old = define::own_table(table, Lock::AccessExclusive);
    let (parts, bin) = (old.partitions(), old.list_key().expect("it is converted").name);
    parts.iter().for_each(|partition| Lock::AccessExclusive.take(partition.table.oid));
    old.require_current_shards();
    refuse(&subject, &[dependents::obstacles(&old), obstacles::of_ties(&old)].concat());
    if let Some(record) = Record::on_table(old.oid) {
        define::remove(&record);
        Failure::remark(format!("dropped {record}")).notice();
    }
    let maker = Maker::of(&old);
    as_owner(&old, || replace(&old, &bin, maker));
    for remote in parts.into_iter().filter_map(|partition| partition.remote) {
        let table = format!("{}.{}", remote.schema.quoted(), remote.table.quoted());
        Failure::remark(format!("{table} on server \"{}\" is copied, and no longer used", remote.server))
            .hint("Drop it there once this transaction has committed.")
            .notice();
    }
}

fn replace(old: &Table, bin: &Name, maker: Maker) {
    let inbox = old.partition_of(Some(INBOX)).map_or(old.clone(), |inbox| inbox.table);
    let mark = inbox.triggers().into_iter().find(|trigger| trigger.name.text == FOLLOWED);
    let undo = mark.and_then(|mark| serde_json::from_str(&mark.arguments.first()?.text).ok());
    let (undo, directory): (Undo, _) =
        (undo.unwrap_or_default(), Directory::locked(old.oid, Lock::AccessExclusive));
    keys::triggers::remove(old);
    let targets = directory.iter().map(|it| &it.store).chain([old]);
    let (own_referrers, referrers): (Vec<_>, Vec<_>) = targets
        .flat_map(Referrer::all_of)
        .partition(|referrer| [old.oid, inbox.oid].contains(&referrer.key.table));
    let self_references: Vec<_> = own_referrers.iter().map(|referrer| OwnKey::take(&referrer.key)).collect();

    // With shards, the keys are each partition's own.
    let (of_inbox, mut indexes) = (inbox.indexes(), old.indexes());
    indexes.extend(keys::local_indexes(old).into_iter().filter(|it| it.table != old.oid));
    let mut constraints = old.constraints();
    constraints.extend(
        inbox.constraints().into_iter().filter(|it| it.kind == b'f' && it.is_own && inbox.oid != old.oid),
    );
    let key_of = |index: &Index| {
        directory
            .iter()
            .flat_map(|it| &it.keys)
            .find(|key| key.local.as_ref().is_some_and(|it| it.relation.oid == index.relation.oid))
    };
    let deferrals: Vec<_> =
        indexes.iter().map(|it| key_of(it).map(|key| key.global.is_initially_deferred())).collect();
    if let Some(directory) = &directory {
        keys::build::make_way(&directory.store);
    }

    let succession =
        Succession::begin(old, "_old", maker, partitions::storage(&inbox), inbox.persistence == b'u');
    let (old, new) = (&succession.old, &succession.new);
    let columns = Sql::join(old.columns().into_iter().filter(|it| !it.is_generated).map(|it| it.name), ", ");
    old.owner.run_unforced(&[], || {
        sql!("INSERT INTO {new} ({columns}) SELECT {columns} FROM {old}", new, columns, old).run()
    });
    for (index, deferral) in indexes.iter().zip(deferrals).filter(|it| it.0.is_valid) {
        if index.table != old.oid {
            objects::rename(index.relation.oid, &free_name(inbox.schema, &index.relation.name, "_old"), true);
        }
        let was_widened = deferral.is_some() || (index.is_primary && index.ends_in(bin) && !undo.key_had_bin);
        let copy = succession.take_index(index, |copy| {
            key_of(index).inspect(|key| copy.name(key.name()));
            deferral.inspect(|&is_deferred| copy.defer_initially(is_deferred));
            was_widened.then(|| copy.narrow());
        });
        let part = of_inbox.iter().find(|part| part.parent == Some(index.relation.oid));
        [index].into_iter().chain(part).for_each(|original| succession::mark_like(original, new, &copy));
    }
    succession.take_the_rest(&constraints);
    for referrer in &referrers {
        referrer.point_at(new);
    }
    for key in &self_references {
        key.add_to(new, Some(new.oid));
    }
    if let Some(directory) = &directory {
        Table::get(directory.store.oid).remove();
    }
    dependents::hand_over(old, new);
    publications::revert(old, new, bin, &undo);
    old.remove();
    sql!("ANALYZE {new}", new).run();
}
