//! What a maintenance run needs of its session: another role's identity, and locks that outlast commits.

use pgrx::PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
use pgrx::pg_sys::{self, Oid};

use super::{Failure, Row, Type, scan, sql};

/// Tells the run lock from other locks on the table. `sbp_internal.is_running` looks for it.
const RUN_LOCK: u16 = 7362;

/// The owner of a relation, whom the caller must be able to act as.
fn owner(relation: Oid) -> Oid {
    let mut owner = Oid::INVALID;
    let query = sql!("SELECT relowner FROM @pg_class WHERE oid @= {oid}::@oid", oid = relation.to_u32());
    scan(&query, &[Type::of(pg_sys::OIDOID)], |row: &mut Row| {
        owner = row.get(0).map_or(Oid::INVALID, |id| Oid::from(id.word() as u32));
    });
    // SAFETY: catalog lookups.
    let allowed = owner != Oid::INVALID && unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), owner) };
    #[cfg(not(feature = "pg15"))]
    let allowed = allowed && unsafe { pg_sys::member_can_set_role(pg_sys::GetUserId(), owner) };
    if !allowed {
        Failure::new(ERRCODE_INSUFFICIENT_PRIVILEGE, "must be able to act as the owner of the table")
            .hint("Connect as its owner.")
            .raise()
    }
    owner
}

/// Runs `work` as the owner of a relation. If that is another role, its code can neither change role
/// nor leave anything behind for the caller to run: no setting, temporary object or deferred trigger.
pub fn as_owner(relation: Oid, work: impl FnOnce()) {
    let (owner, mut caller, mut context) = (owner(relation), Oid::INVALID, 0);
    // SAFETY: as in the server's vacuum_rel. After an error the abort restores both.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut caller, &mut context);
        if caller == owner {
            return work();
        }
        let restricted =
            (pg_sys::SECURITY_RESTRICTED_OPERATION | pg_sys::SECURITY_LOCAL_USERID_CHANGE) as i32;
        pg_sys::SetUserIdAndSecContext(owner, context | restricted);
        let settings = pg_sys::NewGUCNestLevel();
        work();
        pg_sys::AtEOXact_GUC(false, settings);
        pg_sys::SetUserIdAndSecContext(caller, context);
    }
}

/// Takes or releases the lock that one run holds on its table's layout. Unlike an advisory lock, it
/// goes with an error or a cancel, and only the table's owner can take it.
pub fn hold_run_lock(relation: Oid, hold: bool) -> bool {
    owner(relation);
    // SAFETY: the tag is as SET_LOCKTAG_OBJECT makes it.
    unsafe {
        let tag = pg_sys::LOCKTAG {
            locktag_field1: pg_sys::MyDatabaseId.to_u32(),
            locktag_field2: pg_sys::RelationRelationId.to_u32(),
            locktag_field3: relation.to_u32(),
            locktag_field4: RUN_LOCK,
            locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        };
        let mode = pg_sys::ExclusiveLock as i32;
        match hold {
            true => {
                pg_sys::LockAcquire(&tag, mode, true, true)
                    != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
            }
            false => pg_sys::LockRelease(&tag, mode, true),
        }
    }
}

/// Takes or releases an ACCESS EXCLUSIVE lock that, like the run lock, outlasts commits.
pub fn hold_table_lock(relation: Oid, hold: bool) {
    owner(relation);
    // SAFETY: releasing a lock that is not held only warns.
    unsafe {
        let mut id = pg_sys::LockRelId { relId: relation, dbId: pg_sys::MyDatabaseId };
        let change = if hold { pg_sys::LockRelationIdForSession } else { pg_sys::UnlockRelationIdForSession };
        change(&mut id, pg_sys::AccessExclusiveLock as i32);
    }
}
