//! A value that is passed beside a statement, and not in its text.

use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::runtime::text;
use crate::pg::values::datum;
use crate::pg::values::fields::Owned;
use crate::pg::values::types::{Type, Value};

/// A value that is passed beside the statement, in its own type. It outlives any transaction.
#[derive(Clone)]
pub struct Parameter {
    of: Type,
    /// The value, unless it is NULL.
    value: Option<SharedValue>,
}

/// A copy of a [`Value`] that is cheap to clone. The parameter's type tells which of the fields counts.
#[derive(Clone)]
struct SharedValue {
    word: i64,
    bytes: Rc<[u8]>,
}

impl Parameter {
    pub fn new(of: Type, value: Option<Value>) -> Self {
        let value = value.map(|value| SharedValue { word: value.word(), bytes: value.bytes().into() });
        Self { of, value }
    }

    /// A value of a built-in type, from its text.
    pub fn parsed(of: Oid, text: Option<&str>) -> Self {
        let of = Type::of(of);
        let Some(text) = text else { return Self::new(of, None) };
        let text = text::to_server(text);
        let datum = Type::input(of.oid, &text);
        let mut buffer = Vec::new();
        // SAFETY: the datum was just made with this type.
        Self::new(of, Some(unsafe { of.value(datum, &mut buffer) }))
    }

    pub fn text(text: Option<&str>) -> Self {
        Self::parsed(pg_sys::TEXTOID, text)
    }

    pub fn integer(value: Option<impl Into<i64>>) -> Self {
        Self::new(Type::of(pg_sys::INT8OID), value.map(|value| Value::Word(value.into())))
    }

    /// An array of a built-in type that is passed by value.
    pub fn words(of: Oid, words: impl IntoIterator<Item = impl Into<i64>>) -> Self {
        let values = words.into_iter().map(|word| Value::Word(word.into()));
        Self::array(Type::of(of), values).expect("it has arrays")
    }

    /// An array of these values, or `None` if there are no arrays of their type.
    pub fn array<'a>(of: Type, values: impl Iterator<Item = Value<'a>>) -> Option<Self> {
        let (least_count, _) = values.size_hint();
        let mut datums = Vec::with_capacity(least_count);
        let mut buffers = Vec::new();
        for value in values {
            let mut buffer = Vec::new();
            datums.push(of.datum(value, &mut buffer));
            if !buffer.is_empty() {
                buffers.push(buffer);
            }
        }

        // SAFETY: this is a catalog lookup.
        let array_type = unsafe { pg_sys::get_array_type(of.oid) };
        if array_type == Oid::INVALID {
            return None;
        }
        let array_type = Type::of(array_type);
        // SAFETY: the datums have this type and live in `buffers`. The array is copied before it is freed.
        unsafe {
            let array = datum::array(of.oid, &mut datums);
            let parameter = Self::new(array_type, Some(array_type.value(array.into(), &mut Vec::new())));
            pg_sys::pfree(array.cast());
            Some(parameter)
        }
    }

    /// The parameter's type and its value, unless it is NULL.
    pub fn into_value(self) -> Option<(Type, Owned)> {
        Some((self.of, self.value()?.into()))
    }

    fn value(&self) -> Option<Value<'_>> {
        let SharedValue { word, bytes } = self.value.as_ref()?;
        Some(if self.of.is_word() { Value::Word(*word) } else { Value::Bytes(bytes) })
    }

    /// The parameter as the server takes it, for a statement that runs while `buffer` lives.
    pub(in crate::pg) fn bind(&self, buffer: &mut Vec<u64>) -> pg_sys::ParamExternData {
        let value = self.value();
        pg_sys::ParamExternData {
            value: value.map_or(Datum::null(), |value| self.of.datum(value, buffer)),
            isnull: value.is_none(),
            pflags: pg_sys::PARAM_FLAG_CONST as u16,
            ptype: self.of.oid,
        }
    }
}
