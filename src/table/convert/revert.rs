//! `sbp_revert_table`: a new plain table takes over a converted table's name, definition and rows.

use super::succession::{self, Maker, Succession};
use super::undo::Undo;
use super::{dependents, publications};
use crate::pg::objects::{self, free_name};
use crate::pg::{Lock, Name, Sql, sql};
use crate::table::catalog::indexes::Index;
use crate::table::catalog::partitions::INBOX;
use crate::table::catalog::relation::Table;
use crate::table::copying;
use crate::table::keys::{self, Directory, OwnKey, Referrer, build, triggers};
use crate::table::marks::FOLLOWED;

pub fn replace(old: &Table, bin: &Name, maker: Maker) {
    let inbox = old.partition_of(Some(INBOX)).map_or(old.clone(), |inbox| inbox.table);
    let mark = inbox.triggers().into_iter().find(|trigger| trigger.name.text == FOLLOWED);
    let undo = mark.and_then(|mark| serde_json::from_str(&mark.arguments.first()?.text).ok());
    let (undo, directory): (Undo, _) =
        (undo.unwrap_or_default(), Directory::locked(old.oid, Lock::AccessExclusive));
    triggers::remove(old);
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
        build::make_way(&directory.store);
    }

    let succession =
        Succession::begin(old, "_old", maker, copying::storage(&inbox), inbox.persistence == b'u');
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
