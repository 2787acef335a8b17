//! Finds what a command does to triggers and policies.

use pgrx::pg_sys::{self, AlterTableType, NodeTag, Oid};

use super::command::Command;
use crate::pg::values::name::{Name, name_at};
use crate::pg::values::nodes::{items, relation_named};

/// A trigger or a policy that a command is to create.
pub struct Created {
    pub table: Oid,
    pub name: Name,
}

impl Command {
    /// `Some(true)` if the command turns all triggers on, and `Some(false)` if it turns all off, those of foreign
    /// keys included. `None` if it does neither.
    pub fn enables_all_triggers(&self) -> Option<bool> {
        if self.has_subcommand(AlterTableType::AT_EnableTrigAll) {
            Some(true)
        } else if self.has_subcommand(AlterTableType::AT_DisableTrigAll) {
            Some(false)
        } else {
            None
        }
    }

    /// Whether the command turns any trigger on or off.
    pub fn switches_triggers(&self) -> bool {
        use AlterTableType::*;
        let switches = [
            AT_EnableTrig,
            AT_EnableAlwaysTrig,
            AT_EnableReplicaTrig,
            AT_DisableTrig,
            AT_EnableTrigAll,
            AT_DisableTrigAll,
            AT_EnableTrigUser,
            AT_DisableTrigUser,
        ];
        switches.into_iter().any(|kind| self.has_subcommand(kind))
    }

    /// The triggers that the command makes ENABLE ALWAYS.
    pub fn always_enabled_triggers(&self) -> Vec<Name> {
        let subcommands = self.subcommands(AlterTableType::AT_EnableAlwaysTrig);
        // SAFETY: the trigger's name is a C string.
        subcommands.filter_map(|subcommand| unsafe { name_at(subcommand.name) }).collect()
    }

    /// The trigger that the command creates, if it names its function as one of the schema `sbp_internal`.
    pub fn created_trigger_of_sbp(&self) -> Option<Created> {
        let create = self.node::<pg_sys::CreateTrigStmt>(NodeTag::T_CreateTrigStmt)?;
        // SAFETY: a function is named by a list of strings, a table by a RangeVar, and a trigger by a C string.
        unsafe {
            let schema = name_at((*items::<pg_sys::String>(create.funcname).next()?).sval)?;
            let created =
                Created { table: relation_named(create.relation)?, name: name_at(create.trigname)? };
            (schema.text == "sbp_internal").then_some(created)
        }
    }

    /// Makes a CREATE TRIGGER a CREATE OR REPLACE TRIGGER, unless it is of a constraint trigger, which cannot be one.
    pub fn let_replace_trigger(&mut self) {
        if let Some(create) = self.node::<pg_sys::CreateTrigStmt>(NodeTag::T_CreateTrigStmt) {
            create.replace |= !create.isconstraint;
        }
    }

    pub fn created_policy(&self) -> Option<Created> {
        let create = self.node::<pg_sys::CreatePolicyStmt>(NodeTag::T_CreatePolicyStmt)?;
        // SAFETY: a table is named by a RangeVar, and a policy by a C string.
        unsafe { Some(Created { table: relation_named(create.table)?, name: name_at(create.policy_name)? }) }
    }

    /// Whether the command drops or renames anything.
    pub fn takes_name_away(&self) -> bool {
        self.node::<pg_sys::DropStmt>(NodeTag::T_DropStmt).is_some()
            || self.node::<pg_sys::RenameStmt>(NodeTag::T_RenameStmt).is_some()
    }
}
