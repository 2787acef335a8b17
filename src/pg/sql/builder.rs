//! The one builder of generated SQL.
//!
//! A statement is made of templates that are written in the source, and of [`Fragment`]s, which quote
//! themselves. Text from anywhere else cannot get in but as a name, a literal or a parameter.
//!
//! Statements may run on any search path, so a template names whatever it takes from `pg_catalog` with
//! an `@`: `@count(*)`, `::@int4`, `a @= b`.

use std::ffi::CString;

use pgrx::pg_sys;

use super::parameter::Parameter;
use crate::pg::runtime::text;
use crate::pg::values::name::Name;
use crate::pg::values::types::Type;

/// Fills a template: `sql!("SELECT {id} FROM {table}", id, table = source.table)`.
macro_rules! sql {
    ($template:literal $(, $name:ident $(= $value:expr)?)* $(,)?) => {
        $crate::pg::sql::builder::Sql::fill($template, &[$((stringify!($name), &$crate::pg::sql::builder::sql!(@value $name $($value)?))),*])
    };
    (@value $name:ident) => { $name };
    (@value $name:ident $value:expr) => { $value };
}
pub(crate) use sql;

/// In the database's encoding.
#[derive(Clone, Default)]
pub struct Sql {
    text: Vec<u8>,
    /// Each with its position in `text`.
    parameters: Vec<(usize, Parameter)>,
}

/// Something that can stand in a template.
pub trait Fragment {
    fn write(&self, to: &mut Sql);
}

impl Sql {
    /// For [`sql!`].
    pub fn fill(template: &'static str, fragments: &[(&str, &dyn Fragment)]) -> Self {
        let (mut sql, mut rest) = (Self::default(), template);
        while let Some(at) = rest.find(['{', '@']) {
            sql.push(&rest[..at]);
            let (mark, after) = rest[at..].split_at(1);
            let operator = after.len() - after.trim_start_matches(|c| "=<>+-*/|~".contains(c)).len();
            rest = if mark == "{" {
                let (name, after) = after.split_once('}').expect("a template closes its braces");
                fragments
                    .iter()
                    .find(|it| it.0 == name)
                    .expect("a template's names are given")
                    .1
                    .write(&mut sql);
                after
            } else if operator > 0 {
                sql.push(format!("OPERATOR(pg_catalog.{})", &after[..operator]));
                &after[operator..]
            } else {
                sql.push("pg_catalog.");
                after
            };
        }
        sql.push(rest);
        sql
    }

    pub fn join<F: Fragment>(items: impl IntoIterator<Item = F>, separator: &'static str) -> Self {
        let mut sql = Self::default();
        for (at, item) in items.into_iter().enumerate() {
            sql.push(if at > 0 { separator } else { "" });
            item.write(&mut sql);
        }
        sql
    }

    /// Text that the server has printed as SQL.
    pub fn quoted(text: Vec<u8>) -> Self {
        Self { text, parameters: Vec::new() }
    }

    fn push(&mut self, text: impl AsRef<[u8]>) {
        self.text.extend_from_slice(text.as_ref());
    }

    /// The text with `$1`, `$2` and so on, and what those stand for.
    pub(in crate::pg) fn render(&self) -> (CString, Vec<&Parameter>) {
        let (mut text, mut done) = (Vec::new(), 0);
        for (number, (at, _)) in (1..).zip(&self.parameters) {
            text.extend_from_slice(&self.text[done..*at]);
            text.extend_from_slice(format!("${number}").as_bytes());
            done = *at;
        }
        text.extend_from_slice(&self.text[done..]);
        (CString::new(text).expect("names hold no NUL"), self.parameters.iter().map(|it| &it.1).collect())
    }
}

impl Fragment for Sql {
    fn write(&self, to: &mut Sql) {
        let start = to.text.len();
        to.parameters.extend(self.parameters.iter().map(|(at, parameter)| (start + at, parameter.clone())));
        to.push(&self.text);
    }
}

impl<F: Fragment + ?Sized> Fragment for &F {
    fn write(&self, to: &mut Sql) {
        (**self).write(to);
    }
}

/// `None` leaves nothing.
impl<F: Fragment> Fragment for Option<F> {
    fn write(&self, to: &mut Sql) {
        self.iter().for_each(|fragment| fragment.write(to));
    }
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl Fragment for $number {
            fn write(&self, to: &mut Sql) {
                to.push(self.to_string());
            }
        }
    )*};
}
numbers!(bool, i16, i32, i64, u32, u64, usize);

impl Fragment for Name {
    fn write(&self, to: &mut Sql) {
        to.push("\"");
        to.push(self.bytes.split(|&byte| byte == b'"').collect::<Vec<_>>().join(&b"\"\""[..]));
        to.push("\"");
    }
}

/// A string constant, for a statement that takes no parameter.
pub struct Literal(Vec<u8>);

impl Literal {
    pub fn new(text: &str) -> Self {
        Self(text::to_server(text).into_bytes())
    }

    /// A name as it is, unquoted.
    pub fn name(name: &Name) -> Self {
        Self(name.bytes.clone())
    }

    /// A statement that has no parameters.
    pub fn statement(sql: &Sql) -> Self {
        assert!(sql.parameters.is_empty());
        Self(sql.text.clone())
    }
}

/// An escape string, which means the same whatever `standard_conforming_strings` is.
impl Fragment for Literal {
    fn write(&self, to: &mut Sql) {
        to.push("E'");
        for &byte in &self.0 {
            to.push(&[byte; 2][..1 + usize::from(matches!(byte, b'\'' | b'\\'))]);
        }
        to.push("'");
    }
}

impl Fragment for Parameter {
    fn write(&self, to: &mut Sql) {
        to.parameters.push((to.text.len(), self.clone()));
    }
}

/// The name for a cast, which means this type, of any length, on any search path.
impl Fragment for Type {
    fn write(&self, to: &mut Sql) {
        let flags = pg_sys::FORMAT_TYPE_FORCE_QUALIFY | pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN;
        // SAFETY: returns a new C string.
        Sql::quoted(unsafe { text::take(pg_sys::format_type_extended(self.oid, -1, flags as u16)) })
            .write(to);
    }
}
