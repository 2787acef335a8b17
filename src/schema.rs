//! The files of the install script, in order. `cargo pgrx` and `make install` both read this list.

use pgrx::extension_sql_file;

extension_sql_file!("../sql/functions.sql", name = "functions", bootstrap);
extension_sql_file!("../sql/schema.sql", name = "schema", requires = ["functions"]);
extension_sql_file!("../sql/layouts.sql", name = "layouts", requires = ["schema"]);
extension_sql_file!("../sql/references.sql", name = "references", requires = ["layouts"]);
extension_sql_file!("../sql/access.sql", name = "access", requires = ["references"]);
extension_sql_file!("../sql/events.sql", name = "events", requires = ["access"]);
