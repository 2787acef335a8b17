//! The settings and the last known weight of each bin.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use pgrx::pg_sys;
use sbp_core::decimal::Decimal;

use crate::layout::definition::decimal;
use crate::layout::opened::Layout;
use crate::layout::record::Record;
use crate::pg::{
    Comparison, Field, Indexed, Lock, Name, Parameter, Snapshot, Sql, Type, Value, Visibility, sql,
};
use crate::table::{Partition, Table};

pub fn columns() -> Sql {
    sql!(
        "bin_id int4 PRIMARY KEY, tablespace name, server name, capacity numeric,
         draining bool NOT NULL DEFAULT false, weight numeric NOT NULL DEFAULT 0"
    )
}

#[derive(Clone, PartialEq, Eq)]
pub enum Place {
    Tablespace(Name),
    Server(Name),
}

#[derive(Clone, Default)]
pub struct Bin {
    /// Where the next run is to put it. Once it is there, the system catalogs are the only record.
    pub next: Option<Place>,
    pub capacity: Option<String>,
    pub draining: bool,
    pub weight: Decimal,
}

pub type Bins = BTreeMap<i32, Bin>;

impl Place {
    pub fn tablespace(&self) -> Option<&Name> {
        if let Self::Tablespace(name) = self { Some(name) } else { None }
    }

    pub fn server(&self) -> Option<&Name> {
        if let Self::Server(name) = self { Some(name) } else { None }
    }
}

impl Partition {
    pub fn place(&self) -> Place {
        let server = self.remote.as_ref().map(|remote| Place::Server(remote.server.clone()));
        server.unwrap_or_else(|| Place::Tablespace(self.table.tablespace_name()))
    }
}

impl Record {
    fn bins_table(&self) -> Table {
        Table::locked(self.anchor, Lock::AccessShare)
    }

    pub fn bins(&self) -> Bins {
        let query = sql!(
            "SELECT bin_id, tablespace, server, capacity, draining, weight FROM {bins}",
            bins = self.bins_table()
        );
        let rows = self.read(Snapshot::Latest, query, |row| {
            let [tablespace, server] = [1, 2].map(|column| row.text(column).map(|name| Name::new(&name)));
            let bin = Bin {
                next: server.map(Place::Server).or(tablespace.map(Place::Tablespace)),
                capacity: row.text(3),
                draining: row.flag(4),
                weight: decimal(&row.text(5).unwrap_or_default()),
            };
            (row.integer(0).unwrap_or_default() as i32, bin)
        });
        rows.into_iter().collect()
    }

    /// Stores all of a bin but its weight.
    pub fn set_bin(&self, id: i32, bin: &Bin) {
        let name = |name: Option<&Name>| Parameter::text(name.map(|name| &*name.text));
        self.write(sql!(
            "INSERT INTO {bins} VALUES ({id}, {tablespace}, {server}, {capacity}, {draining}) ON CONFLICT \
             (bin_id) DO UPDATE
             SET (tablespace, server, capacity, draining) = (excluded.tablespace, excluded.server, \
             excluded.capacity, excluded.draining)",
            bins = self.bins_table(),
            id,
            tablespace = name(bin.next.as_ref().and_then(Place::tablespace)),
            server = name(bin.next.as_ref().and_then(Place::server)),
            capacity = Parameter::parsed(pg_sys::NUMERICOID, bin.capacity.as_deref()),
            draining = bin.draining
        ));
    }

    /// Forgets where a bin was to go.
    pub fn has_arrived(&self, id: i32) {
        self.write(sql!(
            "UPDATE {bins} SET tablespace = NULL, server = NULL WHERE bin_id = {id}",
            bins = self.bins_table(),
            id
        ));
    }

    /// If these are all the weights, every other bin gets 0.
    pub fn set_weights(&self, weights: impl Iterator<Item = (i32, Decimal)>, are_all: bool) {
        let (ids, weights): (Vec<_>, Vec<_>) = weights.map(|(id, weight)| (id, weight.to_string())).unzip();
        let (bins, ids) = (self.bins_table(), Parameter::words(pg_sys::INT4OID, ids));
        if are_all {
            self.write(sql!(
                "UPDATE {bins} SET weight = 0 WHERE weight <> 0 AND bin_id <> ALL ({ids})",
                bins,
                ids
            ));
        }
        self.write(sql!(
            "INSERT INTO {bins} AS b (bin_id, weight) SELECT * FROM unnest({ids}, {weights})
             ON CONFLICT (bin_id) DO UPDATE SET weight = excluded.weight WHERE b.weight <> excluded.weight",
            bins,
            ids,
            weights = Parameter::parsed(pg_sys::NUMERICARRAYOID, Some(&format!("{{{}}}", weights.join(","))))
        ));
    }

    /// Whether a bin is to be emptied.
    pub fn is_closed(&self, id: i32, bins: &Bins) -> bool {
        bins.get(&id).is_some_and(|bin| bin.draining) || self.definition.gives_up(id)
    }

    pub fn capacity_of(&self, id: i32, bins: &Bins) -> Option<String> {
        bins.get(&id).and_then(|bin| bin.capacity.clone()).or_else(|| self.definition.capacity_of(id))
    }
}

/// The table of bins by its primary key, for those who cannot wait for a statement.
pub struct BinIndex {
    indexed: Indexed,
    /// The capacity, whether it is draining, and the weight.
    fields: [Field; 3],
}

impl BinIndex {
    pub fn of(record: &Record) -> Option<Self> {
        let table = Table::find(record.anchor)?;
        let index = table.indexes().into_iter().find(|index| index.is_primary)?.relation.oid;
        let [capacity, draining, weight] =
            ["capacity", "draining", "weight"].map(|it| Field::find(table.oid, &Name::new(it)));
        Some(Self { indexed: Indexed { table: table.oid, index }, fields: [capacity?, draining?, weight?] })
    }

    /// These bins as the calling statement sees them, but for where they are to go.
    pub fn read(&self, ids: &[i32]) -> Bins {
        let (mut bins, [capacity, draining, weight]) = (Bins::new(), self.fields);
        let types = [(Type::of(pg_sys::INT4OID), pg_sys::INT4OID)];
        self.indexed.search(Visibility::Caller, &types, Comparison::Equal, |finder| {
            for &id in ids {
                finder.each(&[Value::Word(id.into())], |found| {
                    let text = |field: Field| found.get(field).map(|it| field.of.show(it.value()));
                    let (capacity, weight) = (text(capacity), decimal(&text(weight).unwrap_or_default()));
                    bins.insert(
                        id,
                        Bin { next: None, capacity, draining: found.word(draining) == Some(1), weight },
                    );
                    ControlFlow::Break(())
                });
            }
        });
        bins
    }
}

/// The foreign servers that a layout uses or is to use, in order.
pub fn servers(layout: &Layout, bins: &Bins, partitions: &[Partition]) -> Vec<Name> {
    let mut servers = layout.definition.settings().servers();
    servers.extend(bins.values().filter_map(|bin| bin.next.as_ref().and_then(Place::server)).cloned());
    servers.extend(partitions.iter().filter_map(|partition| Some(partition.remote.as_ref()?.server.clone())));
    servers.sort();
    servers.dedup();
    servers
}
