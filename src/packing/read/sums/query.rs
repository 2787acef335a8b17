//! The one pass over the leaf table: a plain GROUP BY, which PostgreSQL can run in parallel and hand to
//! partitions and shards.

use pgrx::pg_sys;
use sbp_core::MAX_TOTAL_WEIGHT;
use sbp_core::decimal::{Decimal, Round, Unit};
use sbp_core::groups::Sum;
use sbp_core::interrupt::Polled;

use crate::packing::read::numbers::{Flaw, Numbers, decode, refuse_flaws};
use crate::packing::read::select::{Field, Select};
use crate::packing::read::weights::Scale;
use crate::packing::read::{Keys, Numbered, footprint};
use crate::packing::resolve::{Request, Source, Weigh};
use crate::packing::wording::{self, counted};
use crate::pg::{self, Column, Failure, Kind, Phase, Row, Sql, Type, Value, memory, sql};

/// What a line comes to take, as a group and as a leaf of the tree.
const BYTES_PER_LINE: usize = 160;
/// How many rows with a bad weight are looked for, to name some.
const MOST_FLAWED: usize = 10_000;

/// A row of the result.
pub struct Line {
    /// Its number in [`Lines::parents`].
    pub parent: u32,
    pub bin: Option<i32>,
    pub sum: Sum,
}

pub struct Lines {
    pub parents: Keys,
    pub lines: Vec<Line>,
    pub scale: Scale,
}

/// The positions of the figures about the weight.
struct Figures {
    sum: usize,
    max: usize,
    min: usize,
    /// How many rows have one, if some may not.
    count: Option<usize>,
    /// The most decimal places that any has, if they can have any.
    scale: Option<usize>,
}

impl Figures {
    fn add(select: &mut Select, source: &Source, weight: Field) -> Self {
        let Field { sql: plain, of } = weight;
        // A sum of floats depends on the order of the rows, so they are added as the decimals that they print as.
        let is_float = matches!(of.kind, Kind::Float4 | Kind::Float8);
        let exact = if is_float { sql!("{plain}::@text::@numeric", plain) } else { plain.clone() };
        let is_narrow = of.kind == Kind::Integer && !of.holds(i64::MAX);
        let may_be_null = matches!(&source.weigh, Weigh::Column(column) if !column.not_null);
        let sum = sql!("@sum({exact})", exact);
        let mut add = |sql, of| select.add(Field::new(sql, of));
        Self {
            sum: add(sum.clone(), if is_narrow { pg_sys::INT8OID } else { pg_sys::NUMERICOID }),
            max: add(sql!("@max({plain})", plain), of.oid),
            min: add(sql!("@min({plain})", plain), of.oid),
            count: may_be_null.then(|| add(sql!("@count({plain})", plain), pg_sys::INT8OID)),
            scale: (of.kind != Kind::Integer).then(|| add(sql!("@scale({sum})", sum), pg_sys::INT4OID)),
        }
    }
}

/// The parent column, such that GROUP BY joins no values that the tree's key tells apart.
fn grouped(column: &Column, keys: Type) -> Field {
    let field = Field::key(column, keys);
    if keys.is_string() && column.of.collation != keys.collation && column.of.comparator().is_some() {
        return Field { sql: sql!("{parent} COLLATE @\"C\"", parent = field.sql), ..field };
    }
    field
}

pub fn read(request: &Request) -> Lines {
    let (source, mut select) = (request.leaves(), Select::default());
    let (column, parent_type) = source.parent();
    let parent = select.add(grouped(column, parent_type));
    // A shard computes only the sums of groups that lie in its own partition.
    let by = source.bin.as_ref().or(source.list_key.as_ref().filter(|&key| key != column));
    let bin = by.map(|column| select.add(Field::column(column))).filter(|_| source.bin.is_some());
    let keys = Sql::join(1..=select.types.len(), ", ");
    let count = select.add(Field::new(sql!("@count(*)"), pg_sys::INT8OID));
    let figures = Field::weight(&source.weigh).map(|weight| Figures::add(&mut select, source, weight));

    let kind = |field: usize| select.types[field].kind;
    let numbers = |field: fn(&Figures) -> usize| {
        Numbers::new(figures.as_ref().map_or(Kind::Integer, |it| kind(field(it))))
    };
    let (mut sums, mut heaviest) = (numbers(|it| it.sum), numbers(|it| it.max));
    let (mut parents, mut lines) = (Numbered::new(parent_type), Vec::new());
    let (mut places, mut unweighed, mut is_flawed) = (0, 0, false);
    let visit = |row: &mut Row| {
        let rows = row.get(count).map_or(0, Value::word);
        let huge = |bin: Value| wording::rows::huge_bin(source, format!("It is {}.", bin.word()));
        let bin =
            bin.and_then(|bin| row.get(bin)).map(|bin| bin.word().try_into().unwrap_or_else(|_| huge(bin)));
        parents.push(row.get(parent));
        lines.push(Line { parent: 0, bin, sum: Sum { rows: rows as u64, weight: rows as u64, heaviest: 1 } });
        if let Some(figures) = &figures {
            sums.push(row.get(figures.sum));
            heaviest.push(row.get(figures.max));
            is_flawed |= [figures.min, figures.max]
                .into_iter()
                .any(|field| decode(kind(field), row.get(field)).is_err_and(|flaw| flaw != Flaw::Null));
            unweighed += figures.count.map_or(0, |field| rows - row.get(field).map_or(0, Value::word));
            places = places.max(figures.scale.and_then(|field| row.get(field)).map_or(0, Value::word));
        }
        if lines.len().is_multiple_of(footprint::ROWS_BETWEEN_CHECKS) {
            let reason = || (0, format!("That is for the first {} nodes that have leaves.", lines.len()));
            memory::admit(memory::in_use() + lines.len() * BYTES_PER_LINE, reason);
        }
    };
    let (mut phase, query) =
        (Phase::start(), sql!("{rows} GROUP BY {keys}", rows = select.from(&source.sql), keys));
    let settings = [(c"enable_partitionwise_aggregate", "on"), (c"extra_float_digits", "1")];
    pg::with_settings(&settings, || pg::scan(&query, &select.types, visit));
    phase.done(&format!("sum \"{}\"", source.name), lines.len());

    if is_flawed {
        name_flawed_rows(source);
    } else if unweighed > 0 {
        let leaves = counted(unweighed as usize, "leaf", "leaves");
        Failure::remark(format!("placing {leaves} with a null weight at weight 0")).notice();
    }
    let mut scale = Scale { unit: Unit::ONE, capacity: request.supply.largest() };
    if let Some(figures) = &figures {
        let sum = |line: usize| sums.get(line).unwrap_or_default();
        if figures.scale.is_some() {
            // The rows of a group may have more decimal places than their sum.
            let finest = Decimal { digits: 1, exponent: -places as i32 };
            let unit = Unit::fitting((0..lines.len()).map(sum).chain([finest]), MAX_TOTAL_WEIGHT);
            scale.unit = Unit { exact: unit.exact && !sums.rounded, ..unit };
        }
        for (at, line) in lines.iter_mut().enumerate().polled() {
            let heaviest = scale.weigh(heaviest.get(at).unwrap_or_default());
            let weight = if line.sum.rows == 1 { heaviest } else { scale.unit.count(sum(at), Round::Up) };
            line.sum = Sum { weight, heaviest, ..line.sum };
        }
    }
    let (numbers, parents) = parents.into_parts();
    lines.iter_mut().zip(numbers).polled().for_each(|(line, number)| line.parent = number);
    Lines { parents, lines, scale }
}

fn name_flawed_rows(source: &Source) -> ! {
    let (mut select, weight) =
        (Select::default(), Field::weight(&source.weigh).expect("only weights have flaws"));
    let (mut keys, mut weights) = (Keys::new(source.id_type), Numbers::new(weight.of.kind));
    let (id, field) = (select.add(Field::key(&source.id, source.id_type)), select.add(weight.clone()));
    // NaN is above infinity.
    let query = sql!(
        "{rows} WHERE {weight} @< 0 OR {weight}::@numeric @>= 'Infinity' LIMIT {most}",
        rows = select.from(&source.sql),
        weight = weight.sql,
        most = MOST_FLAWED
    );
    pg::scan(&query, &select.types, |row: &mut Row| {
        keys.push(row.get(id).unwrap_or_else(|| wording::rows::null_key(source, None, None)));
        weights.push(row.get(field));
    });
    refuse_flaws(&source.name, "weights", || 0..keys.len(), |row| weights.get(row), |row| keys.show(row));
    wording::rows::changed(source)
}
