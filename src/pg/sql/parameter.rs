//! A value that is passed beside a statement, and not in its text.

use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::runtime::text;
use crate::pg::values::fields::Owned;
use crate::pg::values::types::{Type, Value};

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
    pub fn into_value(self) -> Option<(Type, Owned)> {
        let (word, bytes) = self.value?;
        Some((self.of, if self.of.is_word() { Value::Word(word) } else { Value::Bytes(&bytes) }.into()))
    }

    /// For a statement that runs while `buffer` lives.
    pub(in crate::pg) fn bind(&self, buffer: &mut Vec<u64>) -> pg_sys::ParamExternData {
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
