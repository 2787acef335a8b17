//! Errors and notices, in the database's encoding.

use pgrx::{PgSqlErrorCode, pg_sys};

use super::boundary::{ThrowErrorData, guard};
use super::text;

#[must_use]
pub struct Failure {
    code: PgSqlErrorCode,
    message: String,
    detail: Option<String>,
    hint: Option<String>,
}

impl Failure {
    pub fn new(code: PgSqlErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), detail: None, hint: None }
    }

    /// A bad argument or option.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE, message)
    }

    /// Something to report at a level below ERROR.
    pub fn remark(message: impl Into<String>) -> Self {
        Self::new(PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION, message)
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// Ends the statement with this error, unwinding on the way.
    pub fn raise(self) -> ! {
        self.report(pg_sys::PGERROR);
        unreachable!("an ERROR does not return")
    }

    pub fn notice(self) {
        self.report(pg_sys::NOTICE);
    }

    pub fn debug(self) {
        self.report(pg_sys::DEBUG1);
    }

    #[cold]
    fn report(self, level: u32) {
        let texts =
            [Some(self.message), self.detail, self.hint].map(|text| text.map(|text| text::to_server(&text)));
        let [message, detail, hint] = texts
            .each_ref()
            .map(|text| text.as_ref().map_or(std::ptr::null_mut(), |text| text.as_ptr().cast_mut()));
        let mut error = pg_sys::ErrorData {
            elevel: level as i32,
            sqlerrcode: self.code as i32,
            filename: c"sbp".as_ptr(),
            message,
            detail,
            hint,
            ..Default::default()
        };
        // SAFETY: the server copies the texts, which outlive the call.
        unsafe { guard(|| ThrowErrorData(&raw mut error)) }
    }
}
