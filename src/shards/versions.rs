//! Tells whether a snapshot of a shard goes with one of the coordinator.
//!
//! Each remote table has a version, which a run raises before and after it copies or sweeps there. The coordinator
//! has the range of versions that its own state is right for. It widens that before the shard is written, and
//! narrows it after.
//!
//! # The stored versions
//!
//! On a shard, a table's version is the comment `sbp version N` on its constraint `sbp_bin`, so that a dump of the
//! shard has it. A table without the comment has version 0.
//!
//! On the coordinator, the table of versions has a [`Range`] for each partition. Its key `bin_id` is the lowest bin
//! that the partition names, or `i64::MIN` if it names none. A partition without a row has a range of zeros.

use pgrx::pg_sys;

use super::dblink::{ask, run_on};
use crate::layout::state::primary_key::PrimaryKey;
use crate::layout::state::tables::StateTable;
use crate::layout::{Part, Record};
use crate::pg::{Failure, Field, Literal, Name, Parameter, Sql, Visibility, sql, transaction};
use crate::table::{Partition, Remote, not_ready};

pub fn table() -> StateTable {
    StateTable {
        part: Part::Versions,
        columns: sql!("bin_id int8 PRIMARY KEY, lowest int8, highest int8, arrival int8, raised_at int8"),
        comment: "sbp: the versions of each remote table that go with this coordinator",
        uncompressed: None,
    }
}

/// The versions of one partition that go with the coordinator. A local partition has no version to compare with, but
/// its range tells that rows have left.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Range {
    pub lowest: i64,
    pub highest: i64,
    /// The version at which the partition took the place of another.
    pub arrival: i64,
    /// When `lowest` was last raised. Any snapshot of the shard since then has that version.
    pub raised_at: i64,
}

impl Range {
    /// A query for a shard, which gives a row if the table's version is outside the range, or the table is newer
    /// than the snapshot.
    pub fn mismatch_query(self, remote: &Remote) -> Sql {
        sql!(
            "SELECT NULL WHERE ({version} BETWEEN {lowest} AND {highest}) IS NOT TRUE",
            version = version_of(remote),
            lowest = Literal::new(&self.lowest.to_string()),
            highest = Literal::new(&self.highest.to_string())
        )
    }
}

/// The table of versions by its primary key, to be read without a statement.
#[derive(Clone, Copy)]
pub struct VersionIndex {
    key: PrimaryKey,
    lowest: Field,
    highest: Field,
    arrival: Field,
    raised_at: Field,
}

impl VersionIndex {
    /// The index of a layout's versions, unless that table is missing or has been altered.
    pub fn of(record: &Record) -> Option<Self> {
        let key =
            PrimaryKey::of(record.part(Part::Versions)?, pg_sys::INT8OID, |columns| columns == ["bin_id"])?;
        let field = |name| key.typed_field(name, pg_sys::INT8OID);
        // The key is only searched, but must have its type too.
        field("bin_id")?;
        Some(Self {
            key,
            lowest: field("lowest")?,
            highest: field("highest")?,
            arrival: field("arrival")?,
            raised_at: field("raised_at")?,
        })
    }

    pub fn range(self, partition: &Partition, visibility: Visibility) -> Range {
        let mut range = Range::default();
        self.key.look_up([[key_of(partition)]], visibility, |_, row| {
            let number = |field| row.word(field).unwrap_or(0);
            range = Range {
                lowest: number(self.lowest),
                highest: number(self.highest),
                arrival: number(self.arrival),
                raised_at: number(self.raised_at),
            };
            true
        });
        range
    }
}

fn key_of(partition: &Partition) -> i64 {
    partition.bins().min().map_or(i64::MIN, i64::from)
}

/// The latest range of a partition.
pub fn range(record: &Record, partition: &Partition) -> Range {
    VersionIndex::of(record).map_or_else(Range::default, |index| index.range(partition, Visibility::Latest))
}

/// Changes the range of a partition, and notes the time if that raises its lowest version.
pub fn change(record: &Record, partition: &Partition, change: impl FnOnce(&mut Range)) {
    let old = range(record, partition);
    let mut new = old;
    change(&mut new);
    if new.lowest > old.lowest {
        new.raised_at = transaction::clock();
    }

    let row = [key_of(partition), new.lowest, new.highest, new.arrival, new.raised_at];
    record.write(sql!(
        "INSERT INTO {table} VALUES ({row})
         ON CONFLICT (bin_id) DO UPDATE
         SET (lowest, highest, arrival, raised_at)
           = (excluded.lowest, excluded.highest, excluded.arrival, excluded.raised_at)",
        table = record.required(Part::Versions),
        row = Sql::join(row.map(|number| Parameter::integer(Some(number))), ", ")
    ));
}

/// Gives a remote table a version, at once and for good.
pub fn stamp(remote: &Remote, version: i64) {
    let comment = Literal::new(&format!("sbp version {version}"));
    run_on(&remote.server, sql!("COMMENT ON CONSTRAINT sbp_bin ON {remote} IS {comment}", remote, comment));
}

/// An expression for a table's version, to be evaluated on its shard. It is NULL if the table or its constraint is
/// gone.
fn version_of(remote: &Remote) -> Sql {
    sql!(
        "(SELECT coalesce(@substring(description, '^sbp version ([0-9]+)$')::@int8, 0)
          FROM @pg_constraint c LEFT JOIN @pg_description ON objoid @= c.oid AND classoid @= c.tableoid
          WHERE conrelid @= @to_regclass({name})::@oid AND conname @= 'sbp_bin')",
        name = Literal::statement(&sql!("{remote}", remote))
    )
}

/// The error for a remote table that is from another time than the coordinator. `how` goes after the table's name.
pub fn out_of_step(remote: &Remote, how: &str) -> Failure {
    let message = format!(
        "the coordinator is out of step with server \"{}\", whose table {} {how}",
        remote.server,
        remote.table.quoted()
    );
    not_ready(message, "Restore the coordinator and its shards from backups between which no run moved rows.")
}

/// The remote tables on a server that are not from the same time as the coordinator.
///
/// A user vouches for a table by taking off its comment. `adopt` then gets it, with the version that it is to have.
pub fn problems(
    record: &Record,
    server: &Name,
    partitions: &[Partition],
    adopt: impl Fn(&Remote, i64),
) -> Vec<Failure> {
    struct Expected<'a> {
        partition: &'a Partition,
        remote: &'a Remote,
        lowest: i64,
    }

    // A run may be raising the versions meanwhile. So the lowest is read before the shard is asked, and the highest
    // after.
    let mut tables = Vec::new();
    for partition in partitions {
        if let Some(remote) = &partition.remote
            && remote.server == *server
        {
            tables.push(Expected { partition, remote, lowest: range(record, partition).lowest });
        }
    }
    if tables.is_empty() {
        return Vec::new();
    }

    let versions = Sql::join(tables.iter().map(|table| version_of(table.remote)), ", ");
    let query = sql!("SELECT @unnest(ARRAY[{versions}])", versions);
    let versions = ask(server, &query, sql!("version @int8"), |row| row.integer(0));

    let mut problems = Vec::new();
    for (Expected { partition, remote, lowest }, version) in tables.into_iter().zip(versions) {
        match version {
            None => problems.push(out_of_step(remote, "does not exist, or lacks the check on its bin")),
            Some(0) if lowest > 0 => adopt(remote, lowest),
            Some(version) if version < lowest => problems.push(out_of_step(remote, "is older")),
            Some(version) if version > range(record, partition).highest => {
                problems.push(out_of_step(remote, "is newer"));
            }
            Some(_) => {}
        }
    }
    problems
}
