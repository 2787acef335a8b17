//! Reads a layout's tables, and leaves out the rows that cannot be placed.

use pgrx::PgSqlErrorCode::{
    ERRCODE_FOREIGN_KEY_VIOLATION, ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, ERRCODE_PROGRAM_LIMIT_EXCEEDED,
};
use pgrx::pg_sys;
use sbp_core::groups::Sum;
use sbp_core::{Cost, LeafId, NodeId, Problem};
use serde_json::Value as Json;

use crate::layout::definition::{decimal, one_or_many};
use crate::layout::{Layout, request};
use crate::packing::read::sums::Sums;
use crate::packing::read::{self, Dataset};
use crate::packing::resolve::{Algo, Orphans, Oversize, Request};
use crate::packing::solve;
use crate::packing::wording::{self, NAMED, clipped};
use crate::pg::{self, Failure, Parameter, Snapshot, Sql, sql, transaction};
use crate::table::problem;

/// What the leaves of the tree stand for.
pub enum Leaves<'a> {
    /// A row each.
    Each(Box<Dataset>),
    Summed(Box<Sums<'a>>),
}

pub struct Survey<'a> {
    pub request: &'a Request,
    pub leaves: Leaves<'a>,
    pub held: Vec<Failure>,
}

impl<'a> Survey<'a> {
    /// All that `work` reads, it reads under one snapshot. Row security makes it fail, not see less.
    pub fn with<T>(layout: &Layout, work: impl FnOnce(Survey) -> T) -> T {
        let read = || {
            let (mut request, mut held, mut is_narrowed) = (request(layout), Vec::new(), false);
            loop {
                match pg::attempt(|| Survey::read(&request)) {
                    Ok(mut survey) if is_narrowed || !survey.has_oversize() => {
                        survey.held.extend(held);
                        return work(survey);
                    }
                    Ok(_) => {}
                    Err(flawed) if flawed.is(ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE) && !is_narrowed => {
                        held.push(flawed)
                    }
                    // The tree's own orphans are packed as roots, which is as near as they can be to any relative.
                    Err(orphans)
                        if orphans.is(ERRCODE_FOREIGN_KEY_VIOLATION)
                            && request.options.orphans == Orphans::Error =>
                    {
                        held.push(orphans);
                        request.options.orphans = Orphans::Root;
                        continue;
                    }
                    Err(other) => other.raise(),
                }
                held.extend(leave_out_unplaceable_rows(layout, &mut request));
                is_narrowed = true;
            }
        };
        transaction::with_new_snapshot(|| pg::with_settings(&[(c"row_security", "off")], read))
    }

    fn read(request: &'a Request) -> Self {
        // Sums have no equal weights, which that algorithm needs, and are cut in the order of the keys.
        if request.leaf_table.is_none()
            || request.algo == Algo::SmartSimple
            || !request.leaves().id_type.has_order()
        {
            return Self {
                request,
                leaves: Leaves::Each(Box::new(Dataset::read(request))),
                held: Vec::new(),
            };
        }
        let mut sums = Box::new(Sums::read(request));
        Self { request, held: sums.orphans.take().into_iter().collect(), leaves: Leaves::Summed(sums) }
    }

    pub fn data(&self) -> &Dataset {
        match &self.leaves {
            Leaves::Each(data) => data,
            Leaves::Summed(sums) => &sums.data,
        }
    }

    pub fn problem(&self) -> Problem {
        solve::problem(self.request, self.data())
    }

    pub fn bin(&self, leaf: LeafId) -> Option<i32> {
        match &self.leaves {
            Leaves::Each(data) => data.stored_bin(data.tree.leaf_rows()[leaf]),
            Leaves::Summed(sums) => sums.groups[sums.items[sums.item_of(leaf)].group as usize].bin,
        }
    }

    pub fn sum(&self, leaf: LeafId) -> Sum {
        match &self.leaves {
            Leaves::Each(data) => Sum::of_row(data.tree.weights()[leaf]),
            Leaves::Summed(sums) => sums.items[sums.item_of(leaf)].sum,
        }
    }

    /// What the node counts for in the user's dispersal.
    pub fn cost(&self, node: NodeId) -> Cost {
        match &self.leaves {
            Leaves::Each(data) => data.tree.cost(node),
            Leaves::Summed(sums) => sums.given_cost(node),
        }
    }

    /// Whether some row is heavier than a capacity that was given, and may not have a bin to itself.
    fn has_oversize(&self) -> bool {
        let capacity = solve::bins(self.request, self.data()).largest().capacity;
        self.request.options.oversize == Oversize::Error
            && self.request.supply.largest().is_some()
            && self.data().tree.leaf_ids().any(|leaf| self.sum(leaf).heaviest > capacity)
    }

    /// Where the capacity follows from the total, such a row makes the request impossible.
    pub fn refuse_uneven(&mut self) {
        if self.request.options.oversize == Oversize::Error && self.request.supply.largest().is_none() {
            let bins = solve::bins(self.request, self.data());
            match &mut self.leaves {
                Leaves::Each(data) => solve::check_oversize(self.request, data, &bins),
                Leaves::Summed(sums) => sums.refuse_oversize(bins.largest().capacity),
            }
        }
    }
}

/// With what `sbp_set_bin` said.
fn request(layout: &Layout) -> Request {
    let (bins, mut options) = (layout.bins(), layout.definition.packing_options());
    let mut drain: Vec<Json> = bins.iter().filter(|bin| bin.1.draining).map(|bin| (*bin.0).into()).collect();
    if !drain.is_empty() {
        drain.extend_from_slice(options.0.get("drain").map_or(&[][..], one_or_many));
        options.0.insert("drain".into(), drain.into());
    }
    let own =
        bins.iter().filter_map(|(&id, bin)| Some((id.try_into().ok()?, decimal(bin.capacity.as_ref()?))));
    let request = request::request(&layout.definition, layout.table.oid, layout.tree.oid, options);
    Request { own_capacities: own.collect(), is_tolerant: true, ..request }
}

/// Leaves out the rows whose weight is no number to pack, and those without a bin that fit in none. One that
/// has outgrown its bin stays in, and gets a bin to itself. Also names the rows that are too heavy.
fn leave_out_unplaceable_rows(layout: &Layout, request: &mut Request) -> Option<Failure> {
    let (table, weight) = (&layout.table, read::weight_of(request.leaves()));
    let is_leaf = (!layout.definition.two_tables).then(|| {
        let (parent, id) =
            (layout.parent.operand(Some(sql!("child."))), layout.id.operand(Some(sql!("leaf."))));
        let equals = layout.id.of.equals();
        sql!(
            " AND NOT EXISTS (SELECT FROM {table} child WHERE {parent} {equals} {id})",
            table,
            parent,
            equals,
            id
        )
    });
    let capacities = request.own_capacities.iter().map(|own| own.1);
    let capacity = request
        .supply
        .largest()
        .into_iter()
        .chain(capacities)
        .max()
        .filter(|_| request.options.oversize == Oversize::Error);
    let limit =
        Parameter::parsed(pg_sys::NUMERICOID, capacity.map(|capacity| capacity.to_string()).as_deref());
    // A float counts as the decimal that it prints as. NaN is above infinity.
    let exact = sql!("{weight}::@text::@numeric", weight);
    let is_heavy = sql!("{exact} @> {limit} AND {exact} @< 'Infinity'", exact, limit);
    let heavy = capacity.and_then(|capacity| {
        let rows = examples(
            layout,
            sql!("{weight} FROM {table} leaf WHERE {is_heavy}{is_leaf}", weight, table, is_heavy, is_leaf),
        )?;
        let message = format!("relation \"{}\" has leaves heavier than the capacity {capacity}", table.name);
        let hint =
            "Raise the capacity, or set option \"oversize\" to \"isolate\" to give each a bin of its own.";
        Some(problem(ERRCODE_PROGRAM_LIMIT_EXCEEDED, message, hint).detail(format!("Leaves: {rows}.")))
    });
    request.leaf_table.as_mut().unwrap_or(&mut request.tree).sql = sql!(
        "(SELECT * FROM {table} leaf
          WHERE (({exact} @< 0 OR {exact} @>= 'Infinity' OR {is_heavy} \
          AND ({bin} @>= 0) IS NOT TRUE){is_leaf}) IS NOT TRUE) AS leaf",
        table,
        exact,
        is_heavy,
        bin = layout.bin.name,
        is_leaf
    );
    heavy
}

/// The first few keys of a query's rows, each with the weight that `rest` starts with.
fn examples(layout: &Layout, rest: Sql) -> Option<String> {
    let query =
        sql!("SELECT {id}, {rest} ORDER BY 1 LIMIT {most}", id = layout.id.name, rest, most = NAMED + 1);
    let rows = query.under(Snapshot::Caller).rows(|row| {
        let key = row.get(0).map_or("null".into(), |key| wording::key(layout.id.of, key));
        format!("{key} (weight {})", clipped(&row.text(1).unwrap_or_default()))
    });
    wording::first_few(rows)
}
