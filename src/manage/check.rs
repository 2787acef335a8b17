//! `sbp_check`: all that is wrong with a layout, found by reading every row.

use std::collections::BTreeMap;

use super::loading;
use crate::layout::moves::duplicate;
use crate::layout::{Layout, Record, partitions};
use crate::packing::wording::{self, NAMED};
use crate::pg::{self, Failure, Lock, Sql, sql};
use crate::run::plan::Plan;
use crate::shards::{self, transfer};
use crate::table::keys::mend;
use crate::table::{not_ready, printed};

const RUN_IT: &str = "Run sbp_maintain.";

/// Each problem with its kind.
pub fn check(record: &Record) -> Vec<(&'static str, Failure)> {
    let layout = match shards::try_runnable(record) {
        Ok(layout) => layout,
        Err(problems) => return problems.into_iter().map(|problem| ("setup", problem)).collect(),
    };
    Lock::AccessShare.take(layout.table.oid);
    let mut problems = record.as_owner(|| {
        let mut problems = shards::problems(&layout);
        // The rest is of no use until those are mended.
        if problems.iter().all(|it| it.0 != "unfinished move") {
            let look = || {
                of_partitions(&layout, &mut problems);
                problems.extend(mend::problems(&layout.table).into_iter().map(|it| ("keys", it)));
                pg::with_settings(&[(c"client_min_messages", "warning")], || of_rows(&layout, &mut problems));
            };
            let failure = pg::attempt(look).err();
            problems.extend(failure.map(|failure| ("data", failure)));
        }
        problems
    });
    loading::missing().filter(|_| layout.table.is_partitioned()).into_iter().for_each(Failure::notice);
    problems.extend(record.namesake().map(|clash| ("setup", clash)));
    // Some causes show only when a run meets them, such as an error that a trigger raises.
    if let Some(run) = record.latest_run() {
        let failure = run.message.filter(|_| run.outcome == "failed" && problems.is_empty());
        let found = [
            failure.map(|it| format!("the last run failed: {it}")),
            run.left_undone.map(|it| format!("after the last run, {it}")),
        ];
        problems.extend(
            found
                .into_iter()
                .flatten()
                .map(|it| ("run", not_ready(it, "Mend the cause, and run sbp_maintain."))),
        );
    }
    problems
}

fn of_partitions(layout: &Layout, problems: &mut Vec<(&'static str, Failure)>) {
    for partition in
        layout.table.partitions().iter().filter(|it| it.bins().next().is_some_and(|bin| bin >= 0))
    {
        for index in
            partitions::stray_indexes(&layout.table, &partition.table, &partition.table.tablespace_name())
        {
            problems.push((
                "tablespace",
                not_ready(format!("index {index} is not in the tablespace of its partition"), RUN_IT),
            ));
        }
    }
    if layout.table.is_partitioned() && !layout.routes_hold() {
        problems.push(("routing", not_ready("routing is off, so lookups read every bin", RUN_IT)));
    } else if let Some(routes) = layout.routes() {
        let mut missing = BTreeMap::<_, usize>::new();
        layout
            .routes_of_rows(sql!("true"))
            .difference(&routes.all())
            .for_each(|route| *missing.entry(route.bin).or_default() += 1);
        for (bin, nodes) in missing {
            let message = format!(
                "bin {} holds rows under {nodes} nodes that are not routed to it",
                transfer::shown(bin)
            );
            problems.push(("routing", not_ready(message, RUN_IT)));
        }
    }
}

fn of_rows(layout: &Layout, problems: &mut Vec<(&'static str, Failure)>) {
    let ((tally, held), id) = (Plan::rehearse(layout), &layout.id.name);
    problems.extend(held.into_iter().map(|held| ("data", held)));
    for bin in tally.overfull() {
        let [weight, capacity] =
            [tally.load(bin).weight, tally.capacity(bin)].map(|weight| tally.unit.times(weight));
        problems.push((
            "overfull",
            not_ready(format!("bin {bin} weighs {weight}, over its capacity {capacity}"), RUN_IT),
        ));
    }
    if let Some(keys) = some_keys(layout, sql!("WHERE {id} IS NOT NULL GROUP BY 1 HAVING @count(*) @> 1", id))
    {
        problems.push((
            "data",
            duplicate(layout).detail(format!("Repeated: {keys}.")).hint("Remove the duplicates."),
        ));
    }
    if some_keys(layout, sql!("WHERE {id} IS NULL", id)).is_some() {
        problems.push((
            "data",
            not_ready(format!("column \"{id}\" of {} has a null key", layout.table), "Give every row a key."),
        ));
    }
    for check in layout.table.constraints().iter().filter(|it| it.kind == b'c' && !it.is_valid) {
        let test = printed(sql!(
            "(SELECT pg_get_expr(conbin, conrelid) FROM pg_constraint WHERE oid = {oid}::oid)",
            oid = check.oid.to_u32()
        ));
        let unplaced =
            sql!("WHERE ({test}) IS FALSE AND ({bin} @>= 0) IS NOT TRUE", test, bin = layout.bin.name);
        if let Some(keys) = some_keys(layout, unplaced) {
            let hint = "A move checks the row again, even against a constraint that is NOT VALID. Mend such \
                rows, or drop the constraint.";
            problems.push((
                "data",
                not_ready(
                    format!("rows that violate constraint \"{}\" cannot be moved: {keys}", check.name),
                    hint,
                ),
            ));
        }
    }
}

/// The first few keys that a query on the leaf table gives, if any.
fn some_keys(layout: &Layout, rest: Sql) -> Option<String> {
    let query = sql!(
        "SELECT {id} FROM {table} {rest} ORDER BY 1 LIMIT {most}",
        id = layout.id.name,
        table = layout.table,
        rest,
        most = NAMED + 1
    );
    wording::first_few(
        query.rows(|row| row.get(0).map_or("null".into(), |key| wording::key(layout.id.of, key))),
    )
}
