//! `sbp_check`: all that is wrong with a layout, found by reading every row.

use std::collections::BTreeMap;

use super::{loading, pruning};
use crate::layout::moves::duplicate;
use crate::layout::{Layout, Record, partitions};
use crate::packing::phrases::{self, NAMED};
use crate::pg::{self, Lock, Sql, sql};
use crate::run::plan::Plan;
use crate::shards::{self, transfer};
use crate::table::catalog::constraints::CHECK;
use crate::table::finding::Finding;
use crate::table::keys::compare;
use crate::table::{not_ready, printed};

/// The hint for a problem that a run mends.
const RUN_HINT: &str = "Run sbp_maintain.";

pub fn check_layout(record: &Record) -> Vec<Finding> {
    let layout = match shards::try_runnable(record) {
        Ok(layout) => layout,
        Err(problems) => return Finding::each("setup", problems).collect(),
    };
    Lock::AccessShare.take(layout.table.oid);
    let mut findings = record.as_owner(|| check_contents(&layout));

    if let Some(advice) = loading::advice()
        && layout.table.is_partitioned()
    {
        advice.notice();
    }
    if let Some(clash) = record.namesake() {
        findings.push(Finding::new("setup", clash));
    }
    check_last_run(record, &mut findings);
    findings
}

/// Checks the shards, the partitions and the rows. An error in reading the rows is the last finding.
fn check_contents(layout: &Layout) -> Vec<Finding> {
    let mut findings = shards::problems(layout);
    // The other checks are of no use until such a move is finished.
    if findings.iter().any(|finding| finding.kind == "unfinished move") {
        return findings;
    }
    let outcome = pg::attempt(|| {
        check_tablespaces(layout, &mut findings);
        check_routes(layout, &mut findings);
        findings.extend(Finding::each("pruning", pruning::problem(layout)));
        for remark in pruning::remarks(layout) {
            remark.notice();
        }
        findings.extend(Finding::each("keys", compare::problems(&layout.table)));
        pg::with_settings(&[(c"client_min_messages", "warning")], || {
            check_plan(layout, &mut findings);
            check_keys(layout, &mut findings);
            check_constraints(layout, &mut findings);
        });
    });
    if let Err(failure) = outcome {
        findings.push(Finding::new("data", failure));
    }
    findings
}

fn check_tablespaces(layout: &Layout, findings: &mut Vec<Finding>) {
    for partition in layout.table.partitions() {
        if partition.bins().next().is_none_or(|bin| bin < 0) {
            continue;
        }
        let tablespace = partition.table.tablespace_name();
        for index in partitions::stray_indexes(&layout.table, &partition.table, &tablespace) {
            let message = format!("index {index} is not in the tablespace of its partition");
            findings.push(Finding::new("tablespace", not_ready(message, RUN_HINT)));
        }
    }
}

fn check_routes(layout: &Layout, findings: &mut Vec<Finding>) {
    if layout.table.is_partitioned() && !layout.routes_hold() {
        let problem = not_ready("routing is off, so lookups read every bin", RUN_HINT);
        findings.push(Finding::new("routing", problem.detail(pruning::why_routing_is_off(layout))));
        return;
    }
    let Some(routes) = layout.routes() else { return };
    let needed = layout.routes_of_rows(sql!("true"));
    let mut missing_by_bin = BTreeMap::<_, usize>::new();
    for route in needed.difference(&routes.all()) {
        *missing_by_bin.entry(route.bin).or_default() += 1;
    }
    for (bin, nodes) in missing_by_bin {
        let bin = transfer::shown(bin);
        let message = format!("bin {bin} holds rows under {nodes} nodes that are not routed to it");
        findings.push(Finding::new("routing", not_ready(message, RUN_HINT)));
    }
}

/// Finds what a plan would leave out, and the bins that are overfull.
fn check_plan(layout: &Layout, findings: &mut Vec<Finding>) {
    let (tally, left_out) = Plan::rehearse(layout);
    findings.extend(Finding::each("data", left_out));
    for bin in tally.overfull() {
        let weight = tally.unit.times(tally.load(bin).weight);
        let capacity = tally.unit.times(tally.capacity(bin));
        let message = format!("bin {bin} weighs {weight}, over its capacity {capacity}");
        findings.push(Finding::new("overfull", not_ready(message, RUN_HINT)));
    }
}

/// Finds keys that repeat or are NULL.
fn check_keys(layout: &Layout, findings: &mut Vec<Finding>) {
    let id = &layout.id.name;
    let repeated = sql!("WHERE {id} IS NOT NULL GROUP BY 1 HAVING @count(*) @> 1", id);
    if let Some(keys) = first_keys(layout, repeated) {
        let problem = duplicate(layout).detail(format!("Repeated: {keys}.")).hint("Remove the duplicates.");
        findings.push(Finding::new("data", problem));
    }
    if first_keys(layout, sql!("WHERE {id} IS NULL", id)).is_some() {
        let message = format!("column \"{id}\" of {} has a null key", layout.table);
        findings.push(Finding::new("data", not_ready(message, "Give every row a key.")));
    }
}

/// Finds rows that have no bin yet, and violate a CHECK constraint that is NOT VALID.
fn check_constraints(layout: &Layout, findings: &mut Vec<Finding>) {
    for constraint in layout.table.constraints() {
        if constraint.kind != CHECK || constraint.is_valid {
            continue;
        }
        let test = printed(sql!(
            "(SELECT pg_get_expr(conbin, conrelid) FROM pg_constraint WHERE oid = {oid}::oid)",
            oid = constraint.oid.to_u32()
        ));
        let unplaced =
            sql!("WHERE ({test}) IS FALSE AND ({bin} @>= 0) IS NOT TRUE", test, bin = layout.bin.name);
        if let Some(keys) = first_keys(layout, unplaced) {
            let message =
                format!("rows that violate constraint \"{}\" cannot be moved: {keys}", constraint.name);
            let hint = "A move checks the row again, even against a constraint that is NOT VALID. \
                        Mend such rows, or drop the constraint.";
            findings.push(Finding::new("data", not_ready(message, hint)));
        }
    }
}

/// Reports what the last run left undone, and its failure if nothing else was found. Some causes show only when a
/// run meets them, such as an error that a trigger raises.
fn check_last_run(record: &Record, findings: &mut Vec<Finding>) {
    let Some(run) = record.latest_run() else { return };
    let finding = |message| Finding::new("run", not_ready(message, "Mend the cause, and run sbp_maintain."));
    if run.outcome == "failed"
        && findings.is_empty()
        && let Some(cause) = run.message
    {
        findings.push(finding(format!("the last run failed: {cause}")));
    }
    if let Some(left_undone) = run.left_undone {
        findings.push(finding(format!("after the last run, {left_undone}")));
    }
}

/// The first few keys that a query on the leaf table gives, if any. `clauses` are those that follow its FROM.
fn first_keys(layout: &Layout, clauses: Sql) -> Option<String> {
    let query = sql!(
        "SELECT {id} FROM {table} {clauses} ORDER BY 1 LIMIT {most}",
        id = layout.id.name,
        table = layout.table,
        clauses,
        most = NAMED + 1
    );
    let keys = query.rows(|row| row.get(0).map_or("null".into(), |key| phrases::key(layout.id.of, key)));
    phrases::first_few(keys)
}
