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
        $crate::pg::sql::builder::Sql::fill(
            $template,
            &[$((stringify!($name), &$crate::pg::sql::builder::sql!(@value $name $($value)?))),*],
        )
    };
    (@value $name:ident) => { $name };
    (@value $name:ident $value:expr) => { $value };
}
pub(crate) use sql;

/// The characters of the operators that a template may put after an `@`.
const OPERATOR_CHARACTERS: &str = "=<>+-*/|~";

/// A statement, or a part of one, with its parameters.
#[derive(Clone, Default)]
pub struct Sql {
    /// The text in the database's encoding, with nothing yet where the parameters stand.
    text: Vec<u8>,
    parameters: Vec<PlacedParameter>,
}

#[derive(Clone)]
struct PlacedParameter {
    /// The offset in the statement's text at which the parameter stands.
    offset: usize,
    parameter: Parameter,
}

/// Something that can stand in a template.
pub trait Fragment {
    fn write(&self, to: &mut Sql);
}

impl Sql {
    /// Fills a template with fragments, each given with its name. Call it through [`sql!`].
    pub fn fill(template: &'static str, fragments: &[(&str, &dyn Fragment)]) -> Self {
        let mut sql = Self::default();
        let mut rest = template;
        while let Some(at) = rest.find(['{', '@']) {
            sql.push(&rest[..at]);
            let (mark, after) = rest[at..].split_at(1);
            rest = if mark == "{" { sql.push_fragment(after, fragments) } else { sql.push_qualifier(after) };
        }
        sql.push(rest);
        sql
    }

    /// Writes the fragment that is named after a `{`, and returns the template from after the `}`.
    fn push_fragment<'t>(&mut self, template: &'t str, fragments: &[(&str, &dyn Fragment)]) -> &'t str {
        let (wanted, rest) = template.split_once('}').expect("a template closes its braces");
        let (_, fragment) =
            fragments.iter().find(|(name, _)| *name == wanted).expect("a template's names are given");
        fragment.write(self);
        rest
    }

    /// Puts the operator or the name that follows an `@` in `pg_catalog`, and returns what is left of the template.
    fn push_qualifier<'t>(&mut self, template: &'t str) -> &'t str {
        let rest = template.trim_start_matches(|character| OPERATOR_CHARACTERS.contains(character));
        let operator = &template[..template.len() - rest.len()];
        if operator.is_empty() {
            self.push("pg_catalog.");
        } else {
            self.push(format!("OPERATOR(pg_catalog.{operator})"));
        }
        rest
    }

    pub fn join<F: Fragment>(items: impl IntoIterator<Item = F>, separator: &'static str) -> Self {
        let mut sql = Self::default();
        for (at, item) in items.into_iter().enumerate() {
            if at > 0 {
                sql.push(separator);
            }
            item.write(&mut sql);
        }
        sql
    }

    /// Wraps text that the server has printed as SQL.
    pub fn quoted(text: Vec<u8>) -> Self {
        Self { text, parameters: Vec::new() }
    }

    fn push(&mut self, text: impl AsRef<[u8]>) {
        self.text.extend_from_slice(text.as_ref());
    }

    /// Appends text, with each of the `special` bytes in it written twice.
    fn push_doubling(&mut self, text: &[u8], special: &[u8]) {
        for &byte in text {
            if special.contains(&byte) {
                self.text.push(byte);
            }
            self.text.push(byte);
        }
    }

    /// The text with `$1`, `$2` and so on, and what those stand for.
    pub(in crate::pg) fn render(&self) -> (CString, Vec<&Parameter>) {
        let mut text = Vec::new();
        let mut copied = 0;
        for (number, placed) in (1..).zip(&self.parameters) {
            text.extend_from_slice(&self.text[copied..placed.offset]);
            text.extend_from_slice(format!("${number}").as_bytes());
            copied = placed.offset;
        }
        text.extend_from_slice(&self.text[copied..]);

        let text = CString::new(text).expect("names hold no NUL");
        let parameters = self.parameters.iter().map(|placed| &placed.parameter).collect();
        (text, parameters)
    }
}

impl Fragment for Sql {
    fn write(&self, to: &mut Sql) {
        let start = to.text.len();
        to.parameters.extend(self.parameters.iter().map(|placed| PlacedParameter {
            offset: start + placed.offset,
            parameter: placed.parameter.clone(),
        }));
        to.push(&self.text);
    }
}

impl<F: Fragment + ?Sized> Fragment for &F {
    fn write(&self, to: &mut Sql) {
        (**self).write(to);
    }
}

/// An optional fragment writes nothing if it is `None`.
impl<F: Fragment> Fragment for Option<F> {
    fn write(&self, to: &mut Sql) {
        if let Some(fragment) = self {
            fragment.write(to);
        }
    }
}

/// Implements [`Fragment`] for types that Rust prints as SQL reads them.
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

/// A name is always written in double quotes.
impl Fragment for Name {
    fn write(&self, to: &mut Sql) {
        to.push("\"");
        to.push_doubling(&self.bytes, b"\"");
        to.push("\"");
    }
}

/// A string constant, for a statement that takes no parameter.
pub struct Literal(Vec<u8>);

impl Literal {
    pub fn new(text: &str) -> Self {
        Self(text::to_server(text).into_bytes())
    }

    /// A constant that holds a name as it is, without double quotes.
    pub fn name(name: &Name) -> Self {
        Self(name.bytes.clone())
    }

    /// A constant that holds the text of a statement, which must have no parameters.
    pub fn statement(sql: &Sql) -> Self {
        assert!(sql.parameters.is_empty());
        Self(sql.text.clone())
    }
}

/// A literal is written as an escape string, which means the same whatever `standard_conforming_strings` is.
impl Fragment for Literal {
    fn write(&self, to: &mut Sql) {
        to.push("E'");
        to.push_doubling(&self.0, b"'\\");
        to.push("'");
    }
}

impl Fragment for Parameter {
    fn write(&self, to: &mut Sql) {
        to.parameters.push(PlacedParameter { offset: to.text.len(), parameter: self.clone() });
    }
}

/// A type is written as the name for a cast, which means this type, of any length, on any search path.
impl Fragment for Type {
    fn write(&self, to: &mut Sql) {
        let flags = pg_sys::FORMAT_TYPE_FORCE_QUALIFY | pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN;
        // SAFETY: the call returns a new C string.
        let name = unsafe { text::take(pg_sys::format_type_extended(self.oid, -1, flags as u16)) };
        to.push(name);
    }
}
