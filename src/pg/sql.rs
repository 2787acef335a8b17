//! The one builder of generated SQL.
//!
//! A statement is made of templates that are written in the source, and of [`Fragment`]s, which quote
//! themselves. Text from anywhere else cannot get in but as a name, a literal or a parameter.
//!
//! Statements may run on any search path, so a template names whatever it takes from `pg_catalog` with
//! an `@`: `@count(*)`, `::@int4`, `a @= b`.

use std::ffi::CString;
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, Oid};

use super::{Type, Value, text};

/// Fills a template: `sql!("SELECT {id} FROM {table}", id, table = source.table)`.
macro_rules! sql {
    ($template:literal $(, $name:ident $(= $value:expr)?)* $(,)?) => {
        $crate::pg::Sql::fill($template, &[$((stringify!($name), &$crate::pg::sql!(@value $name $($value)?))),*])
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
    pub(super) fn render(&self) -> (CString, Vec<&Parameter>) {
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

/// An identifier.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    /// For messages and for matching.
    pub text: String,
    /// In the database's encoding.
    pub(super) bytes: Vec<u8>,
}

impl Name {
    pub fn new(text: &str) -> Self {
        Self { text: text.to_owned(), bytes: text::to_server(text).into_bytes() }
    }

    /// With an ending in ASCII, and shortened before that to the longest that a name can be, here and in UTF-8.
    pub fn ending_in(&self, ending: &str) -> Self {
        let room = pg_sys::NAMEDATALEN as usize - 1 - ending.len();
        let mut ends: Vec<_> = text::character_starts(&self.bytes).chain([self.bytes.len()]).collect();
        ends.retain(|&end| end <= room && text::from_server(&self.bytes[..end]).len() <= room);
        Self::from_server(&[&self.bytes[..ends.pop().unwrap_or(0)], ending.as_bytes()].concat())
    }

    /// In the database's encoding.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// For SQL in a message: in quotes only if it needs them.
    pub fn quoted(&self) -> String {
        // SAFETY: returns its argument, or a new C string.
        text::from_server(
            unsafe { std::ffi::CStr::from_ptr(pg_sys::quote_identifier(super::nodes::string(&self.bytes))) }
                .to_bytes(),
        )
    }

    pub(super) fn from_server(bytes: &[u8]) -> Self {
        Self { text: text::from_server(bytes), bytes: bytes.to_vec() }
    }
}

impl Fragment for Name {
    fn write(&self, to: &mut Sql) {
        to.push("\"");
        to.push(self.bytes.split(|&byte| byte == b'"').collect::<Vec<_>>().join(&b"\"\""[..]));
        to.push("\"");
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.text)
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

/// A value that is passed beside the statement, in its own type. It outlives any transaction.
#[derive(Clone)]
pub struct Parameter {
    of: Type,
    value: Option<(i64, Rc<[u8]>)>,
}

impl Parameter {
    pub fn new(of: Type, value: Option<Value>) -> Self {
        Self { of, value: value.map(|value| (value.word(), value.bytes().into())) }
    }

    /// A value of a built-in type, from its text.
    pub fn parsed(of: Oid, text: Option<&str>) -> Self {
        let of = Type::of(of);
        // SAFETY: the datum was just made with this type.
        let value = |text| unsafe {
            Self::new(of, Some(of.value(Type::input(of.oid, &text::to_server(text)), &mut Vec::new())))
        };
        text.map_or_else(|| Self::new(of, None), value)
    }

    pub fn text(text: Option<&str>) -> Self {
        Self::parsed(pg_sys::TEXTOID, text)
    }

    pub fn integer(value: Option<impl Into<i64>>) -> Self {
        Self::new(Type::of(pg_sys::INT8OID), value.map(|value| Value::Word(value.into())))
    }

    /// An array of a built-in type that is passed by value.
    pub fn words(of: Oid, words: impl IntoIterator<Item = impl Into<i64>>) -> Self {
        Self::array(Type::of(of), words.into_iter().map(|word| Value::Word(word.into())))
            .expect("it has arrays")
    }

    /// `None` if there are no arrays of this type.
    pub fn array<'a>(of: Type, values: impl Iterator<Item = Value<'a>>) -> Option<Self> {
        let mut buffers: Vec<Vec<u64>> = Vec::new();
        let datum = |value| {
            let mut buffer = Vec::new();
            let datum = of.datum(value, &mut buffer);
            buffers.extend((!buffer.is_empty()).then_some(buffer));
            datum
        };
        let mut datums: Vec<Datum> = values.map(datum).collect();
        // SAFETY: the datums have this type and live in `buffers`. The array is copied before it is freed.
        unsafe {
            let array_type =
                Type::of(Some(pg_sys::get_array_type(of.oid)).filter(|&oid| oid != Oid::INVALID)?);
            let (mut length, mut by_value, mut alignment) = (0, false, 0);
            pg_sys::get_typlenbyvalalign(of.oid, &mut length, &mut by_value, &mut alignment);
            let count = datums.len() as i32;
            let array = pg_sys::construct_array(
                datums.as_mut_ptr(),
                count,
                of.oid,
                length.into(),
                by_value,
                alignment,
            );
            let parameter = Self::new(array_type, Some(array_type.value(array.into(), &mut Vec::new())));
            pg_sys::pfree(array.cast());
            Some(parameter)
        }
    }

    /// With its type, unless it is NULL.
    pub fn into_value(self) -> Option<(Type, super::Owned)> {
        let (word, bytes) = self.value?;
        Some((self.of, if self.of.is_word() { Value::Word(word) } else { Value::Bytes(&bytes) }.into()))
    }

    /// For a statement that runs while `buffer` lives.
    pub(super) fn bind(&self, buffer: &mut Vec<u64>) -> pg_sys::ParamExternData {
        let value = self.value.as_ref();
        let value = value
            .map(|(word, bytes)| if self.of.is_word() { Value::Word(*word) } else { Value::Bytes(bytes) });
        pg_sys::ParamExternData {
            value: value.map_or(Datum::null(), |value| self.of.datum(value, buffer)),
            isnull: value.is_none(),
            pflags: pg_sys::PARAM_FLAG_CONST as u16,
            ptype: self.of.oid,
        }
    }
}

impl Fragment for Parameter {
    fn write(&self, to: &mut Sql) {
        to.parameters.push((to.text.len(), self.clone()));
    }
}
