//! Why a layout cannot have the shards that it names. This reads the coordinator's catalogs, and contacts no shard.

use pgrx::PgSqlErrorCode::*;

use super::remote::{has_sbps_name, is_postgres};
use crate::layout::Layout;
use crate::layout::state::bins::{Bins, Place, servers};
use crate::pg::objects::{find_server, schema_name, schema_of_extension};
use crate::pg::{self, Failure, Name, On, PLAIN, Role, Row, sql, system};
use crate::table::catalog::constraints::{CONSTRAINT_TRIGGER, EXCLUSION};
use crate::table::{INBOX, Partition, Table, not_ready, problem};

/// All the obstacles to a layout's shards. A layout without shards has none.
pub fn of_shards(layout: &Layout, bins: &Bins, partitions: &[Partition]) -> Vec<Failure> {
    let servers = servers(layout, bins, partitions);
    if servers.is_empty() {
        return Vec::new();
    }

    let mut problems = Vec::new();
    for server in &servers {
        problems.extend(of_server(server, layout.owner));
    }
    for partition in partitions {
        problems.extend(of_partition(partition, bins));
    }
    problems.extend(of_dblink(layout.owner));
    if layout.definition.weight_col.as_deref() == Some("*") {
        let message = "weighing rows by '*' would fetch every row whole from the shards";
        let hint = "Keep the size in a column, such as one GENERATED ALWAYS AS (octet_length(body)) STORED, \
            and create the layout on that.";
        problems.push(problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, hint));
    }
    for feature in local_only_features(&layout.table) {
        let message = format!("{} cannot have foreign partitions and {feature}", layout.table);
        let hint = "Drop that first, or keep the bins local.";
        problems.push(problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, hint));
    }
    problems
}

/// Why a role cannot use a foreign server as a shard.
fn of_server(name: &Name, role: Role) -> Vec<Failure> {
    let Some(server) = find_server(name).filter(|&server| is_postgres(server)) else {
        let message = format!("there is no postgres_fdw server \"{name}\"");
        let hint = "Create it with CREATE SERVER, or name another.";
        return vec![problem(ERRCODE_UNDEFINED_OBJECT, message, hint)];
    };

    let mut problems = Vec::new();
    if !role.may("USAGE", On::Server(server)) {
        let message = format!("role {role} lacks USAGE on server \"{name}\"");
        let hint = format!("GRANT USAGE ON FOREIGN SERVER {} TO {role}.", name.quoted());
        problems.push(problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, hint));
    }
    let has_mapping = |Role(user)| !system::USER_MAPPING.all(&[user, server], |_| ()).is_empty();
    if !has_mapping(role) && !has_mapping(Role::PUBLIC) {
        let message = format!("role {role} has no user mapping for server \"{name}\"");
        let hint = format!("CREATE USER MAPPING FOR {role} SERVER {}.", name.quoted());
        problems.push(problem(ERRCODE_UNDEFINED_OBJECT, message, hint));
    }
    problems
}

fn of_partition(partition: &Partition, bins: &Bins) -> Vec<Failure> {
    let mut problems = Vec::new();
    if partition.remote.as_ref().is_some_and(|remote| !has_sbps_name(remote)) {
        let message = format!("foreign partition {} was not made by sbp", partition.table);
        problems.push(not_ready(message, "Detach it, and insert its rows into the table."));
    }

    let is_shared = partition.bound.values.len() > 1;
    for id in partition.bins() {
        let is_bound_for_server = bins.get(&id).is_some_and(|bin| matches!(bin.next, Some(Place::Server(_))));
        if is_shared && is_bound_for_server {
            let message = format!("bin {id} shares a partition with others, so it cannot go to a server");
            problems.push(problem(ERRCODE_FEATURE_NOT_SUPPORTED, message, "Drain it instead."));
        }
    }
    problems
}

/// Why a role cannot call the functions of dblink that sbp needs.
fn of_dblink(role: Role) -> Vec<Failure> {
    let Some(schema) = schema_of_extension(c"dblink") else {
        let message = "remote tables are made with extension \"dblink\", which is not installed";
        let hint = "Have a superuser run CREATE EXTENSION dblink.";
        return vec![problem(ERRCODE_UNDEFINED_OBJECT, message, hint)];
    };

    let Role(role_oid) = role;
    let forbidden = sql!(
        "SELECT proname FROM pg_proc
         WHERE pronamespace = {schema}::oid
           AND proname IN ('dblink', 'dblink_exec')
           AND oidvectortypes(proargtypes) = 'text, text'
           AND NOT has_function_privilege({role}::oid, oid, 'EXECUTE')",
        schema = schema.to_u32(),
        role = role_oid.to_u32()
    );
    let explain = |row: &mut Row| {
        let function =
            format!("{}.{}(text, text)", schema_name(schema).quoted(), row.text(0).unwrap_or_default());
        let hint = format!("GRANT EXECUTE ON FUNCTION {function} TO {role}.");
        problem(ERRCODE_INSUFFICIENT_PRIVILEGE, format!("role {role} may not call {function}"), hint)
    };
    pg::with_settings(PLAIN, || forbidden.rows(explain))
}

/// What a table has that rules out foreign partitions, each worded to follow "cannot have foreign partitions and".
fn local_only_features(table: &Table) -> Vec<String> {
    let mut features = Vec::new();
    for key in table.referencing_keys() {
        let referencing = pg::relation_name(key.table);
        features.push(format!("be referenced by foreign key \"{}\" of {referencing}", key.name));
    }
    for constraint in table.constraints() {
        if matches!(constraint.kind, EXCLUSION | CONSTRAINT_TRIGGER) {
            features.push(format!("constraint \"{}\"", constraint.name));
        }
    }
    for trigger in table.triggers() {
        if trigger.has_transition_tables {
            features.push(format!("the transition tables of trigger \"{}\"", trigger.name));
        }
    }

    let mut publications = table.publications();
    if let Some(inbox) = table.partition_of(Some(INBOX)) {
        publications.extend(inbox.table.publications());
    }
    publications.dedup();
    for name in publications {
        features.push(format!("be in publication \"{name}\""));
    }
    features
}
