//! What EXPLAIN says of the scan node.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, CustomScan, ExplainState, List};

use super::rows::Rows;
use crate::pg::bins::plan::{ScanPlan, SearchPlan};
use crate::pg::bins::shape::Member;
use crate::pg::catalog::roles::sees_all_of;
use crate::pg::runtime::boundary::server;
use crate::pg::values::nodes::{list_of, string};

/// # Safety
/// EXPLAIN is calling the method of the node that has this plan and these rows.
pub(super) unsafe fn describe(
    node: &CustomScan,
    rows: &Rows,
    ancestors: *mut List,
    output: *mut ExplainState,
) {
    unsafe {
        let ScanPlan { table, searches, .. } = ScanPlan::stored_in(node);
        let say = |label: &CStr, items: Vec<*mut c_char>| {
            if !items.is_empty() {
                pg_sys::ExplainPropertyList(label.as_ptr(), list_of(items), output);
            }
        };
        say(c"Index", searches.iter().filter_map(|search| index_name(search)).collect());

        let with_conditions = searches.iter().filter(|search| !search.conditions.is_null());
        let alternatives =
            Vec::from_iter(with_conditions.map(|search| pg_sys::make_ands_explicit(search.conditions)));
        let condition = match alternatives[..] {
            [] => None,
            [only] => Some(only),
            _ => Some(pg_sys::make_orclause(list_of(alternatives))),
        };
        if let Some(condition) = condition {
            let plan = std::ptr::from_ref(node).cast_mut().cast();
            let context = pg_sys::set_deparse_context_plan((*output).deparse_cxt, plan, ancestors);
            let text = server!(deparse_expression(
                condition.cast::<pg_sys::Node>(),
                context,
                (*output).verbose,
                false
            ));
            pg_sys::ExplainPropertyText(c"Index Cond".as_ptr(), text, output);
        }
        let mut sources = Vec::from_iter(searches.iter().map(source_of_bins));
        sources.dedup();
        say(c"Bins From", sources.into_iter().map(|source| string(source.as_bytes())).collect());

        // The bins would tell where a row is that the caller may not see.
        if (*output).analyze && sees_all_of(table) {
            let mut members = Vec::from_iter(rows.opened().map(|member| &rows.shape.members[member]));
            members.sort_by_key(|member| member.bound.values.first());
            say(c"Bins Read", members.into_iter().map(|member| string(label(member).as_bytes())).collect());
        }
    }
}

/// # Safety
/// The index exists.
unsafe fn index_name(search: &SearchPlan) -> Option<*mut c_char> {
    let name = unsafe { CStr::from_ptr(pg_sys::quote_identifier(pg_sys::get_rel_name(search.index?))) };
    let ending: &[u8] = if search.is_backward { b" (backward)" } else { b"" };
    Some(string(&[name.to_bytes(), ending].concat()))
}

fn source_of_bins(search: &SearchPlan) -> &'static str {
    match &search.hint {
        _ if search.is_global => "directory",
        Some(hint) if hint.is_by_key => "directory",
        Some(_) => "routes",
        None => "all",
    }
}

fn label(member: &Member) -> String {
    if member.is_inbox {
        return "inbox".into();
    }
    if member.bound.is_default {
        return "default".into();
    }
    let bins = member.bound.values.iter().map(|bin| bin.map_or("null".into(), |bin| bin.to_string()));
    Vec::from_iter(bins).join(", ")
}
