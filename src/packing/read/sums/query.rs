//! The one pass over the leaf table: a plain GROUP BY, which PostgreSQL can run in parallel and hand to
//! partitions and shards.

use pgrx::pg_sys;
use sbp_core::MAX_TOTAL_WEIGHT;
use sbp_core::decimal::{Decimal, Round, Unit};
use sbp_core::groups::Sum;
use sbp_core::interrupt::Polled;

use crate::packing::phrases::counted;
use crate::packing::read::keys::Keys;
use crate::packing::read::numbered::Numbered;
use crate::packing::read::numbers::{Flaw, Numbers, decode, refuse_flaws};
use crate::packing::read::select::{Field, Select};
use crate::packing::read::weights::Scale;
use crate::packing::read::{errors, footprint};
use crate::packing::resolve::{Request, Source, Weigh};
use crate::pg::memory::{self, Explanation};
use crate::pg::{self, Column, Failure, Kind, Phase, Row, Sql, Type, Value, sql};

/// The memory that a line comes to take, as a group and as a leaf of the tree.
const BYTES_PER_LINE: usize = 160;
/// How many rows with a bad weight are looked for, to name some.
const MOST_FLAWED: usize = 10_000;

/// A row of the GROUP BY's result.
pub struct Line {
    /// The position of the line's parent in [`Lines::parents`], or [`Numbered::NULL`].
    pub parent: u32,
    pub bin: Option<i32>,
    pub sum: Sum,
}

/// The GROUP BY's result.
pub struct Lines {
    /// The distinct values of the parent column.
    pub parents: Keys,
    pub lines: Vec<Line>,
    /// The scale in which the lines are weighed.
    pub scale: Scale,
}

/// Sums the leaf table by parent, and by bin if bins are read. Refuses bad weights.
pub fn read(request: &Request) -> Lines {
    let source = request.leaves();
    let (parent_column, parent_type) = source.parent();
    let mut select = Select::default();
    let parent_field = select.add(grouping_parent(parent_column, parent_type));
    let bin_field = source.bin.as_ref().map(|bin| select.add(Field::column(bin)));
    // A shard computes only the sums of groups that lie in its own partition.
    if bin_field.is_none()
        && let Some(list_key) = &source.list_key
        && list_key != parent_column
    {
        select.add(Field::column(list_key));
    }
    let keys = Sql::join(1..=select.types.len(), ", ");
    let count_field = select.add(Field::new(sql!("@count(*)"), pg_sys::INT8OID));
    let mut weights =
        Field::weight(&source.weigh).map(|weight| LineWeights::new(&mut select, source, weight));

    let mut parents = Numbered::new(parent_type);
    let mut lines = Vec::new();
    let visit = |row: &mut Row| {
        let rows = row.get(count_field).map_or(0, Value::word);
        let bin = bin_field.and_then(|field| row.get(field)).map(|bin| bin_number(source, bin));
        parents.push(row.get(parent_field));
        // The parent and any weights are filled in once all the lines are known.
        lines.push(Line { parent: 0, bin, sum: Sum { rows: rows as u64, weight: rows as u64, heaviest: 1 } });
        if let Some(weights) = &mut weights {
            weights.push(row, rows);
        }
        if lines.len().is_multiple_of(footprint::ROWS_BETWEEN_CHECKS) {
            let reason =
                || Explanation::new(format!("That is for the first {} nodes that have leaves.", lines.len()));
            memory::admit(memory::in_use() + lines.len() * BYTES_PER_LINE, reason);
        }
    };
    let mut phase = Phase::start();
    let query = sql!("{rows} GROUP BY {keys}", rows = select.from(&source.sql), keys);
    let settings = [(c"enable_partitionwise_aggregate", "on"), (c"extra_float_digits", "1")];
    pg::with_settings(&settings, || pg::scan(&query, &select.types, visit));
    phase.done(&format!("sum \"{}\"", source.name), lines.len());

    let mut scale = Scale { unit: Unit::ONE, capacity: request.supply.largest() };
    if let Some(weights) = &weights {
        weights.check(source);
        scale.unit = weights.fitting_unit(lines.len());
        weights.weigh_lines(&mut lines, scale);
    }
    let (numbers, parents) = parents.into_parts();
    for (line, number) in lines.iter_mut().zip(numbers).polled() {
        line.parent = number;
    }
    Lines { parents, lines, scale }
}

/// The parent column, such that GROUP BY joins no values that the tree's key tells apart.
fn grouping_parent(column: &Column, keys: Type) -> Field {
    let field = Field::key(column, keys);
    if keys.is_string() && column.of.collation != keys.collation && column.of.comparator().is_some() {
        return Field { sql: sql!("{parent} COLLATE @\"C\"", parent = field.sql), ..field };
    }
    field
}

fn bin_number(source: &Source, bin: Value) -> i32 {
    i32::try_from(bin.word()).unwrap_or_else(|_| errors::huge_bin(source, format!("It is {}.", bin.word())))
}

/// The positions in the select list of the aggregates over the weight.
struct Aggregates {
    sum: usize,
    max: usize,
    min: usize,
    /// The count of the rows that have a weight, if some may have none.
    count: Option<usize>,
    /// The most decimal places that any weight has, unless the weights are integers.
    scale: Option<usize>,
}

impl Aggregates {
    fn add_to(select: &mut Select, source: &Source, weight: Field) -> Self {
        let Field { sql: plain, of } = weight;
        // A sum of floats depends on the order of the rows, so they are added as the decimals that they
        // print as.
        let is_float = matches!(of.kind, Kind::Float4 | Kind::Float8);
        let exact = if is_float { sql!("{plain}::@text::@numeric", plain) } else { plain.clone() };
        let sum = sql!("@sum({exact})", exact);
        let is_narrow = of.kind == Kind::Integer && !of.holds(i64::MAX);
        let sum_type = if is_narrow { pg_sys::INT8OID } else { pg_sys::NUMERICOID };

        let mut add = |sql, of| select.add(Field::new(sql, of));
        let mut fields = Self {
            sum: add(sum.clone(), sum_type),
            max: add(sql!("@max({plain})", plain), of.oid),
            min: add(sql!("@min({plain})", plain), of.oid),
            count: None,
            scale: None,
        };
        if matches!(&source.weigh, Weigh::Column(column) if !column.not_null) {
            fields.count = Some(add(sql!("@count({plain})", plain), pg_sys::INT8OID));
        }
        if of.kind != Kind::Integer {
            fields.scale = Some(add(sql!("@scale({sum})", sum), pg_sys::INT4OID));
        }
        fields
    }
}

/// Gathers what the lines say about the weights.
struct LineWeights {
    fields: Aggregates,
    /// The total weight of each line.
    sums: Numbers,
    /// The weight of the heaviest row of each line.
    heaviest: Numbers,
    /// The most decimal places that any weight has.
    places: i64,
    /// How many rows have a null weight.
    null_weights: i64,
    /// Whether some weight is negative, NaN or infinite.
    is_flawed: bool,
}

impl LineWeights {
    /// Adds the aggregates over `weight` to `select`.
    fn new(select: &mut Select, source: &Source, weight: Field) -> Self {
        let fields = Aggregates::add_to(select, source, weight);
        Self {
            sums: Numbers::new(select.types[fields.sum].kind),
            heaviest: Numbers::new(select.types[fields.max].kind),
            fields,
            places: 0,
            null_weights: 0,
            is_flawed: false,
        }
    }

    /// Takes the aggregates of a line that stands for so many `rows`.
    #[inline]
    fn push(&mut self, line: &mut Row, rows: i64) {
        self.sums.push(line.get(self.fields.sum));
        self.heaviest.push(line.get(self.fields.max));
        for field in [self.fields.min, self.fields.max] {
            if decode(self.heaviest.kind, line.get(field)).is_err_and(|flaw| flaw != Flaw::Null) {
                self.is_flawed = true;
            }
        }
        if let Some(field) = self.fields.count {
            self.null_weights += rows - line.get(field).map_or(0, Value::word);
        }
        if let Some(field) = self.fields.scale {
            self.places = self.places.max(line.get(field).map_or(0, Value::word));
        }
    }

    /// Refuses weights that are negative, NaN or infinite, and gives a NOTICE if any is null.
    fn check(&self, source: &Source) {
        if self.is_flawed {
            refuse_flawed_rows(source)
        }
        if self.null_weights > 0 {
            let leaves = counted(self.null_weights as usize, "leaf", "leaves");
            Failure::remark(format!("placing {leaves} with a null weight at weight 0")).notice();
        }
    }

    fn sum_of(&self, line: usize) -> Decimal {
        self.sums.get(line).unwrap_or_default()
    }

    /// The unit in which the weights are counted. Integers are counted as they are.
    fn fitting_unit(&self, line_count: usize) -> Unit {
        if self.fields.scale.is_none() {
            return Unit::ONE;
        }
        // The rows of a group may have more decimal places than their sum.
        let finest = Decimal { digits: 1, exponent: -self.places as i32 };
        let sums = (0..line_count).map(|line| self.sum_of(line));
        let unit = Unit::fitting(sums.chain([finest]), MAX_TOTAL_WEIGHT);
        Unit { exact: unit.exact && !self.sums.rounded, ..unit }
    }

    /// Gives each line its weights in whole units.
    fn weigh_lines(&self, lines: &mut [Line], scale: Scale) {
        for (at, line) in lines.iter_mut().enumerate().polled() {
            let heaviest = scale.weigh(self.heaviest.get(at).unwrap_or_default());
            let weight =
                if line.sum.rows == 1 { heaviest } else { scale.unit.count(self.sum_of(at), Round::Up) };
            line.sum = Sum { weight, heaviest, ..line.sum };
        }
    }
}

/// Reads the table again to find the rows with a bad weight, and raises the error that names them.
fn refuse_flawed_rows(source: &Source) -> ! {
    let weight = Field::weight(&source.weigh).expect("only weights have flaws");
    let mut select = Select::default();
    let key_field = select.add(Field::key(&source.id, source.id_type));
    let weight_field = select.add(weight.clone());
    // NaN is above infinity.
    let query = sql!(
        "{rows} WHERE {weight} @< 0 OR {weight}::@numeric @>= 'Infinity' LIMIT {most}",
        rows = select.from(&source.sql),
        weight = weight.sql,
        most = MOST_FLAWED
    );

    let mut keys = Keys::new(source.id_type);
    let mut weights = Numbers::new(weight.of.kind);
    pg::scan(&query, &select.types, |row: &mut Row| {
        let Some(key) = row.get(key_field) else { errors::null_key(source, None, None) };
        keys.push(key);
        weights.push(row.get(weight_field));
    });
    refuse_flaws(&source.name, "weights", || 0..keys.len(), |row| weights.get(row), |row| keys.show(row));
    errors::changed(source)
}
