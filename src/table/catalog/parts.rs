//! The columns, constraints and triggers of a table.

use pgrx::pg_sys::{self, Oid};

use super::relation::{Table, printed};
use crate::pg::objects::is_internal_function;
use crate::pg::system::{self, Entry};
use crate::pg::{Fire, Kind, Lock, Name, Object, Parameter, Sql, Type, Value, edit, sql};

#[derive(Clone)]
pub struct Attribute {
    pub name: Name,
    pub number: i64,
    pub of: Type,
    /// With its domain, if it has one.
    pub declared: Oid,
    modifier: i32,
    collation: Oid,
    pub is_required: bool,
    pub has_default: bool,
    pub is_generated: bool,
    pub is_virtual: bool,
    pub is_identity: bool,
    /// Negative for the usual one.
    pub statistics_target: i64,
    /// Those that a user can set. Some builds of the server keep others there.
    pub options: Vec<(String, String)>,
}

pub struct Constraint {
    pub oid: Oid,
    pub name: Name,
    pub table: Oid,
    pub kind: u8,
    pub index: Oid,
    /// It is not the copy that a partition has of its parent's.
    pub is_own: bool,
    pub is_valid: bool,
    pub is_initially_deferred: bool,
    pub is_inherited_by_none: bool,
    pub references: Oid,
    pub referenced_columns: Vec<i64>,
    pub cascades_updates: bool,
}

pub struct TriggerEntry {
    pub oid: Oid,
    pub name: Name,
    pub function: Oid,
    /// The trigger of a partitioned table that it is a copy of.
    pub parent: Option<Oid>,
    /// As `tgenabled`.
    pub state: u8,
    pub arguments: Vec<Name>,
    pub is_internal: bool,
    pub is_for_rows: bool,
    pub is_before: bool,
    pub is_on_insert: bool,
    pub is_on_update: bool,
    pub is_on_delete: bool,
    pub has_transition_tables: bool,
}

impl Attribute {
    fn read(entry: &Entry) -> Self {
        Self {
            name: entry.name(c"attname"),
            number: entry.number(c"attnum"),
            of: Type::new(entry.oid(c"atttypid"), entry.oid(c"attcollation")),
            declared: entry.oid(c"atttypid"),
            modifier: entry.number(c"atttypmod") as i32,
            collation: entry.oid(c"attcollation"),
            is_required: entry.flag(c"attnotnull"),
            has_default: entry.flag(c"atthasdef"),
            is_generated: entry.letter(c"attgenerated") != 0,
            is_virtual: entry.letter(c"attgenerated") == b'v',
            is_identity: entry.letter(c"attidentity") != 0,
            statistics_target: entry.number(c"attstattarget"),
            options: entry
                .options(c"attoptions")
                .into_iter()
                .filter(|it| it.0.starts_with("n_distinct"))
                .collect(),
        }
    }

    /// Whether the column can hold the numbers of bins.
    pub fn holds_bins(&self) -> bool {
        self.of.kind == Kind::Integer && !self.is_generated && !self.is_identity
    }

    /// Its type and collation, as CREATE TABLE takes them.
    pub fn declaration(&self) -> Sql {
        crate::pg::objects::declaration(self.declared, self.modifier, self.collation)
    }

    /// The column as its type's operators take it, which for an enum is without its domain.
    pub fn operand(&self, row: Option<Sql>) -> Sql {
        let cast = (self.declared != self.of.oid).then(|| sql!("::{of}", of = self.of));
        sql!("{row}{name}{cast}", row, name = self.name, cast)
    }

    /// A condition that the column has one of these values. Integers may come from a wider column.
    pub fn is_any<'a>(&self, values: impl Iterator<Item = Value<'a>>) -> Sql {
        let values = values.filter(|value| self.of.kind != Kind::Integer || self.of.holds(value.word()));
        let values = Parameter::array(self.of, values).expect("the keys of a layout have arrays");
        sql!(
            "{column} {equals} ANY ({values})",
            column = self.operand(None),
            equals = self.of.equals(),
            values
        )
    }
}

impl Constraint {
    fn read(entry: &Entry) -> Self {
        Self {
            oid: entry.oid(c"oid"),
            name: entry.name(c"conname"),
            table: entry.oid(c"conrelid"),
            kind: entry.letter(c"contype"),
            index: entry.oid(c"conindid"),
            is_own: entry.oid(c"conparentid") == Oid::INVALID,
            is_valid: entry.flag(c"convalidated"),
            is_initially_deferred: entry.flag(c"condeferred"),
            is_inherited_by_none: entry.flag(c"connoinherit"),
            references: entry.oid(c"confrelid"),
            referenced_columns: entry.numbers(c"confkey"),
            cascades_updates: entry.letter(c"confupdtype") == b'c',
        }
    }

    pub fn object(&self) -> Object {
        Object::new(system::CONSTRAINT, self.oid)
    }

    /// As it goes after `ADD CONSTRAINT name`. That of a foreign key has only names, so it keeps its meaning.
    pub fn definition(&self) -> Sql {
        printed(sql!("@pg_get_constraintdef({oid}::@oid)", oid = self.oid.to_u32()))
    }
}

impl Table {
    pub fn columns(&self) -> Vec<Attribute> {
        self.columns_where(|_| true)
    }

    pub fn column(&self, name: &str) -> Option<Attribute> {
        self.columns_where(|entry| entry.name(c"attname").text == name).pop()
    }

    /// The column that it is partitioned by list on, if it is.
    pub fn list_key(&self) -> Option<Attribute> {
        let number = crate::pg::list_key(self.oid)?;
        self.columns_where(|entry| entry.number(c"attnum") == number).pop()
    }

    fn columns_where(&self, wanted: impl Fn(&Entry) -> bool) -> Vec<Attribute> {
        let is_kept =
            |entry: &Entry| entry.number(c"attnum") > 0 && wanted(entry) && !entry.flag(c"attisdropped");
        let read = |entry: &Entry| is_kept(entry).then(|| Attribute::read(entry));
        system::ATTRIBUTES.all(&[self.oid], read).into_iter().flatten().collect()
    }

    pub fn constraints(&self) -> Vec<Constraint> {
        system::CONSTRAINTS.all(&[self.oid], Constraint::read)
    }

    /// The foreign keys that point at it, less the copies that partitions have.
    pub fn referencing_keys(&self) -> Vec<Constraint> {
        let mut keys = system::TRIGGERS.all(&[self.oid], |entry| entry.oid(c"tgconstraint").to_u32());
        keys.sort_unstable();
        keys.dedup();
        let keys = keys.into_iter().filter_map(|key| system::CONSTRAINT.one(key.into(), Constraint::read));
        keys.filter(|key| key.references == self.oid && key.is_own).collect()
    }

    pub fn triggers(&self) -> Vec<TriggerEntry> {
        system::TRIGGERS.all(&[self.oid], |entry| TriggerEntry {
            oid: entry.oid(c"oid"),
            name: entry.name(c"tgname"),
            function: entry.oid(c"tgfoid"),
            parent: Some(entry.oid(c"tgparentid")).filter(|&parent| parent != Oid::INVALID),
            state: entry.letter(c"tgenabled"),
            arguments: entry.arguments(),
            is_internal: entry.flag(c"tgisinternal"),
            is_for_rows: entry.number(c"tgtype") as u32 & pg_sys::TRIGGER_TYPE_ROW != 0,
            is_before: entry.number(c"tgtype") as u32 & pg_sys::TRIGGER_TYPE_BEFORE != 0,
            is_on_insert: entry.number(c"tgtype") as u32 & pg_sys::TRIGGER_TYPE_INSERT != 0,
            is_on_update: entry.number(c"tgtype") as u32 & pg_sys::TRIGGER_TYPE_UPDATE != 0,
            is_on_delete: entry.number(c"tgtype") as u32 & pg_sys::TRIGGER_TYPE_DELETE != 0,
            has_transition_tables: [c"tgoldtable", c"tgnewtable"]
                .iter()
                .any(|it| entry.optional_name(it).is_some()),
        })
    }

    /// Those that call a function of sbp's.
    pub fn triggers_calling(&self, function: Oid) -> Vec<TriggerEntry> {
        self.triggers().into_iter().filter(|trigger| trigger.function == function).collect()
    }

    /// Whether a row trigger of the user's fires when sbp writes this partition.
    pub fn fires_row_triggers(&self, fire: Fire) -> bool {
        self.triggers().iter().any(|trigger| {
            let fires_anyway = trigger.state == b'A' && trigger.parent.is_none();
            let is_users = !trigger.is_internal && !is_internal_function(trigger.function);
            trigger.is_for_rows && is_users && (fire == Fire::All || fires_anyway)
        })
    }

    /// Has these triggers of its fire whatever `session_replication_role` is, and so their copies on its partitions.
    pub fn keep_on(&self, triggers: &[TriggerEntry]) {
        for trigger in triggers.iter().filter(|trigger| trigger.state != b'A') {
            edit::enable_always(self.oid, trigger.oid);
            for partition in self.partitions() {
                let mut copies = partition.table.triggers();
                copies.retain(|copy| copy.parent == Some(trigger.oid));
                partition.table.keep_on(&copies);
            }
        }
    }

    pub fn drop_trigger(&self, trigger: &TriggerEntry) {
        Lock::AccessExclusive.take(self.oid);
        Object::new(system::TRIGGER, trigger.oid).remove();
    }

    /// Makes a trigger that goes with the extension. `definition` is all that follows its name.
    pub fn add_trigger(&self, kind: Sql, name: &Name, definition: Sql, comment: &str) {
        let command = sql!(
            "CREATE {kind} {name} {definition};
             ALTER TRIGGER {name} ON {table} DEPENDS ON EXTENSION sbp;
             COMMENT ON TRIGGER {name} ON {table} IS {comment}",
            kind,
            name,
            definition,
            table = self,
            comment = crate::pg::Literal::new(comment)
        );
        command.run();
        crate::pg::cache::announce_change(self.oid);
    }
}
