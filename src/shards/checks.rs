//! What must be true of a layout that has shards.

use pgrx::PgSqlErrorCode::*;

use super::remote::{ask, has_sbps_name, is_postgres, rehearse_creation};
use super::transfer::{shown, unfinished};
use super::versions;
use crate::layout::Layout;
use crate::layout::state::bins::{Bins, Place, servers};
use crate::pg::objects::{find_server, schema_name, schema_of_extension};
use crate::pg::{self, Failure, Literal, Name, On, PLAIN, Role, Row, Snapshot, Sql, sql, system};
use crate::table::{INBOX, Partition, Remote, not_ready, problem, refuse};

const BIN_CHECK: &str = "the check on its bin";

/// Why a layout cannot have the shards that it names.
pub fn obstacles(layout: &Layout, bins: &Bins, partitions: &[Partition]) -> Vec<Failure> {
    let servers = servers(layout, bins, partitions);
    if servers.is_empty() {
        return Vec::new();
    }
    let mut problems: Vec<_> = servers.iter().flat_map(|server| of_server(server, layout.owner)).collect();
    for partition in partitions {
        if partition.remote.as_ref().is_some_and(|remote| !has_sbps_name(remote)) {
            let message = format!("foreign partition {} was not made by sbp", partition.table);
            problems.push(not_ready(message, "Detach it, and insert its rows into the table."));
        }
        let is_leaving =
            |bin: &i32| matches!(bins.get(bin).map(|bin| &bin.next), Some(Some(Place::Server(_))));
        problems.extend(
            partition.bins().filter(|bin| partition.bound.values.len() > 1 && is_leaving(bin)).map(|bin| {
                let message =
                    format!("bin {bin} shares a partition with others, so it cannot go to a server");
                problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, "Drain it instead.")
            }),
        );
    }
    problems.extend(of_dblink(layout.owner));
    if layout.definition.weight_col.as_deref() == Some("*") {
        let hint = "Keep the size in a column, such as one GENERATED ALWAYS AS (octet_length(body)) STORED, and \
            create the layout on that.";
        problems.push(problem(
            ERRCODE_FEATURE_NOT_SUPPORTED,
            "weighing rows by '*' would fetch every row whole from the shards",
            hint,
        ));
    }
    problems.extend(local_only_features(layout).into_iter().map(|feature| {
        let message = format!("{} cannot have foreign partitions and {feature}", layout.table);
        problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, "Drop that first, or keep the bins local.")
    }));
    problems
}

fn of_server(name: &Name, role: Role) -> Vec<Failure> {
    let Some(server) = find_server(name).filter(|&server| is_postgres(server)) else {
        let message = format!("there is no postgres_fdw server \"{name}\"");
        return vec![problem(
            ERRCODE_UNDEFINED_OBJECT,
            message,
            "Create it with CREATE SERVER, or name another.",
        )];
    };
    let (mut problems, quoted) = (Vec::new(), name.quoted());
    if !role.may("USAGE", On::Server(server)) {
        let message = format!("role {role} lacks USAGE on server \"{name}\"");
        problems.push(problem(
            ERRCODE_INSUFFICIENT_PRIVILEGE,
            message,
            format!("GRANT USAGE ON FOREIGN SERVER {quoted} TO {role}."),
        ));
    }
    if [role, Role::PUBLIC].iter().all(|user| system::USER_MAPPING.all(&[user.0, server], |_| ()).is_empty())
    {
        let message = format!("role {role} has no user mapping for server \"{name}\"");
        problems.push(problem(
            ERRCODE_UNDEFINED_OBJECT,
            message,
            format!("CREATE USER MAPPING FOR {role} SERVER {quoted}."),
        ));
    }
    problems
}

fn of_dblink(role: Role) -> Vec<Failure> {
    let Some(schema) = schema_of_extension(c"dblink") else {
        let message = "remote tables are made with extension \"dblink\", which is not installed";
        return vec![problem(
            ERRCODE_UNDEFINED_OBJECT,
            message,
            "Have a superuser run CREATE EXTENSION dblink.",
        )];
    };
    let forbidden = sql!(
        "SELECT proname FROM pg_proc WHERE pronamespace = {schema}::oid AND proname IN ('dblink', 'dblink_exec')
           AND oidvectortypes(proargtypes) = 'text, text' AND NOT has_function_privilege({role}::oid, oid, 'EXECUTE')",
        schema = schema.to_u32(),
        role = role.0.to_u32()
    );
    let explain = |row: &mut Row| {
        let function =
            format!("{}.{}(text, text)", schema_name(schema).quoted(), row.text(0).unwrap_or_default());
        let hint = format!("GRANT EXECUTE ON FUNCTION {function} TO {role}.");
        problem(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("role {role} may not call {function}"), hint)
    };
    pg::with_settings(PLAIN, || forbidden.rows(explain))
}

fn local_only_features(layout: &Layout) -> Vec<String> {
    let table = &layout.table;
    let keys = table.referencing_keys().into_iter();
    let keys = keys.map(|key| {
        format!("be referenced by foreign key \"{}\" of {}", key.name, pg::relation_name(key.table))
    });
    let constraints = table.constraints().into_iter().filter(|it| b"xt".contains(&it.kind));
    let triggers = table.triggers().into_iter().filter(|trigger| trigger.has_transition_tables);
    let mut publications = table.publications();
    publications
        .extend(table.partition_of(Some(INBOX)).into_iter().flat_map(|inbox| inbox.table.publications()));
    publications.dedup();
    keys.chain(constraints.map(|it| format!("constraint \"{}\"", it.name)))
        .chain(triggers.map(|it| format!("the transition tables of trigger \"{}\"", it.name)))
        .chain(publications.into_iter().map(|name| format!("be in publication \"{name}\"")))
        .collect()
}

/// The same query describes tables on either side: a row for each part of each, with the table's position.
fn describe(tables: impl Iterator<Item = Sql>) -> Sql {
    sql!(
        r#"SELECT position, part FROM @unnest(ARRAY[{tables}]::@text[]) WITH ORDINALITY AS given (name,
            position), LATERAL (
               SELECT @format('column %I %s', attname, @regexp_replace(@format_type(atttypid, atttypmod),
               '^("[^"]*"|[^."]*)[.]', ''))
               FROM @pg_attribute WHERE attrelid @= @to_regclass(name)::@oid AND attnum @> 0 AND NOT attisdropped
               UNION ALL
               SELECT {check} FROM @pg_constraint WHERE conrelid @= @to_regclass(name)::@oid
               AND conname @= 'sbp_bin') parts (part)"#,
        tables = Sql::join(tables.map(|table| Literal::statement(&table)), ", "),
        check = Literal::new(BIN_CHECK)
    )
}

/// The remote tables on a server whose columns are not the leaf table's.
fn drift(layout: &Layout, server: &Name, partitions: &[Partition]) -> Vec<Failure> {
    let remotes: Vec<&Remote> =
        partitions.iter().filter_map(|it| it.remote.as_ref()).filter(|it| it.server == *server).collect();
    let read = |row: &mut Row| (row.integer(0).unwrap_or(0) as usize, row.text(1).unwrap_or_default());
    let local = describe([sql!("{table}", table = layout.table)].into_iter()).rows(read);
    let expected: Vec<_> = local.iter().map(|part| &*part.1).chain([BIN_CHECK]).collect();
    let found = ask(
        server,
        &describe(remotes.iter().map(|remote| sql!("{remote}", remote))),
        sql!("position @int8, part @text"),
        read,
    );
    let explain = |(position, remote): (usize, &&Remote)| {
        let parts: Vec<_> = found.iter().filter(|part| part.0 == position).map(|part| &*part.1).collect();
        let only = |verb: &str, these: &[&str], those: &[&str]| {
            let only: Vec<_> = these.iter().copied().filter(|part| !those.contains(part)).collect();
            (!only.is_empty()).then(|| format!("it {verb} {}", only.join(", ")))
        };
        let differences: Vec<_> =
            only("lacks", &expected, &parts).into_iter().chain(only("has", &parts, &expected)).collect();
        let what = if parts.is_empty() {
            "does not exist".into()
        } else {
            format!("has drifted: {}", differences.join("; "))
        };
        let message = format!(
            "remote table {}.{} on server \"{server}\" {what}",
            remote.schema.quoted(),
            remote.table.quoted()
        );
        (!differences.is_empty())
            .then(|| not_ready(message, "ALTER TABLE does not reach the shards. Make the same change there."))
    };
    (1..).zip(&remotes).filter_map(explain).collect()
}

/// Whether a server may forget a commit that it has acknowledged.
fn lax_commits(server: &Name) -> Option<Failure> {
    let setting =
        ask(server, &sql!("SHOW synchronous_commit"), sql!("setting @text"), |row| row.text(0)).pop()??;
    (setting == "off").then(|| {
        not_ready(
            format!(
                "server \"{server}\" has synchronous_commit off, so a crash there could lose rows that have \
                left their old bin"
            ),
            format!(
                "Turn it on there, or \
                ALTER SERVER {} OPTIONS (options '-c synchronous_commit=on').",
                server.quoted()
            ),
        )
    })
}

/// Raises an error if a shard is out of reach, or a move could lose a row or a column.
pub fn require_sound(layout: &Layout) {
    let partitions = layout.table.partitions();
    for server in servers(layout, &layout.bins(), &partitions) {
        let mut problems = drift(layout, &server, &partitions);
        problems.extend(lax_commits(&server));
        refuse(&format!("{} cannot run", **layout), &problems);
    }
}

/// Raises an error if a shard is from another time than the coordinator.
pub fn require_in_step(layout: &Layout) {
    let partitions = layout.table.partitions();
    for server in servers(layout, &layout.bins(), &partitions) {
        refuse(
            &format!("{} cannot run", **layout),
            &versions::problems(layout, &server, &partitions, versions::stamp),
        );
    }
}

/// Raises an error if one of these servers could not make a remote table.
pub fn require_room<'a>(layout: &Layout, servers: impl Iterator<Item = &'a Name>) {
    let servers = std::collections::BTreeSet::from_iter(servers);
    let problems = Vec::from_iter(servers.into_iter().filter_map(|server| lack_of_room(layout, server)));
    refuse(&format!("{} cannot run", **layout), &problems);
}

/// postgres_fdw has a shard compare and sort text under its own default collation. Names of collations vary between
/// systems, so this compares what they do.
fn other_order(layout: &Layout, server: &Name) -> Option<Failure> {
    let query = sql!(
        "SELECT @string_agg(word, ',' ORDER BY word) FROM @unnest(ARRAY[
             'a', 'A', 'B', 'b', '_c', 'a b', 'ab', 'a-c', 'aa', 'ch', 'cz', 'h', 'y', 'j', 'z', 't', '10', '9']) word"
    );
    layout.table.columns().iter().find(|it| it.of.collation == pgrx::pg_sys::DEFAULT_COLLATION_OID)?;
    let read = |row: &mut Row| row.text(0);
    (ask(server, &query, sql!("words @text"), read) != query.rows(read)).then(|| {
        let message = format!("server \"{server}\" sorts text in another order than this database");
        not_ready(message, "Create the shard's database with this one's locale.")
    })
}

fn lack_of_room(layout: &Layout, server: &Name) -> Option<Failure> {
    let Err(cause) = pg::attempt(|| rehearse_creation(layout, server)) else {
        return other_order(layout, server);
    };
    let hint = "Give the shard the table's types, collations and functions, and its role the right to create tables.";
    Some(cause.reworded(format!("a remote table cannot be made {}", cause.summary())).hint(hint))
}

/// What is wrong on a layout's shards, each with its kind.
pub fn problems(layout: &Layout) -> Vec<(&'static str, Failure)> {
    let (partitions, mut problems) = (layout.table.partitions(), Vec::new());
    if let Some(it) = unfinished(layout).filter(|_| !layout.run_lock().is_held()) {
        let copies =
            it.stale().map_or(String::new(), |bin| format!(" may have left copies in bin {}", shown(bin)));
        let message = format!("an unfinished move from bin {} to bin {}{copies}", shown(it.from), it.to);
        problems.push(("unfinished move", not_ready(message, "Run sbp_maintain.")));
    }
    for server in servers(layout, &layout.bins(), &partitions) {
        let look = || {
            problems.extend(drift(layout, &server, &partitions).into_iter().map(|it| ("drift", it)));
            problems.extend(
                versions::problems(layout, &server, &partitions, |_, _| ())
                    .into_iter()
                    .map(|it| ("shard", it)),
            );
            let is_to_get_bins = self::servers(layout, &layout.bins(), &[]).contains(&server);
            let lacks = is_to_get_bins.then(|| lack_of_room(layout, &server)).flatten();
            problems.extend(lax_commits(&server).into_iter().chain(lacks).map(|it| ("shard", it)));
            let there = partitions
                .iter()
                .filter(|it| it.remote.as_ref().is_some_and(|remote| remote.server == server));
            problems.extend(
                there
                    .flat_map(|partition| wrong_bins(layout, partition, &server))
                    .map(|it| ("wrong bin", it)),
            );
        };
        if let Err(cause) = pg::attempt(look) {
            let message = format!("server \"{server}\" cannot be read: {}", cause.summary());
            problems.push(("shard", not_ready(message, "Bring the shard back, or mend its tables.")));
        }
    }
    problems
}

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
        let [key, bin] = [0, 1].map(|column| row.text(column).unwrap_or("null".into()));
        let message = format!(
            "row {key} is in the partition of bin {own}, on server \"{server}\", but its bin is {bin}"
        );
        not_ready(message, "Set its bin on the shard, and put back the constraint sbp_bin.")
    })
}
