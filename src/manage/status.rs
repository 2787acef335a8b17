//! The rows of the three status views, for the caller's layouts. Their columns are declared in `sql/layouts.sql`.

use std::collections::{BTreeMap, BTreeSet};

use pgrx::pg_sys::{self, Oid};
use serde_json::Value as Json;

use crate::layout::state::bins::Place;
use crate::layout::state::runs::Entry;
use crate::layout::{Part, Record};
use crate::pg::{self, Cell, Failure, Name, ResultSet, Type, Value};
use crate::shards;
use crate::table::Table;

/// Lists the rows of `sbp_run_history`.
pub fn runs(rows: &mut ResultSet) {
    for record in Record::of_caller() {
        for run in read_or_warn(&record, Record::history) {
            let figures = RunFigures::of(Some(&run));
            rows.push([
                Cell::Text(&record.definition.name),
                figures.started_at,
                figures.finished_at,
                Cell::Text(&run.outcome),
                text(&run.phase),
                figures.rows_planned,
                figures.rows_moved,
                figures.rows_skipped,
                figures.weight_moved,
                figures.dispersal,
                figures.lower_bound,
                text(&run.message),
            ]);
        }
    }
}

/// Lists the rows of `sbp_layout_status`.
pub fn layouts(rows: &mut ResultSet) {
    for record in Record::of_caller() {
        push_layout(rows, &record);
    }
}

fn push_layout(rows: &mut ResultSet, record: &Record) {
    let latest_run = pg::attempt(|| record.latest_run());
    let why_broken = why_broken(record, latest_run.as_ref().err());
    let run = latest_run.as_ref().ok().and_then(Option::as_ref);
    let bins = pg::attempt(|| record.bins()).unwrap_or_default();

    let state = match run {
        _ if why_broken.is_some() => "broken",
        Some(run) => &run.outcome,
        None => "new",
    };
    // The message of a run that has failed is its error.
    let (message, run_error) = match run {
        Some(run) if run.outcome == "failed" => (Cell::Null, text(&run.message)),
        Some(run) => (text(&run.message), text(&run.left_undone)),
        None => (Cell::Null, Cell::Null),
    };
    let definition = &record.definition;
    let figures = RunFigures::of(run);
    rows.push([
        Cell::Text(&definition.name),
        Cell::Text(state),
        Cell::Text(&record.owner.name().text),
        regclass(record.part(Part::Tree)),
        regclass(record.part(Part::LeafTable)),
        text(&definition.weight_col),
        text(&definition.capacity),
        Cell::Text(&definition.algo),
        Cell::Text(&Json::Object(definition.options_with_defaults()).to_string()),
        Cell::Integer(bins.values().filter(|bin| bin.weight.digits > 0).count() as i64),
        figures.started_at,
        figures.finished_at,
        run.map_or(Cell::Null, |run| text(&run.phase)),
        figures.rows_planned,
        figures.rows_moved,
        figures.dispersal,
        figures.lower_bound,
        message,
        why_broken.as_deref().map_or(run_error, Cell::Text),
    ]);
}

/// All that keeps a layout from running, on one line. `unreadable_runs` is the error of reading its runs, if any.
fn why_broken(record: &Record, unreadable_runs: Option<&Failure>) -> Option<String> {
    let problems = match pg::attempt(|| shards::try_runnable(record).err()) {
        Ok(problems) => problems.unwrap_or_default(),
        Err(cause) => vec![cause],
    };
    let summaries: Vec<_> = problems.iter().chain(unreadable_runs).map(Failure::summary).collect();
    let line = summaries.join("; ");
    if line.is_empty() { None } else { Some(line) }
}

/// Lists the rows of `sbp_bin_status`: one for each bin that has settings, a weight or a partition.
pub fn bins(rows: &mut ResultSet) {
    for record in Record::of_caller() {
        push_bins(rows, &record);
    }
}

fn push_bins(rows: &mut ResultSet, record: &Record) {
    let bins = read_or_warn(record, Record::bins);
    let table = record.part(Part::LeafTable).and_then(Table::find);
    let partitions = table.map_or_else(Vec::new, |table| table.partitions());
    let mut partition_by_bin = BTreeMap::new();
    for partition in &partitions {
        for id in partition.bins() {
            partition_by_bin.insert(id, partition);
        }
    }

    let ids: BTreeSet<_> = bins.keys().chain(partition_by_bin.keys()).copied().collect();
    for id in ids {
        let bin = bins.get(&id).cloned().unwrap_or_default();
        let partition = partition_by_bin.get(&id);
        let place = partition.map(|partition| partition.place());
        let capacity = record.capacity_of(id, &bins);
        // The inbox has neither a weight nor a capacity.
        let is_packed = id >= 0;
        rows.push([
            Cell::Text(&record.definition.name),
            Cell::Integer(id.into()),
            regclass(partition.map(|partition| partition.table.oid)),
            name(place.as_ref().and_then(Place::tablespace)),
            name(place.as_ref().and_then(Place::server)),
            if is_packed { Cell::Decimal(bin.weight) } else { Cell::Null },
            if is_packed { text(&capacity) } else { Cell::Null },
            word(pg_sys::BOOLOID, Some(record.is_closed(id, &bins).into())),
            name(bin.next.as_ref().and_then(Place::tablespace)),
            name(bin.next.as_ref().and_then(Place::server)),
        ]);
    }
}

/// The times and the numbers of a run, as cells.
struct RunFigures<'a> {
    started_at: Cell<'a>,
    finished_at: Cell<'a>,
    rows_planned: Cell<'a>,
    rows_moved: Cell<'a>,
    rows_skipped: Cell<'a>,
    weight_moved: Cell<'a>,
    dispersal: Cell<'a>,
    lower_bound: Cell<'a>,
}

impl<'a> RunFigures<'a> {
    /// Without a run, all the cells are NULL.
    fn of(run: Option<&'a Entry>) -> Self {
        Self {
            started_at: word(pg_sys::TIMESTAMPTZOID, run.and_then(|run| run.started_at)),
            finished_at: word(pg_sys::TIMESTAMPTZOID, run.and_then(|run| run.finished_at)),
            rows_planned: run.map_or(Cell::Null, |run| text(&run.rows_planned)),
            rows_moved: run.map_or(Cell::Null, |run| text(&run.rows_moved)),
            rows_skipped: run.map_or(Cell::Null, |run| text(&run.rows_skipped)),
            weight_moved: run.map_or(Cell::Null, |run| text(&run.weight_moved)),
            dispersal: run.map_or(Cell::Null, |run| text(&run.dispersal)),
            lower_bound: run.map_or(Cell::Null, |run| text(&run.lower_bound)),
        }
    }
}

/// Reads some state of a layout, or else warns and gives none. A layout whose state cannot be read must not take
/// the rows of the others with it.
fn read_or_warn<T: Default>(record: &Record, read: fn(&Record) -> T) -> T {
    match pg::attempt(|| read(record)) {
        Ok(state) => state,
        Err(cause) => {
            cause.reworded(format!("the state of {record} cannot be read: {}", cause.summary())).warning();
            T::default()
        }
    }
}

/// A cell of a type that is passed by value.
fn word(of: Oid, word: Option<i64>) -> Cell<'static> {
    word.map_or(Cell::Null, |word| Cell::Typed(Type::of(of), Value::Word(word)))
}

fn regclass(oid: Option<Oid>) -> Cell<'static> {
    word(pg_sys::REGCLASSOID, oid.map(|oid| oid.to_u32().into()))
}

fn text(text: &Option<String>) -> Cell<'_> {
    text.as_deref().into()
}

fn name(name: Option<&Name>) -> Cell<'_> {
    name.map_or(Cell::Null, |name| Cell::Text(&name.text))
}
