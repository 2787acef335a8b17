//! Searches and edits the text in which the catalogs store a parse tree, a `pg_node_tree`.
//!
//! The text is words between spaces, such as `{RANGETBLENTRY :relid 16384 :relkind r …}`. A word that starts with a
//! colon names a field, and the words up to the next such name are its value. A space within a name is escaped.
//! Working on the text means that no kind of node is missed.

use std::ffi::c_char;

use pgrx::pg_sys::{self, Oid};

use super::objects;

type Word = Vec<u8>;

/// The endings of the names of the fields that may hold the OID of a table or of its row type.
const OID_FIELD_ENDINGS: [&[u8]; 5] = [b"type", b"types", b"typeid", b"relid", b"resorigtbl"];

/// The OIDs by which a tree or a dependency can name a table.
#[derive(Clone, Copy)]
pub struct Identities {
    pub table: Oid,
    pub row_type: Oid,
    /// The type of arrays of the row type.
    pub array_type: Oid,
}

impl Identities {
    pub fn of(table: Oid) -> Self {
        // SAFETY: these are catalog lookups.
        unsafe {
            let row_type = pg_sys::get_rel_type_id(table);
            Self { table, row_type, array_type: pg_sys::get_array_type(row_type) }
        }
    }

    /// The OIDs in the order of the fields.
    pub(in crate::pg) fn all(self) -> [Oid; 3] {
        [self.table, self.row_type, self.array_type]
    }
}

/// A stored tree with `new` wherever it names `old` or its row type. The two tables have the same column numbers.
pub(in crate::pg) fn with_successor(stored: &[u8], old: Oid, new: Oid) -> Vec<u8> {
    let old_oids = Identities::of(old).all().map(oid_word);
    let new_oids = Identities::of(new).all().map(oid_word);
    let old_constant = constant_words(old);
    let new_constant = constant_words(new);
    let new_kind = objects::kind_of(new);
    let old_table = oid_word(old);
    let regclass = oid_word(pg_sys::REGCLASSOID);

    let mut words: Vec<Word> = stored.split(|&byte| byte == b' ').map(Vec::from).collect();
    // The name of the field that the current word belongs to.
    let mut field = Word::new();
    // Whether the last `:consttype` was regclass.
    let mut is_regclass = false;
    // Whether the last `:relid` was the old table.
    let mut is_old_table = false;
    for at in 0..words.len() {
        let (word, following) = words[at..].split_first_mut().expect("the word is in the list");
        if word.starts_with(b":") {
            field.clone_from(word);
        } else if field == b":relkind" && is_old_table {
            *word = vec![new_kind];
        } else if field == b":constvalue" {
            if is_regclass && word == b"[" && following.starts_with(&old_constant) {
                following[..new_constant.len()].clone_from_slice(&new_constant);
            }
        } else if OID_FIELD_ENDINGS.iter().any(|ending| field.ends_with(ending)) {
            // A closing bracket may follow the number without a space.
            let digits = word.iter().take_while(|byte| byte.is_ascii_digit()).count();
            let number = &word[..digits];
            if field == b":consttype" {
                is_regclass = *word == regclass;
            } else if field == b":relid" {
                is_old_table = number == old_table;
            }
            if let Some(which) = old_oids.iter().position(|oid| oid == number) {
                *word = [&new_oids[which], &word[digits..]].concat();
            }
        }
    }
    words.join(&b' ')
}

/// An OID as a field of a node holds it.
fn oid_word(oid: Oid) -> Word {
    oid.to_u32().to_string().into_bytes()
}

/// An OID as the value of a constant holds it: each byte in native order, printed as a C `char`.
fn constant_words(oid: Oid) -> [Word; 4] {
    oid.to_u32().to_ne_bytes().map(|byte| (byte as c_char).to_string().into_bytes())
}

/// Whether a stored tree has a range table entry for `table`.
pub(super) fn mentions(stored: &[u8], table: Oid) -> bool {
    let mention = format!(":relid {} ", table.to_u32());
    stored.windows(mention.len()).any(|window| window == mention.as_bytes())
}

/// Whether a stored tree reads or changes `ONLY table`, which has no rows if the table is partitioned.
pub(in crate::pg) fn says_only(stored: &[u8], table: Oid) -> bool {
    let text = String::from_utf8_lossy(stored);
    let mention = format!(" :relid {} ", table.to_u32());
    text.split(&mention).skip(1).any(|rest| {
        let entry = rest.split_once('}').map_or(rest, |(entry, _)| entry);
        entry.contains(":relkind ") && entry.contains(":inh false") && entry.contains(":inFromCl true")
    })
}
