//! `sbp_convert_table`: a new partitioned table takes over a plain table's name and definition, and the old
//! table becomes its first partition.

pub mod advice;
mod bin_column;
mod dependents;
mod obstacles;
mod publications;
pub mod revert;
mod succession;

use pgrx::PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE;
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::catalog::Index;
use super::keys::build::{self, Wanted};
use super::keys::migrations::unfollowed;
use super::keys::{self, Directory, OwnKey, Referrer};
use super::record::{FOLLOWED, with_temporary_last};
use super::{INBOX, Record, Table, access, define, problem, refuse};
use crate::packing::resolve::Given;
use crate::pg::{self, Failure, Lock, Name, settings, sql};
use succession::{Maker, Succession};

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Keys {
    #[default]
    Global,
    PerBin,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Options {
    keys: Keys,
}

/// What a conversion has changed that cannot be told afterwards. It is the argument of the inbox's mark, and so a
/// field may be added, but none may change.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Undo {
    /// The primary key had the bin from the start.
    key_had_bin: bool,
    /// The publications that were set to publish via the root, and those whose column list got the bin.
    via_root: Vec<String>,
    listing_bin: Vec<String>,
}

pub fn convert(table: Option<Oid>, bin_col: Option<&str>, options: Given) {
    let Options { keys } = options.read(&[("keys", "\"global\" or \"per_bin\"")]);
    let old = define::own_table(table, Lock::AccessShare);
    let Some(bin) = bin_col.filter(|name| !name.is_empty()).map(|name| Name::new(name).ending_in("")) else {
        Failure::invalid("bin_col must be a column name").hint("Leave it out to use \"bin_id\".").raise()
    };
    let subject = format!("cannot convert table {old}");
    if keys == Keys::Global && is_converted(&old) {
        return add_directory(&define::own_table(table, Lock::ShareRowExclusive), &subject);
    }
    refuse(&subject, obstacles::of_kind(&old).as_slice());
    dependents::lock(&old);
    let old = define::own_table(table, Lock::AccessExclusive);
    refuse(&subject, obstacles::of_kind(&old).as_slice());
    let own_layout = Record::on_table(old.oid).map(|record| record.idle());
    refuse(&subject, &obstacles::find(&old, &bin, keys));
    let (for_layouts, for_subscribers) = (advice::for_layouts(&old, &bin), publications::advice(&old, &bin));

    let takeover = advice::takeover(&old, &bin);
    let maker = Maker::of(&old);
    let new = as_owner(&old, || replace(&old, &bin, keys, maker));
    own_layout.into_iter().for_each(|record| drop(define::validate(record.again())));
    if let Some(takeover) = takeover {
        takeover.warning();
    }
    for problem in for_layouts {
        problem
            .reworded(format!("no layout can be created on {new} yet, because {}", problem.message))
            .warning();
    }
    for_subscribers.into_iter().for_each(Failure::warning);
    advice::announce(&new, &bin);
}

/// The work is done as the owner, because it evaluates the owner's expressions.
fn as_owner<T>(table: &Table, work: impl FnOnce() -> T) -> T {
    let path = with_temporary_last(&settings::get(c"search_path"));
    unfollowed(|| table.owner.run(&[(c"search_path", &path), (c"default_tablespace", "")], work))
}

/// Whether it is partitioned as a conversion leaves a table.
fn is_converted(table: &Table) -> bool {
    !table.is_partition && table.list_key().is_some_and(|bin| super::Layout::holds_bins(&bin))
}

/// For a table whose keys hold within each bin only, or whose directory is lost or wrong.
fn add_directory(table: &Table, subject: &str) {
    let record = Record::on_table(table.oid).map(|record| record.idle());
    as_owner(table, || {
        record.iter().for_each(super::shards::finish_now);
        if keys::triggers::exist(table) || Directory::of(table.oid).is_some() {
            keys::mend::mend(table);
        } else if build::add(table, false).is_none() {
            let hint = "To get a key directory it needs a primary key that ends in its bin column.";
            problem(ERRCODE_WRONG_OBJECT_TYPE, format!("{subject}: it is partitioned already"), hint).raise()
        }
        Directory::of(table.oid).inspect(|_| keys::triggers::install(table));
        access::pass_on(table, record.as_ref());
    });
    Failure::remark(format!("{table} is partitioned already; its key directory is now up to date")).notice();
}

/// Returns the new table.
fn replace(old: &Table, bin: &Name, keys: Keys, maker: Maker) -> Table {
    // Rows that have bins keep them, and wait in a default partition for the first run.
    let bound = match bin_column::prepare(old, bin) {
        true => sql!("DEFAULT"),
        false => sql!("FOR VALUES IN ({inbox})", inbox = INBOX),
    };
    let is_narrow = |index: &Index| index.is_unique && !index.key_names().contains(&Some(bin.clone()));
    let indexes: Vec<_> = old.indexes().into_iter().filter(|index| index.is_valid).collect();
    let mut undo =
        Undo { key_had_bin: indexes.iter().any(|it| it.is_primary && !is_narrow(it)), ..Undo::default() };
    let (own_referrers, referrers): (Vec<_>, Vec<_>) =
        Referrer::all_of(old).into_iter().partition(|referrer| referrer.key.table == old.oid);
    // PostgreSQL attaches no partition that its new parent references, so these are made again afterwards.
    let self_references: Vec<_> = own_referrers.iter().map(|referrer| OwnKey::take(&referrer.key)).collect();

    let succession = Succession::begin(old, "_inbox", maker, sql!("PARTITION BY LIST ({bin})", bin), false);
    let (old, new) = (&succession.old, &succession.new);
    let take =
        |index: &Index| succession.take_index(index, |copy| _ = is_narrow(index).then(|| copy.widen(bin)));
    let copies: Vec<_> = indexes.iter().map(take).collect();
    succession.take_the_rest(&old.constraints());

    for referrer in &referrers {
        if referrer.targets.contains(bin) {
            referrer.point_at(new);
        } else {
            referrer.let_go();
        }
    }

    // Attaching adopts the indexes that match, and builds the wider ones.
    indexes.iter().filter(|index| is_narrow(index)).for_each(|index| old.drop_index(index, false));
    new.alter(sql!("ATTACH PARTITION {old} {bound}", old, bound));
    for part in old.indexes() {
        let Some(at) = copies.iter().position(|copy| Some(copy.oid) == part.parent) else { continue };
        succession::mark_like(&indexes[at], old, &part.relation);
        succession::mark_like(&indexes[at], new, &copies[at]);
    }
    let is_global = |local: &Index| {
        indexes.iter().zip(&copies).any(|it| it.1.oid == local.relation.oid && is_narrow(it.0))
    };
    let wanted: Vec<_> = new.indexes().into_iter().filter(is_global).map(Wanted::of).collect();
    let directory = (keys == Keys::Global && !wanted.is_empty()).then(|| build::create(new, wanted));
    let target_of =
        |referrer: &Referrer| directory.as_ref().filter(|_| !referrer.targets.contains(bin)).unwrap_or(new);
    for referrer in referrers.iter().filter(|referrer| !referrer.targets.contains(bin)) {
        referrer.point_at(target_of(referrer));
    }
    for (key, referrer) in self_references.iter().zip(&own_referrers) {
        key.add_to(new, Some(target_of(referrer).oid));
    }
    dependents::hand_over(old, new);
    publications::convert(old, new, bin, &mut undo);

    let new = Table::get(new.oid);
    access::pass_on(&new, None);
    for mark in old.triggers().iter().filter(|trigger| trigger.name.text == FOLLOWED) {
        pg::copy::set_argument(mark.oid, &serde_json::to_string(&undo).expect("it is JSON"));
    }
    new
}
