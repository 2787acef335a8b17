//! Asks a layout's shards whether they are as they must be, for a run and for `sbp_check`.

use std::collections::BTreeSet;

use pgrx::pg_sys;

use super::dblink::ask;
use super::remote::rehearse_creation;
use super::transfer::{shown, unfinished};
use super::versions;
use crate::layout::Layout;
use crate::layout::state::bins::servers;
use crate::pg::{self, Failure, Literal, Name, Row, Snapshot, Sql, sql};
use crate::table::finding::Finding;
use crate::table::{INBOX, Partition, Remote, not_ready, refuse};

/// How the constraint `sbp_bin` is called among the features of a table.
const BIN_CHECK: &str = "the check on its bin";

/// Raises an error if a shard is out of reach, or a move could lose a row or a column.
pub fn require_sound(layout: &Layout) {
    let partitions = layout.table.partitions();
    for server in servers(layout, &layout.bins(), &partitions) {
        let mut problems = drift(layout, &server, &partitions);
        if let Some(problem) = lax_commits(&server) {
            problems.push(problem);
        }
        refuse_to_run(layout, &problems);
    }
}

/// Raises an error if a shard is from another time than the coordinator. A remote table that a user has vouched for
/// gets its version back.
pub fn require_in_step(layout: &Layout) {
    let partitions = layout.table.partitions();
    for server in servers(layout, &layout.bins(), &partitions) {
        refuse_to_run(layout, &versions::problems(layout, &server, &partitions, versions::stamp));
    }
}

/// Raises an error if one of these servers could not take a new bin.
pub fn require_room<'a>(layout: &Layout, servers: impl Iterator<Item = &'a Name>) {
    let servers = BTreeSet::from_iter(servers);
    let problems: Vec<_> = servers.into_iter().filter_map(|server| cannot_take_bin(layout, server)).collect();
    refuse_to_run(layout, &problems);
}

fn refuse_to_run(layout: &Layout, problems: &[Failure]) {
    refuse(&format!("{} cannot run", **layout), problems);
}

/// What is wrong on a layout's shards, for `sbp_check`.
pub fn problems(layout: &Layout) -> Vec<Finding> {
    let partitions = layout.table.partitions();
    let mut problems = Vec::new();
    if let Some(header) = unfinished(layout)
        && !layout.run_lock().is_held()
    {
        let mut message = format!("an unfinished move from bin {} to bin {}", shown(header.from), header.to);
        if let Some(stale) = header.stale() {
            message += &format!(" may have left copies in bin {}", shown(stale));
        }
        problems.push(Finding::new("unfinished move", not_ready(message, "Run sbp_maintain.")));
    }

    for server in servers(layout, &layout.bins(), &partitions) {
        if let Err(cause) = pg::attempt(|| check_server(layout, &server, &partitions, &mut problems)) {
            let message = format!("server \"{server}\" cannot be read: {}", cause.summary());
            let hint = "Bring the shard back, or mend its tables.";
            problems.push(Finding::new("shard", not_ready(message, hint)));
        }
    }
    problems
}

/// Adds what is wrong on one server to `problems`. If the server then fails, what was found so far stays there.
fn check_server(layout: &Layout, server: &Name, partitions: &[Partition], problems: &mut Vec<Finding>) {
    for problem in drift(layout, server, partitions) {
        problems.push(Finding::new("drift", problem));
    }
    for problem in versions::problems(layout, server, partitions, |_, _| ()) {
        problems.push(Finding::new("shard", problem));
    }

    let is_to_get_bins = servers(layout, &layout.bins(), &[]).contains(server);
    let no_room = if is_to_get_bins { cannot_take_bin(layout, server) } else { None };
    for problem in [lax_commits(server), no_room].into_iter().flatten() {
        problems.push(Finding::new("shard", problem));
    }

    for partition in partitions {
        if partition.remote.as_ref().is_some_and(|remote| remote.server == *server) {
            for problem in wrong_bins(layout, partition, server) {
                problems.push(Finding::new("wrong bin", problem));
            }
        }
    }
}

/// A row of [`describe`]: a column of a table, or the check on its bin.
struct Feature {
    /// The table's position among those that are described, from 1.
    position: usize,
    description: String,
}

impl Feature {
    fn read(row: &mut Row) -> Self {
        Self { position: row.integer(0).unwrap_or(0) as usize, description: row.text(1).unwrap_or_default() }
    }
}

/// A query that gives each [`Feature`] of some tables. It serves on the coordinator and on a shard alike.
fn describe(tables: impl IntoIterator<Item = Sql>) -> Sql {
    sql!(
        r#"SELECT position, part
           FROM @unnest(ARRAY[{tables}]::@text[]) WITH ORDINALITY AS given (name, position),
           LATERAL (
               SELECT @format('column %I %s', attname,
                              @regexp_replace(@format_type(atttypid, atttypmod), '^("[^"]*"|[^."]*)[.]', ''))
               FROM @pg_attribute
               WHERE attrelid @= @to_regclass(name)::@oid AND attnum @> 0 AND NOT attisdropped
               UNION ALL
               SELECT {check}
               FROM @pg_constraint
               WHERE conrelid @= @to_regclass(name)::@oid AND conname @= 'sbp_bin'
           ) parts (part)"#,
        tables = Sql::join(tables.into_iter().map(|table| Literal::statement(&table)), ", "),
        check = Literal::new(BIN_CHECK)
    )
}

/// The remote tables on a server whose columns are not the leaf table's, or that lack the check on their bin.
fn drift(layout: &Layout, server: &Name, partitions: &[Partition]) -> Vec<Failure> {
    let remotes = partitions.iter().filter_map(|partition| partition.remote.as_ref());
    let remotes: Vec<_> = remotes.filter(|remote| remote.server == *server).collect();

    let local = describe([sql!("{table}", table = layout.table)]).rows(Feature::read);
    let mut expected: Vec<_> = local.iter().map(|feature| feature.description.as_str()).collect();
    expected.push(BIN_CHECK);

    let query = describe(remotes.iter().map(|remote| sql!("{remote}", remote)));
    let features = ask(server, &query, sql!("position @int8, part @text"), Feature::read);

    let mut problems = Vec::new();
    for (position, remote) in (1..).zip(remotes) {
        let of_table = features.iter().filter(|feature| feature.position == position);
        let found: Vec<_> = of_table.map(|feature| feature.description.as_str()).collect();
        if let Some(problem) = drift_of_table(remote, &expected, &found) {
            problems.push(problem);
        }
    }
    problems
}

/// The error for a remote table whose features are not the expected ones.
fn drift_of_table(remote: &Remote, expected: &[&str], found: &[&str]) -> Option<Failure> {
    let lacking: Vec<_> = expected.iter().copied().filter(|feature| !found.contains(feature)).collect();
    let extra: Vec<_> = found.iter().copied().filter(|feature| !expected.contains(feature)).collect();
    let mut differences = Vec::new();
    if !lacking.is_empty() {
        differences.push(format!("it lacks {}", lacking.join(", ")));
    }
    if !extra.is_empty() {
        differences.push(format!("it has {}", extra.join(", ")));
    }
    if differences.is_empty() {
        return None;
    }

    let what = if found.is_empty() {
        "does not exist".into()
    } else {
        format!("has drifted: {}", differences.join("; "))
    };
    let Remote { server, schema, table } = remote;
    let message =
        format!("remote table {}.{} on server \"{server}\" {what}", schema.quoted(), table.quoted());
    Some(not_ready(message, "ALTER TABLE does not reach the shards. Make the same change there."))
}

/// The error for a server that may forget a commit which it has acknowledged.
fn lax_commits(server: &Name) -> Option<Failure> {
    let mut rows = ask(server, &sql!("SHOW synchronous_commit"), sql!("setting @text"), |row| row.text(0));
    let setting = rows.pop().flatten()?;
    if setting != "off" {
        return None;
    }
    let message = format!(
        "server \"{server}\" has synchronous_commit off, \
         so a crash there could lose rows that have left their old bin"
    );
    let hint = format!(
        "Turn it on there, or ALTER SERVER {} OPTIONS (options '-c synchronous_commit=on').",
        server.quoted()
    );
    Some(not_ready(message, hint))
}

/// The error for a server that could not make a remote table, or would sort its text otherwise.
fn cannot_take_bin(layout: &Layout, server: &Name) -> Option<Failure> {
    if let Err(cause) = pg::attempt(|| rehearse_creation(layout, server)) {
        let message = format!("a remote table cannot be made {}", cause.summary());
        let hint = "Give the shard the table's types, collations and functions, \
            and its role the right to create tables.";
        return Some(cause.reworded(message).hint(hint));
    }
    other_text_order(layout, server)
}

/// The error for a server that sorts text in another order than this database.
///
/// postgres_fdw has a shard compare and sort text under its own default collation. Names of collations vary between
/// systems, so this compares what they do.
fn other_text_order(layout: &Layout, server: &Name) -> Option<Failure> {
    let columns = layout.table.columns();
    if !columns.iter().any(|column| column.of.collation == pg_sys::DEFAULT_COLLATION_OID) {
        return None;
    }

    let query = sql!(
        "SELECT @string_agg(word, ',' ORDER BY word)
         FROM @unnest(ARRAY['a', 'A', 'B', 'b', '_c', 'a b', 'ab', 'a-c', 'aa',
                            'ch', 'cz', 'h', 'y', 'j', 'z', 't', '10', '9']) word"
    );
    let read = |row: &mut Row| row.text(0);
    let order_there = ask(server, &query, sql!("words @text"), read);
    let order_here = query.rows(read);
    if order_there == order_here {
        return None;
    }
    let message = format!("server \"{server}\" sorts text in another order than this database");
    Some(not_ready(message, "Create the shard's database with this one's locale."))
}

/// Some of the rows in a foreign partition whose bin is not the partition's.
fn wrong_bins(layout: &Layout, partition: &Partition, server: &Name) -> Vec<Failure> {
    let own = partition.bins().next().unwrap_or(INBOX);
    let query = sql!(
        "SELECT {id}, {bin} FROM {table} WHERE {bin} @<> {own} OR {bin} IS NULL LIMIT 100",
        id = layout.id.name,
        bin = layout.bin.name,
        table = partition.table,
        own
    );
    query.under(Snapshot::Latest).planned_with(&[(c"constraint_exclusion", "off")]).rows(|row| {
        let key = row.text(0).unwrap_or_else(|| "null".into());
        let bin = row.text(1).unwrap_or_else(|| "null".into());
        let message = format!(
            "row {key} is in the partition of bin {own}, on server \"{server}\", but its bin is {bin}"
        );
        not_ready(message, "Set its bin on the shard, and put back the constraint sbp_bin.")
    })
}
