//! Tells whether a snapshot of a shard goes with one of the coordinator.
//!
//! Each remote table has a version, which a run raises before and after it copies or sweeps there. The coordinator
//! has the range of versions that its own state is right for. It widens that before the shard is written, and
//! narrows it after.

use std::ops::ControlFlow::Break;

use pgrx::pg_sys;

use super::remote::{ask, run_on};
use crate::layout::state::tables::StateTable;
use crate::layout::{Part, Record};
use crate::pg::{
    Comparison, Failure, Field, Indexed, Literal, Name, Parameter, Sql, Type, Value, Visibility, sql,
    transaction,
};
use crate::table::{Partition, Remote, Table, not_ready};

/// Those of one partition. A local one has no version to compare with, but its range tells that rows have left.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Range {
    pub lowest: i64,
    pub highest: i64,
    /// The version at which the partition took the place of another.
    pub arrival: i64,
    /// When `lowest` was last raised. Any snapshot of the shard since then has that version.
    pub raised_at: i64,
}

const RANGE: [&str; 4] = ["lowest", "highest", "arrival", "raised_at"];

pub fn table() -> StateTable {
    let columns = sql!("bin_id int8 PRIMARY KEY, lowest int8, highest int8, arrival int8, raised_at int8");
    StateTable {
        part: Part::Versions,
        columns,
        comment: "sbp: the versions of each remote table that go with this coordinator",
        uncompressed: None,
    }
}

#[derive(Clone, Copy)]
pub struct Versions {
    indexed: Indexed,
    fields: [Field; 4],
}

fn key_of(partition: &Partition) -> i64 {
    partition.bins().min().map_or(i64::MIN, i64::from)
}

impl Versions {
    pub fn of(record: &Record) -> Option<Self> {
        let table = Table::find(record.part(Part::Versions)?)?;
        let field = |name| Field::find(table.oid, &Name::new(name)).filter(|it| it.of.oid == pg_sys::INT8OID);
        let [lowest, highest, arrival, raised_at] = RANGE.map(field);
        let key = field("bin_id").map(|_| vec![Some(Name::new("bin_id"))])?;
        let index = table.indexes().into_iter().find(|index| index.is_primary && index.key_names() == key)?;
        let indexed = Indexed { table: table.oid, index: index.relation.oid };
        Some(Self { indexed, fields: [lowest?, highest?, arrival?, raised_at?] })
    }

    pub fn range(self, partition: &Partition, visibility: Visibility) -> Range {
        let (mut range, of) = (Range::default(), (Type::of(pg_sys::INT8OID), pg_sys::INT8OID));
        self.indexed.search(visibility, &[of], Comparison::Equal, |finder| {
            finder.each(&[Value::Word(key_of(partition))], |found| {
                let [lowest, highest, arrival, raised_at] = self.fields.map(|it| found.word(it).unwrap_or(0));
                range = Range { lowest, highest, arrival, raised_at };
                Break(())
            })
        });
        range
    }
}

pub fn range(record: &Record, partition: &Partition) -> Range {
    Versions::of(record).map_or_else(Range::default, |it| it.range(partition, Visibility::Latest))
}

pub fn change(record: &Record, partition: &Partition, change: impl FnOnce(&mut Range)) {
    let old = range(record, partition);
    let mut new = old;
    change(&mut new);
    new.raised_at = if new.lowest > old.lowest { transaction::clock() } else { new.raised_at };
    let row = [key_of(partition), new.lowest, new.highest, new.arrival, new.raised_at];
    record.write(sql!(
        "INSERT INTO {table} VALUES ({row}) ON CONFLICT (bin_id) DO UPDATE
         SET (lowest, highest, arrival, raised_at) = (excluded.lowest, excluded.highest, excluded.arrival, \
         excluded.raised_at)",
        table = record.required(Part::Versions),
        row = Sql::join(row.map(|number| Parameter::integer(Some(number))), ", ")
    ));
}

/// Gives a remote table a version, at once and for good. It is a comment, so a dump of the shard has it.
pub fn stamp(remote: &Remote, version: i64) {
    let comment = Literal::new(&format!("sbp version {version}"));
    run_on(&remote.server, sql!("COMMENT ON CONSTRAINT sbp_bin ON {remote} IS {comment}", remote, comment));
}

/// An expression for a shard. It is 0 without the comment, and null if the table or its constraint is gone.
fn version_of(remote: &Remote) -> Sql {
    sql!(
        "(SELECT coalesce(@substring(description, '^sbp version ([0-9]+)$')::@int8, 0)
          FROM @pg_constraint c LEFT JOIN @pg_description ON objoid @= c.oid AND classoid @= c.tableoid
          WHERE conrelid @= @to_regclass({name})::@oid AND conname @= 'sbp_bin')",
        name = Literal::statement(&sql!("{remote}", remote))
    )
}

impl Range {
    /// A query for a shard, which gives a row if the table's version is outside the range, or the table is newer
    /// than the snapshot.
    pub fn is_left_by(self, remote: &Remote) -> Sql {
        let [lowest, highest] = [self.lowest, self.highest].map(|it| Literal::new(&it.to_string()));
        sql!(
            "SELECT NULL WHERE ({it} BETWEEN {lowest} AND {highest}) IS NOT TRUE",
            it = version_of(remote),
            lowest,
            highest
        )
    }
}

pub fn out_of_step(remote: &Remote, how: &str) -> Failure {
    let Remote { server, table, .. } = remote;
    not_ready(
        format!(
            "the coordinator is out of step with server \"{server}\", whose table {} {how}",
            table.quoted()
        ),
        "Restore the coordinator and its shards from backups between which no run moved rows.",
    )
}

/// The remote tables on a server that are not from the same time as the coordinator. Taking off the comment vouches
/// for one, and then `adopt` gets it with the version that it is to have.
pub fn problems(
    record: &Record,
    server: &Name,
    partitions: &[Partition],
    adopt: impl Fn(&Remote, i64),
) -> Vec<Failure> {
    let there =
        partitions.iter().filter_map(|it| Some((it, it.remote.as_ref().filter(|it| it.server == *server)?)));
    let there: Vec<_> =
        there.map(|(partition, remote)| (partition, remote, range(record, partition).lowest)).collect();
    if there.is_empty() {
        return Vec::new();
    }
    let query =
        sql!("SELECT @unnest(ARRAY[{all}])", all = Sql::join(there.iter().map(|it| version_of(it.1)), ", "));
    let found = ask(server, &query, sql!("version @int8"), |row| row.integer(0));
    // A run may be raising them meanwhile.
    let compare = |((partition, remote, lowest), found): ((&Partition, &Remote, i64), Option<i64>)| {
        let how = match found {
            None => "does not exist, or lacks the check on its bin",
            Some(0) if lowest > 0 => {
                adopt(remote, lowest);
                return None;
            }
            Some(found) if found < lowest => "is older",
            Some(found) if found > range(record, partition).highest => "is newer",
            Some(_) => return None,
        };
        Some(out_of_step(remote, how))
    };
    there.into_iter().zip(found).filter_map(compare).collect()
}
