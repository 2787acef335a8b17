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

/// The `typlen` of a type whose values start with their length.
const VARLENA: i16 = -1;
/// The `typlen` of a type whose values end with a NUL.
const C_STRING: i16 = -2;

/// A value that is not NULL: the word of a by-value type, or the bytes of any other, without header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value<'a> {
    Word(i64),
    Bytes(&'a [u8]),
}

impl<'a> Value<'a> {
    /// The word of a by-value type, or 0 for any other value.
    #[inline]
    pub fn word(self) -> i64 {
        if let Self::Word(word) = self { word } else { 0 }
    }

    /// The bytes of a by-reference type, or none for a word.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        if let Self::Bytes(bytes) = self { bytes } else { &[] }
    }
}

/// The families of types that sbp has code of its own for.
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
    /// As `typlen`: a size in bytes, [`VARLENA`] or [`C_STRING`].
    len: i16,
    by_value: bool,
}

impl Type {
    /// Looks up a type, or the base type of a domain. A collation of 0 stands for the default one.
    pub fn new(oid: Oid, collation: Oid) -> Self {
        // These are asked for with each row, and need no lookup.
        let (oid, len, by_value) = match oid {
            pg_sys::INT4OID => (oid, 4, true),
            pg_sys::INT8OID => (oid, 8, pg_sys::FLOAT8PASSBYVAL != 0),
            pg_sys::TEXTOID => (oid, VARLENA, false),
            _ => base_type(oid),
        };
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

    /// Looks up a type, with the default collation.
    pub fn of(oid: Oid) -> Self {
        Self::new(oid, Oid::INVALID)
    }

    /// Whether the type is passed by value, so that its values are [`Value::Word`]s.
    pub fn is_word(self) -> bool {
        self.by_value
    }

    /// Whether `integer` is in the range of this integer type.
    pub fn holds(self, integer: i64) -> bool {
        matches!(integer >> (8 * self.len - 1), 0 | -1)
    }

    /// The type's name, for messages.
    pub fn name(self) -> String {
        // SAFETY: the call returns a new C string.
        text::from_server(&unsafe { text::take(pg_sys::format_type_be(self.oid)) })
    }

    /// The type's name without its schema, which is the only way to recognise the type of an extension.
    pub fn bare_name(self) -> String {
        self.name().rsplit('.').next().unwrap_or_default().to_owned()
    }

    pub fn is_ltree(self) -> bool {
        self.kind == Kind::Other && self.bare_name() == "ltree"
    }

    /// Whether the type is `text` or one of its kin, such as `citext`.
    pub fn is_string(self) -> bool {
        let mut category = 0;
        let mut preferred = false;
        // SAFETY: this is a catalog lookup.
        unsafe { pg_sys::get_type_category_preferred(self.oid, &mut category, &mut preferred) };
        category as u8 == pg_sys::TYPCATEGORY_STRING
    }

    pub fn casts_implicitly_to(self, other: Self) -> bool {
        // SAFETY: this is a catalog lookup on two arrays of one element.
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

    /// The type's entry in the type cache, with its `=` and `<` operators looked up.
    pub(in crate::pg) fn operators(self) -> &'static pg_sys::TypeCacheEntry {
        self.cache_entry(pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_LT_OPR)
    }

    fn cache_entry(self, wanted: u32) -> &'static pg_sys::TypeCacheEntry {
        // SAFETY: type cache entries are never freed.
        unsafe { &*pg_sys::lookup_type_cache(self.oid, wanted as i32) }
    }

    /// The relation whose row type this is, or 0.
    pub fn table(self) -> Oid {
        // SAFETY: this is a catalog lookup.
        unsafe { pg_sys::get_typ_typrelid(self.oid) }
    }

    /// The type's default B-tree operator class, or 0. Each call reads the catalog.
    pub fn default_operator_class(self) -> Oid {
        // SAFETY: this is a catalog lookup.
        unsafe { pg_sys::GetDefaultOpClass(self.oid, pg_sys::BTREE_AM_OID) }
    }

    /// The type of an array's elements.
    pub fn element(self) -> Oid {
        // SAFETY: this is a catalog lookup.
        unsafe { pg_sys::get_element_type(self.oid) }
    }

    /// Whether the type's collation takes two strings for equal only if their bytes are.
    pub fn is_deterministic(self) -> bool {
        // SAFETY: this is a catalog lookup.
        unsafe { pg_sys::get_collation_isdeterministic(self.collation) }
    }

    /// The type's own ordering, or `None` if comparing [`Value`]s tells equal from unequal as well.
    pub fn comparator(self) -> Option<Comparator> {
        let values_suffice = match self.kind {
            Kind::Integer | Kind::Uuid => true,
            Kind::Text => self.is_deterministic(),
            _ => !self.has_order(),
        };
        if values_suffice { None } else { self.ordering() }
    }

    /// The order of ORDER BY, or `None` if that is the order of [`Value`]s or there is none.
    pub fn ordering(self) -> Option<Comparator> {
        if matches!(self.kind, Kind::Integer | Kind::Uuid) || !self.has_order() {
            return None;
        }
        let mut support = Box::<pg_sys::SortSupportData>::default();
        support.ssup_collation = self.collation;
        // SAFETY: the support is set up as sortsupport.h asks. The context outlives the call that sorts.
        unsafe {
            support.ssup_cxt = pg_sys::CurrentMemoryContext;
            pg_sys::PrepareSortSupportFromOrderingOp(self.operators().lt_opr, &raw mut *support);
        }
        let state = SortState { support, left_buffer: Vec::new(), right_buffer: Vec::new() };
        Some(Comparator { of: self, state: RefCell::new(state) })
    }

    /// The type's own 64-bit hash, if it has one.
    pub fn hash(self, value: Value) -> Option<i64> {
        // SAFETY: the datum is of this type.
        unsafe { self.hash_of_datum(self.datum(value, &mut Vec::new())) }
    }

    pub fn has_hash(self) -> bool {
        self.cache_entry(pg_sys::TYPECACHE_HASH_EXTENDED_PROC).hash_extended_proc != Oid::INVALID
    }

    /// Whether the type's default B-tree class says that equal values have the same bytes.
    pub fn is_equal_by_bytes(self) -> bool {
        /// The number of the function that says so.
        const EQUAL_IMAGE: i16 = 4;
        let entry = self.cache_entry(pg_sys::TYPECACHE_BTREE_OPFAMILY);
        let class_type = entry.btree_opintype;
        // SAFETY: such a function takes the OID of its class's type.
        unsafe {
            let function = pg_sys::get_opfamily_proc(entry.btree_opf, class_type, class_type, EQUAL_IMAGE);
            function != Oid::INVALID
                && pg_sys::OidFunctionCall1Coll(function, self.collation, class_type.into()).value() != 0
        }
    }

    /// Does as [`Self::hash`], for a datum.
    ///
    /// # Safety
    /// The datum is of this type, and is not NULL.
    pub(in crate::pg) unsafe fn hash_of_datum(self, datum: Datum) -> Option<i64> {
        let function = self.cache_entry(pg_sys::TYPECACHE_HASH_EXTENDED_PROC).hash_extended_proc;
        if function == Oid::INVALID {
            return None;
        }
        let hash = unsafe { pg_sys::OidFunctionCall2Coll(function, self.collation, datum, 0.into()) };
        Some(hash.value() as i64)
    }

    /// What the type's output function prints, in the database's encoding.
    pub fn print(self, value: Value) -> Vec<u8> {
        match self.kind {
            Kind::Integer => value.word().to_string().into_bytes(),
            Kind::Text => value.bytes().to_vec(),
            _ => self.output(value),
        }
    }

    fn output(self, value: Value) -> Vec<u8> {
        let mut function = Oid::INVALID;
        let mut is_varlena = false;
        let mut buffer = Vec::new();
        // SAFETY: the datum is of this type, and lives as long as the buffer.
        unsafe {
            pg_sys::getTypeOutputInfo(self.oid, &mut function, &mut is_varlena);
            text::take(pg_sys::OidOutputFunctionCall(function, self.datum(value, &mut buffer)))
        }
    }

    /// What the type's output function prints, as text for a message.
    pub fn show(self, value: Value) -> String {
        text::from_server(&self.print(value))
    }

    /// Calls `use_value` with the value that `text` spells. Returns `None` if it spells no value of this type.
    pub fn parse<T>(self, text: &str, use_value: impl FnOnce(Value) -> T) -> Option<T> {
        let text = text::to_server(text);
        let datum = unless_bad_data(|| Self::input(self.oid, &text))?;
        let mut buffer = Vec::new();
        // SAFETY: the datum was just made with this type.
        Some(use_value(unsafe { self.value(datum, &mut buffer) }))
    }

    /// Calls `use_value` with the value that text in the database's encoding spells, or raises the type's own error.
    pub fn read(self, text: &[u8], use_value: impl FnOnce(Value)) {
        let datum = Self::input(self.oid, &std::ffi::CString::new(text).expect("text holds no NUL"));
        // SAFETY: the datum was just made with this type.
        unsafe { use_value(self.value(datum, &mut Vec::new())) }
    }

    /// Runs the input function of `oid`, which may be a domain. The datum is in the current context.
    pub(in crate::pg) fn input(oid: Oid, text: &CStr) -> Datum {
        let mut function = Oid::INVALID;
        let mut parameter = Oid::INVALID;
        // SAFETY: input functions take any C string, and do not change it.
        unsafe {
            pg_sys::getTypeInputInfo(oid, &mut function, &mut parameter);
            server!(OidInputFunctionCall(function, text.as_ptr().cast_mut(), parameter, -1))
        }
    }

    /// Reads a datum as a value. A datum that is compressed or out of line is copied to `buffer`.
    ///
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
                (false, VARLENA) => Value::Bytes(payload(datum.cast_mut_ptr(), buffer)),
                (false, C_STRING) => Value::Bytes(CStr::from_ptr(datum.cast_mut_ptr()).to_bytes_with_nul()),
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
        let header = if self.len == VARLENA { pg_sys::VARHDRSZ } else { 0 };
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

/// The OID, `typlen` and `typbyval` of a type, or of the base type of a domain.
fn base_type(declared: Oid) -> (Oid, i16, bool) {
    let mut len = 0;
    let mut by_value = false;
    // SAFETY: these are catalog lookups, which raise an error for an unknown type.
    unsafe {
        let oid = pg_sys::getBaseType(declared);
        pg_sys::get_typlenbyval(oid, &mut len, &mut by_value);
        (oid, len, by_value)
    }
}

/// A type's default btree ordering.
pub struct Comparator {
    of: Type,
    state: RefCell<SortState>,
}

/// The server's sort support, and a buffer for the datum on each side of a comparison.
struct SortState {
    support: Box<pg_sys::SortSupportData>,
    left_buffer: Vec<u64>,
    right_buffer: Vec<u64>,
}

impl Comparator {
    pub fn compare(&self, left: Value, right: Value) -> Ordering {
        sbp_core::interrupt::poll();
        let SortState { support, left_buffer, right_buffer } = &mut *self.state.borrow_mut();
        let left = self.of.datum(left, left_buffer);
        let right = self.of.datum(right, right_buffer);
        let compare = support.comparator.expect("sort support has a comparator");
        // SAFETY: both datums are of the type that the support was prepared for.
        let sign = unsafe { guard(|| compare(left, right, &raw mut **support)) };
        sign.cmp(&0)
    }
}
