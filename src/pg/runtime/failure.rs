//! Errors and notices, in the database's encoding.

use pgrx::{PgSqlErrorCode, pg_sys};

use super::boundary::{Caught, ThrowErrorData, guard};
use super::text;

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
        let [message, detail, hint] =
            [message, detail, hint].map(|text| text.map(|text| text::from_server(&text)));
        Self { code, message: message.unwrap_or_default(), detail, hint }
    }
}

impl Failure {
    pub fn new(code: PgSqlErrorCode, message: impl Into<String>) -> Self {
        Self { code: code as i32, message: message.into(), detail: None, hint: None }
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

    pub fn is(&self, code: PgSqlErrorCode) -> bool {
        self.code == code as i32
    }

    /// Whether the first two characters of its SQLSTATE are those of this one.
    pub fn is_of_class(&self, code: PgSqlErrorCode) -> bool {
        (self.code ^ code as i32) & ((1 << 12) - 1) == 0
    }

    /// The same SQLSTATE and HINT with other words, and no DETAIL.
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
        let texts =
            [Some(self.message), self.detail, self.hint].map(|text| text.map(|text| text::to_server(&text)));
        let [message, detail, hint] = texts
            .each_ref()
            .map(|text| text.as_ref().map_or(std::ptr::null_mut(), |text| text.as_ptr().cast_mut()));
        let mut error = pg_sys::ErrorData {
            elevel: level as i32,
            sqlerrcode: self.code,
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
