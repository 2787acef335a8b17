//! Values of any SQL type as plain integers or bytes, and the type's own functions over them.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;

use super::datum::payload;
use crate::pg::runtime::boundary::{guard, server, unless_bad_data};
use crate::pg::runtime::text;

// pgrx has no binding for it.
unsafe extern "C-unwind" {
    fn datumCopy(value: Datum, by_value: bool, length: i32) -> Datum;
}

/// A value that is not NULL: the word of a by-value type, or the bytes of any other, without header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value<'a> {
    Word(i64),
    Bytes(&'a [u8]),
}

impl<'a> Value<'a> {
    #[inline]
    pub fn word(self) -> i64 {
        if let Self::Word(word) = self { word } else { 0 }
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        if let Self::Bytes(bytes) = self { bytes } else { &[] }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Integer,
    Numeric,
    Float4,
    Float8,
    Text,
    Uuid,
    Other,
}

/// A type with its domains stripped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type {
    pub oid: Oid,
    pub collation: Oid,
    pub kind: Kind,
    len: i16,
    by_value: bool,
}

impl Type {
    pub fn new(oid: Oid, collation: Oid) -> Self {
        let (mut len, mut by_value) = (0, false);
        // SAFETY: catalog lookups, which raise an error for an unknown type.
        let oid = unsafe { pg_sys::getBaseType(oid) };
        unsafe { pg_sys::get_typlenbyval(oid, &mut len, &mut by_value) };
        let kind = match oid {
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID => Kind::Integer,
            pg_sys::NUMERICOID => Kind::Numeric,
            pg_sys::FLOAT4OID => Kind::Float4,
            pg_sys::FLOAT8OID => Kind::Float8,
            pg_sys::TEXTOID | pg_sys::VARCHAROID => Kind::Text,
            pg_sys::UUIDOID => Kind::Uuid,
            _ => Kind::Other,
        };
        let collation = if collation == Oid::INVALID { pg_sys::DEFAULT_COLLATION_OID } else { collation };
        Self { oid, collation, kind, len, by_value }
    }

    pub fn of(oid: Oid) -> Self {
        Self::new(oid, Oid::INVALID)
    }

    pub fn is_word(self) -> bool {
        self.by_value
    }

    /// Whether an integer type has this value.
    pub fn holds(self, integer: i64) -> bool {
        matches!(integer >> (8 * self.len - 1), 0 | -1)
    }

    /// The name for messages.
    pub fn name(self) -> String {
        // SAFETY: returns a new C string.
        text::from_server(&unsafe { text::take(pg_sys::format_type_be(self.oid)) })
    }

    /// The name without its schema, which is all that tells the type of an extension.
    pub fn bare_name(self) -> String {
        self.name().rsplit('.').next().unwrap_or_default().to_owned()
    }

    /// Whether it is `text` or one of its kin, such as `citext`.
    pub fn is_string(self) -> bool {
        let (mut category, mut preferred) = (0, false);
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::get_type_category_preferred(self.oid, &mut category, &mut preferred) };
        category as u8 == pg_sys::TYPCATEGORY_STRING
    }

    pub fn casts_implicitly_to(self, other: Self) -> bool {
        // SAFETY: a catalog lookup on two arrays of one element.
        unsafe {
            pg_sys::can_coerce_type(1, &self.oid, &other.oid, pg_sys::CoercionContext::COERCION_IMPLICIT)
        }
    }

    pub fn has_equality(self) -> bool {
        self.operators().eq_opr != Oid::INVALID
    }

    pub fn has_order(self) -> bool {
        self.operators().lt_opr != Oid::INVALID
    }

    pub(in crate::pg) fn operators(self) -> &'static pg_sys::TypeCacheEntry {
        // SAFETY: type cache entries are never freed.
        unsafe {
            &*pg_sys::lookup_type_cache(
                self.oid,
                (pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_LT_OPR) as i32,
            )
        }
    }

    /// The relation whose rows it is the type of, or 0.
    pub fn table(self) -> Oid {
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::get_typ_typrelid(self.oid) }
    }

    /// Its default B-tree operator class, or 0. It reads the catalog each time.
    pub fn usual_class(self) -> Oid {
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::GetDefaultOpClass(self.oid, pg_sys::BTREE_AM_OID) }
    }

    /// The type of an array's elements.
    pub fn element(self) -> Oid {
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::get_element_type(self.oid) }
    }

    pub fn is_deterministic(self) -> bool {
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::get_collation_isdeterministic(self.collation) }
    }

    /// The type's own ordering, or `None` if comparing [`Value`]s tells equal from unequal as well.
    pub fn comparator(self) -> Option<Comparator> {
        let by_image = match self.kind {
            Kind::Integer | Kind::Uuid => true,
            Kind::Text => self.is_deterministic(),
            _ => self.operators().lt_opr == Oid::INVALID,
        };
        (!by_image).then(|| self.ordering()).flatten()
    }

    /// The order of ORDER BY, or `None` if that is the order of [`Value`]s or there is none.
    pub fn ordering(self) -> Option<Comparator> {
        (!matches!(self.kind, Kind::Integer | Kind::Uuid) && self.operators().lt_opr != Oid::INVALID).then(
            || {
                let mut support = Box::<pg_sys::SortSupportData>::default();
                support.ssup_collation = self.collation;
                // SAFETY: set up as sortsupport.h asks. The context outlives the call that sorts.
                unsafe {
                    support.ssup_cxt = pg_sys::CurrentMemoryContext;
                    pg_sys::PrepareSortSupportFromOrderingOp(self.operators().lt_opr, &raw mut *support);
                }
                Comparator { of: self, state: RefCell::new((support, Vec::new(), Vec::new())) }
            },
        )
    }

    /// The type's own 64-bit hash, if it has one that a dump and restore cannot change.
    pub fn hash(self, value: Value) -> Option<i64> {
        // SAFETY: the datum is of this type, and a hash function takes it and a seed.
        unsafe {
            let entry = &*pg_sys::lookup_type_cache(self.oid, pg_sys::TYPECACHE_HASH_EXTENDED_PROC as i32);
            // Enums hash by OID, and may be inside any type that is not a plain one.
            let plain = entry.typtype as u8 == pg_sys::TYPTYPE_BASE && entry.typelem == Oid::INVALID;
            let mut buffer = Vec::new();
            let datum = self.datum(value, &mut buffer);
            (plain && entry.hash_extended_proc != Oid::INVALID).then(|| {
                pg_sys::OidFunctionCall2Coll(entry.hash_extended_proc, self.collation, datum, 0.into())
                    .value() as i64
            })
        }
    }

    /// What the type's output function prints, in the database's encoding.
    pub fn print(self, value: Value) -> Vec<u8> {
        match self.kind {
            Kind::Integer => value.word().to_string().into_bytes(),
            Kind::Text => value.bytes().to_vec(),
            // SAFETY: the datum is of this type, and lives as long as the buffer.
            _ => unsafe {
                let (mut function, mut is_varlena, mut buffer) = (Oid::INVALID, false, Vec::new());
                pg_sys::getTypeOutputInfo(self.oid, &mut function, &mut is_varlena);
                text::take(pg_sys::OidOutputFunctionCall(function, self.datum(value, &mut buffer)))
            },
        }
    }

    /// [`Self::print`], for a message.
    pub fn show(self, value: Value) -> String {
        text::from_server(&self.print(value))
    }

    /// Passes on the value that `text` spells, if it spells one.
    pub fn parse<T>(self, text: &str, use_value: impl FnOnce(Value) -> T) -> Option<T> {
        let text = text::to_server(text);
        let datum = unless_bad_data(|| Self::input(self.oid, &text))?;
        let mut buffer = Vec::new();
        // SAFETY: the datum was just made with this type.
        Some(use_value(unsafe { self.value(datum, &mut buffer) }))
    }

    /// Passes on the value that text in the database's encoding spells, or raises the type's own error.
    pub fn read(self, text: &[u8], use_value: impl FnOnce(Value)) {
        let datum = Self::input(self.oid, &std::ffi::CString::new(text).expect("text holds no NUL"));
        // SAFETY: the datum was just made with this type.
        unsafe { use_value(self.value(datum, &mut Vec::new())) }
    }

    /// Runs the input function of `oid`, which may be a domain. The datum is in the current context.
    pub(in crate::pg) fn input(oid: Oid, text: &CStr) -> Datum {
        let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: input functions take any C string, and do not change it.
        unsafe {
            pg_sys::getTypeInputInfo(oid, &mut function, &mut parameter);
            server!(OidInputFunctionCall(function, text.as_ptr().cast_mut(), parameter, -1))
        }
    }

    /// # Safety
    /// `datum` is of this type, is not NULL, and lives for `'a`.
    #[inline(always)]
    pub(in crate::pg) unsafe fn value<'a>(self, datum: Datum, buffer: &'a mut Vec<u8>) -> Value<'a> {
        let word = datum.value() as i64;
        unsafe {
            match (self.by_value, self.len) {
                (true, 8) => Value::Word(word),
                (true, 4) => Value::Word((word as i32).into()),
                (true, 2) => Value::Word((word as i16).into()),
                (true, _) => Value::Word((word as i8).into()),
                (false, -1) => Value::Bytes(payload(datum.cast_mut_ptr(), buffer)),
                (false, -2) => Value::Bytes(CStr::from_ptr(datum.cast_mut_ptr()).to_bytes_with_nul()),
                (false, len) => Value::Bytes(std::slice::from_raw_parts(datum.cast_mut_ptr(), len as usize)),
            }
        }
    }

    /// A value that came from this type, as a datum in the current context.
    pub(in crate::pg) fn lasting_datum(self, value: Value) -> Datum {
        let mut buffer = Vec::new();
        let datum = self.datum(value, &mut buffer);
        // SAFETY: the datum is of this type.
        unsafe { guard(|| datumCopy(datum, self.by_value, self.len.into())) }
    }

    /// A value that came from this type, as a datum that lives in `buffer`.
    #[inline]
    pub(in crate::pg) fn datum(self, value: Value, buffer: &mut Vec<u64>) -> Datum {
        let bytes = match value {
            Value::Word(word) if self.by_value => return word.into(),
            Value::Bytes(bytes) if !self.by_value && (self.len < 0 || bytes.len() == self.len as usize) => {
                bytes
            }
            _ => panic!("a value is not of its type"),
        };
        let header = if self.len == -1 { pg_sys::VARHDRSZ } else { 0 };
        buffer.resize((header + bytes.len()).div_ceil(8), 0);
        let start = buffer.as_mut_ptr().cast::<u8>();
        // SAFETY: the buffer is long enough, and aligned for any type.
        unsafe {
            if header > 0 {
                varlena::set_varsize_4b(start.cast(), (header + bytes.len()) as i32);
            }
            start.add(header).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
        start.into()
    }
}

/// A type's default btree ordering.
pub struct Comparator {
    of: Type,
    state: RefCell<(Box<pg_sys::SortSupportData>, Vec<u64>, Vec<u64>)>,
}

impl Comparator {
    pub fn compare(&self, a: Value, b: Value) -> Ordering {
        sbp_core::interrupt::poll();
        let (support, a_buffer, b_buffer) = &mut *self.state.borrow_mut();
        let (a, b) = (self.of.datum(a, a_buffer), self.of.datum(b, b_buffer));
        let compare = support.comparator.expect("sort support has a comparator");
        // SAFETY: both datums are of the type that the support was prepared for.
        unsafe { guard(|| compare(a, b, &raw mut **support)) }.cmp(&0)
    }
}
