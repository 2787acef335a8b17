//! The files of the install script, in order. `cargo pgrx` and `make install` both read this list.

use pgrx::extension_sql_file;

extension_sql_file!("../sql/functions.sql", name = "functions", bootstrap);
extension_sql_file!("../sql/layouts/catalog.sql", name = "catalog", requires = ["functions"]);
extension_sql_file!("../sql/layouts/native.sql", name = "native", requires = ["catalog"]);
extension_sql_file!("../sql/layouts/sql_text.sql", name = "sql_text", requires = ["native"]);
extension_sql_file!("../sql/layouts/problem.sql", name = "problem", requires = ["sql_text"]);
extension_sql_file!("../sql/layouts/partitions.sql", name = "partitions", requires = ["problem"]);
extension_sql_file!("../sql/layouts/routes.sql", name = "routes", requires = ["partitions"]);
extension_sql_file!("../sql/layouts/lookups.sql", name = "lookups", requires = ["routes"]);
extension_sql_file!("../sql/layouts/checks.sql", name = "checks", requires = ["lookups"]);
extension_sql_file!("../sql/layouts/define.sql", name = "define", requires = ["checks"]);
extension_sql_file!("../sql/layouts/tasks.sql", name = "tasks", requires = ["define"]);
extension_sql_file!("../sql/layouts/maintain.sql", name = "maintain", requires = ["tasks"]);
extension_sql_file!("../sql/layouts/status.sql", name = "status", requires = ["maintain"]);
extension_sql_file!("../sql/layouts/convert.sql", name = "convert", requires = ["status"]);
extension_sql_file!("../sql/shards/catalog.sql", name = "shard_catalog", requires = ["convert"]);
extension_sql_file!("../sql/shards/remote_tables.sql", name = "remote_tables", requires = ["shard_catalog"]);
extension_sql_file!(
    "../sql/shards/foreign_partitions.sql",
    name = "foreign_partitions",
    requires = ["remote_tables"]
);
extension_sql_file!("../sql/shards/transfers.sql", name = "transfers", requires = ["foreign_partitions"]);
extension_sql_file!("../sql/shards/checks.sql", name = "shard_checks", requires = ["transfers"]);
