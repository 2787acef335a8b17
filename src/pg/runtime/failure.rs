//! Errors and notices, in the database's encoding.

use std::ffi::{CString, c_char};

use pgrx::{PgSqlErrorCode, pg_sys};

use super::boundary::{Caught, SQLSTATE_CLASS, ThrowErrorData, guard};
use super::text;

/// An error or a lesser message, which is yet to be reported or has been caught.
#[must_use]
#[derive(Clone, PartialEq, Eq)]
pub struct Failure {
    code: i32,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
}

impl From<Caught> for Failure {
    fn from(Caught { code, message, detail, hint }: Caught) -> Self {
        Self {
            code,
            message: message.as_deref().map(text::from_server).unwrap_or_default(),
            detail: detail.as_deref().map(text::from_server),
            hint: hint.as_deref().map(text::from_server),
        }
    }
}

impl Failure {
    pub fn new(code: PgSqlErrorCode, message: impl Into<String>) -> Self {
        Self { code: code as i32, message: message.into(), detail: None, hint: None }
    }

    /// The error for a bad argument or option.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE, message)
    }

    /// A message to report at a level below ERROR.
    pub fn remark(message: impl Into<String>) -> Self {
        Self::new(PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION, message)
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn is(&self, code: PgSqlErrorCode) -> bool {
        self.code == code as i32
    }

    /// Whether this failure's SQLSTATE starts with the same two characters as `code`.
    pub fn is_of_class(&self, code: PgSqlErrorCode) -> bool {
        self.code & SQLSTATE_CLASS == code as i32 & SQLSTATE_CLASS
    }

    /// A failure with the same SQLSTATE and HINT, another message, and no DETAIL.
    pub fn reworded(&self, message: String) -> Self {
        Self { message, detail: None, ..self.clone() }
    }

    /// The message and the DETAIL on one line.
    pub fn summary(&self) -> String {
        match self.detail.as_deref().map(|detail| detail.trim_end_matches(['.', '\n'])) {
            Some(detail) if !detail.is_empty() => format!("{}: {detail}", self.message),
            _ => self.message.clone(),
        }
    }

    /// Ends the statement with this error, unwinding on the way.
    pub fn raise(self) -> ! {
        self.report(pg_sys::PGERROR);
        unreachable!("an ERROR does not return")
    }

    pub fn warning(self) {
        Self { code: PgSqlErrorCode::ERRCODE_WARNING as i32, ..self }.report(pg_sys::WARNING);
    }

    pub fn notice(self) {
        self.report(pg_sys::NOTICE);
    }

    pub fn debug(self) {
        self.report(pg_sys::DEBUG1);
    }

    #[cold]
    fn report(self, level: u32) {
        let message = text::to_server(&self.message);
        let detail = self.detail.as_deref().map(text::to_server);
        let hint = self.hint.as_deref().map(text::to_server);
        let mut error = pg_sys::ErrorData {
            elevel: level as i32,
            sqlerrcode: self.code,
            filename: c"sbp".as_ptr(),
            message: message.as_ptr().cast_mut(),
            detail: pointer_or_null(detail.as_ref()),
            hint: pointer_or_null(hint.as_ref()),
            ..Default::default()
        };
        // SAFETY: the server copies the texts, which outlive the call.
        unsafe { guard(|| ThrowErrorData(&raw mut error)) }
    }
}

fn pointer_or_null(text: Option<&CString>) -> *mut c_char {
    text.map_or(std::ptr::null_mut(), |text| text.as_ptr().cast_mut())
}
