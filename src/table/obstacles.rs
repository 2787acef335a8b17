//! What keeps sbp from reading or placing all the rows of a table.

use pgrx::PgSqlErrorCode::{ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_INSUFFICIENT_PRIVILEGE};
use pgrx::pg_sys;

use super::catalog::relation::Table;
use super::problems::problem;
use crate::pg::objects::find_relation;
use crate::pg::{Failure, Name, Role, sql};

/// The obstacle of being a Citus table. Citus keeps the rows on its workers, and places them itself.
pub fn of_citus(table: &Table) -> Option<Failure> {
    // Without Citus, its catalog does not exist.
    find_relation(pg_sys::PG_CATALOG_NAMESPACE.into(), &Name::new("pg_dist_partition"))?;
    let listed = sql!(
        "SELECT FROM @pg_dist_partition WHERE logicalrelid::@oid @= {oid}::@oid",
        oid = table.oid.to_u32()
    );
    if listed.run() == 0 {
        return None;
    }
    let hint = "Choose its distribution column with sbp_partition or sbp_bin_map instead. See Citus in \
        docs/recipes.md.";
    Some(problem(ERRCODE_FEATURE_NOT_SUPPORTED, format!("{table} is a Citus table"), hint))
}

/// The obstacle of row security that applies to a role.
pub fn hidden_rows(table: &Table, role: Role) -> Option<Failure> {
    let applies = table.has_row_security && (table.forces_row_security || !role.inherits(table.owner));
    if !applies || role.bypasses_row_security() {
        return None;
    }
    let message = format!("row security hides rows of {table} from role {role}");
    let hint = "A plan must see every row. Use NO FORCE ROW LEVEL SECURITY, or give the role BYPASSRLS.";
    Some(problem(ERRCODE_INSUFFICIENT_PRIVILEGE, message, hint))
}
