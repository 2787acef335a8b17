//! The rows of the three status views, for the caller's layouts.

use std::collections::BTreeSet;

use pgrx::pg_sys::{self, Oid};
use serde_json::Value as Json;

use crate::layout::state::bins::Place;
use crate::layout::{Part, Record};
use crate::pg::{self, Cell, Failure, ResultSet, Type, Value};
use crate::shards;
use crate::table::Table;

fn word(of: Oid, word: Option<i64>) -> Cell<'static> {
    word.map_or(Cell::Null, |word| Cell::Typed(Type::of(of), Value::Word(word)))
}

fn relation(oid: Option<Oid>) -> Cell<'static> {
    word(pg_sys::REGCLASSOID, oid.map(|oid| oid.to_u32().into()))
}

fn text(text: &Option<String>) -> Cell<'_> {
    text.as_deref().into()
}

/// A layout whose state cannot be read must not take the rows of the others with it.
fn or_warn<T: Default>(record: &Record, read: fn(&Record) -> T) -> T {
    let warn = |cause: Failure| {
        cause.reworded(format!("the state of {record} cannot be read: {}", cause.summary())).warning()
    };
    pg::attempt(|| read(record)).map_err(warn).unwrap_or_default()
}

pub fn runs(rows: &mut ResultSet) {
    for record in Record::of_caller() {
        for run in or_warn(&record, Record::history) {
            let [started, finished] = run.times.map(|time| word(pg_sys::TIMESTAMPTZOID, time));
            let [planned, moved, skipped, weight, dispersal, bound] = run.numbers.each_ref().map(text);
            let (name, outcome) = (Cell::Text(&record.definition.name), Cell::Text(&run.outcome));
            let (phase, message) = (text(&run.phase), text(&run.message));
            rows.push([
                name, started, finished, outcome, phase, planned, moved, skipped, weight, dispersal, bound,
                message,
            ]);
        }
    }
}

pub fn layouts(rows: &mut ResultSet) {
    for record in Record::of_caller() {
        let (definition, run) = (&record.definition, pg::attempt(|| record.latest_run()));
        let problems = pg::attempt(|| shards::try_runnable(&record).err().unwrap_or_default())
            .unwrap_or_else(|cause| vec![cause]);
        let broken: Vec<_> = problems.iter().chain(run.as_ref().err()).map(Failure::summary).collect();
        let (broken, run) = (Some(broken.join("; ")).filter(|all| !all.is_empty()), run.ok().flatten());
        let bins = pg::attempt(|| record.bins()).unwrap_or_default();
        let (run, has_failed) = (run.as_ref(), run.as_ref().is_some_and(|run| run.outcome == "failed"));
        let [started, finished] =
            run.map_or([None; 2], |run| run.times).map(|time| word(pg_sys::TIMESTAMPTZOID, time));
        let [planned, moved, _, _, dispersal, bound] =
            run.map_or([Cell::Null; 6], |run| run.numbers.each_ref().map(text));
        let error =
            run.and_then(|run| if has_failed { run.message.clone() } else { run.left_undone.clone() });
        rows.push([
            Cell::Text(&definition.name),
            Cell::Text(if broken.is_some() { "broken" } else { run.map_or("new", |run| &run.outcome) }),
            Cell::Text(&record.owner.name().text),
            relation(record.part(Part::Tree)),
            relation(record.part(Part::LeafTable)),
            text(&definition.weight_col),
            text(&definition.capacity),
            Cell::Text(&definition.algo),
            Cell::Text(&Json::Object(definition.options_with_defaults()).to_string()),
            Cell::Integer(bins.values().filter(|bin| bin.weight.digits > 0).count() as i64),
            started,
            finished,
            run.map_or(Cell::Null, |run| text(&run.phase)),
            planned,
            moved,
            dispersal,
            bound,
            run.filter(|_| !has_failed).map_or(Cell::Null, |run| text(&run.message)),
            text(&broken.or(error)),
        ]);
    }
}

pub fn bins(rows: &mut ResultSet) {
    for record in Record::of_caller() {
        let (bins, table) =
            (or_warn(&record, Record::bins), record.part(Part::LeafTable).and_then(Table::find));
        let partitions = table.map_or_else(Vec::new, |table| table.partitions());
        let homes: std::collections::BTreeMap<_, _> =
            partitions.iter().flat_map(|it| it.bins().map(move |id| (id, it))).collect();
        for &id in bins.keys().chain(homes.keys()).collect::<BTreeSet<_>>() {
            let (bin, home) = (bins.get(&id).cloned().unwrap_or_default(), homes.get(&id));
            let [[tablespace, server], [next_tablespace, next_server]] =
                [home.map(|home| home.place()), bin.next].map(|place| {
                    [Place::tablespace, Place::server]
                        .map(|part| place.as_ref().and_then(part).map(|name| name.text.clone()))
                });
            rows.push([
                Cell::Text(&record.definition.name),
                Cell::Integer(id.into()),
                relation(home.map(|home| home.table.oid)),
                text(&tablespace),
                text(&server),
                if id >= 0 { Cell::Decimal(bin.weight) } else { Cell::Null },
                text(&record.capacity_of(id, &bins).filter(|_| id >= 0)),
                word(pg_sys::BOOLOID, Some(record.is_closed(id, &bins).into())),
                text(&next_tablespace),
                text(&next_server),
            ]);
        }
    }
}
