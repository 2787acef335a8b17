//! The files of the install script, in order. `cargo pgrx` and `make install` both read this list.

use pgrx::extension_sql_file;

extension_sql_file!("../sql/functions.sql", name = "functions", bootstrap);
