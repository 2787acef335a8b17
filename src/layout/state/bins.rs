//! The table of bins, which is also the layout's anchor.
//!
//! It has a row for each bin that has been weighed or given a setting. [`columns`] declares the row, and [`Bin`]
//! says what each column means.

use std::collections::BTreeMap;

use pgrx::pg_sys;
use sbp_core::decimal::Decimal;

use super::primary_key::PrimaryKey;
use crate::layout::definition::decimal;
use crate::layout::opened::Layout;
use crate::layout::record::Record;
use crate::pg::{Field, Lock, Name, Parameter, Snapshot, Sql, Visibility, sql};
use crate::table::{Partition, Table};

pub fn columns() -> Sql {
    sql!(
        "bin_id int4 PRIMARY KEY,
         tablespace name,
         server name,
         capacity numeric,
         draining bool NOT NULL DEFAULT false,
         weight numeric NOT NULL DEFAULT 0"
    )
}

/// The settings and the last known weight of a bin.
#[derive(Clone, Default)]
pub struct Bin {
    /// Where the next run is to put the bin, from column `server` or else `tablespace`. Once it is there, the system
    /// catalogs are the only record.
    pub next: Option<Place>,
    /// A capacity of the bin's own, in place of the definition's.
    pub capacity: Option<String>,
    /// Whether the bin is to be emptied.
    pub draining: bool,
    pub weight: Decimal,
}

/// Bins by their number.
pub type Bins = BTreeMap<i32, Bin>;

/// Where the rows of a bin are stored.
#[derive(Clone, PartialEq, Eq)]
pub enum Place {
    Tablespace(Name),
    Server(Name),
}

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
        match &self.remote {
            Some(remote) => Place::Server(remote.server.clone()),
            None => Place::Tablespace(self.table.tablespace_name()),
        }
    }
}

impl Record {
    fn bins_table(&self) -> Table {
        Table::locked(self.anchor, Lock::AccessShare)
    }

    /// Reads the table of bins under the latest snapshot.
    pub fn bins(&self) -> Bins {
        let query = sql!(
            "SELECT bin_id, tablespace, server, capacity, draining, weight FROM {bins}",
            bins = self.bins_table()
        );
        let rows = self.read(Snapshot::Latest, query, |row| {
            let id = row.integer(0).unwrap_or_default() as i32;
            let tablespace = row.text(1).map(|name| Place::Tablespace(Name::new(&name)));
            let server = row.text(2).map(|name| Place::Server(Name::new(&name)));
            let bin = Bin {
                next: server.or(tablespace),
                capacity: row.text(3),
                draining: row.flag(4),
                weight: decimal(&row.text(5).unwrap_or_default()),
            };
            (id, bin)
        });
        rows.into_iter().collect()
    }

    /// Stores all of a bin but its weight.
    pub fn set_bin(&self, id: i32, bin: &Bin) {
        let name = |name: Option<&Name>| Parameter::text(name.map(|name| name.text.as_str()));
        self.write(sql!(
            "INSERT INTO {bins} VALUES ({id}, {tablespace}, {server}, {capacity}, {draining})
             ON CONFLICT (bin_id) DO UPDATE
             SET (tablespace, server, capacity, draining)
               = (excluded.tablespace, excluded.server, excluded.capacity, excluded.draining)",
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

    /// Stores the weights of these bins, and gives every other bin 0.
    pub fn set_all_weights(&self, weights: impl Iterator<Item = (i32, Decimal)>) {
        let weights: Vec<_> = weights.collect();
        self.write(sql!(
            "UPDATE {bins} SET weight = 0 WHERE weight <> 0 AND bin_id <> ALL ({ids})",
            bins = self.bins_table(),
            ids = Parameter::words(pg_sys::INT4OID, weights.iter().map(|&(id, _)| id))
        ));
        self.set_weights(weights.into_iter());
    }

    /// Stores the weights of these bins, and leaves those of the others as they are.
    pub fn set_weights(&self, weights: impl Iterator<Item = (i32, Decimal)>) {
        let (ids, weights): (Vec<_>, Vec<_>) = weights.map(|(id, weight)| (id, weight.to_string())).unzip();
        let bins = self.bins_table();
        let ids = Parameter::words(pg_sys::INT4OID, ids);
        let array = format!("{{{}}}", weights.join(","));
        self.write(sql!(
            "INSERT INTO {bins} AS b (bin_id, weight) SELECT * FROM unnest({ids}, {weights})
             ON CONFLICT (bin_id) DO UPDATE SET weight = excluded.weight WHERE b.weight <> excluded.weight",
            bins,
            ids,
            weights = Parameter::parsed(pg_sys::NUMERICARRAYOID, Some(&array))
        ));
    }

    /// Whether a bin is to be emptied, by its own setting or by the definition.
    pub fn is_closed(&self, id: i32, bins: &Bins) -> bool {
        bins.get(&id).is_some_and(|bin| bin.draining) || self.definition.gives_up(id)
    }

    /// A bin's own capacity, or else the one that the definition gives it.
    pub fn capacity_of(&self, id: i32, bins: &Bins) -> Option<String> {
        bins.get(&id).and_then(|bin| bin.capacity.clone()).or_else(|| self.definition.capacity_of(id))
    }
}

/// The foreign servers that a layout is to use, and those that these partitions are on, in order.
pub fn servers(layout: &Layout, bins: &Bins, partitions: &[Partition]) -> Vec<Name> {
    let mut servers = layout.definition.settings().servers();
    servers.extend(bins.values().filter_map(|bin| bin.next.as_ref()?.server().cloned()));
    servers.extend(partitions.iter().filter_map(|partition| Some(partition.remote.as_ref()?.server.clone())));
    servers.sort();
    servers.dedup();
    servers
}

/// The table of bins by its primary key, for lookups, which cannot afford a statement.
pub struct BinIndex {
    key: PrimaryKey,
    capacity: Field,
    draining: Field,
    weight: Field,
}

impl BinIndex {
    pub fn of(record: &Record) -> Option<Self> {
        let key = PrimaryKey::of(record.anchor, pg_sys::INT4OID, |_| true)?;
        Some(Self {
            key,
            capacity: key.field("capacity")?,
            draining: key.field("draining")?,
            weight: key.field("weight")?,
        })
    }

    /// Reads some bins as the calling statement sees them, but not where they are to go.
    pub fn read(&self, ids: &[i32]) -> Bins {
        let mut bins = Bins::new();
        self.key.look_up(ids.iter().map(|&id| [id.into()]), Visibility::Caller, |[id], row| {
            let text = |field: Field| row.get(field).map(|number| field.of.show(number.value()));
            let bin = Bin {
                next: None,
                capacity: text(self.capacity),
                weight: decimal(&text(self.weight).unwrap_or_default()),
                draining: row.word(self.draining) == Some(1),
            };
            bins.insert(id as i32, bin);
            true
        });
        bins
    }
}
