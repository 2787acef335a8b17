//! Concurrent writers and a reader on the tables of a [`Library`], and a model of what they were told.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use postgres::error::SqlState;

use crate::{Db, Library};

const WRITERS: usize = 2;
/// Between two writes, so that the run under test gets its share of a small machine.
const PAUSE: Duration = Duration::from_millis(1);
const READERS: [&str; 7] = [
    "SELECT id FROM sbp_subtree(NULL::documents, 1)",
    "SELECT id FROM documents",
    "PREPARE ids AS SELECT id FROM documents; EXECUTE ids; DEALLOCATE ids",
    "BEGIN; DECLARE ids CURSOR FOR SELECT id FROM documents; FETCH ALL ids; COMMIT",
    "BEGIN ISOLATION LEVEL REPEATABLE READ; DO 'BEGIN PERFORM pg_sleep(0.005); END'; SELECT id FROM documents; COMMIT",
    "BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY; SELECT id FROM documents ORDER BY id LIMIT 1e6; COMMIT",
    "CREATE OR REPLACE FUNCTION pg_temp.ids() RETURNS SETOF bigint STABLE LANGUAGE plpgsql
         AS 'BEGIN RETURN QUERY SELECT id::bigint FROM documents; END'; SELECT pg_temp.ids()",
];

#[derive(Clone, Copy, Debug, PartialEq)]
struct Document {
    category: i64,
    size: i64,
    version: i64,
}

/// How the statements of a [`Traffic`] have ended so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub acknowledged: usize,
    /// With SQLSTATE 40001, so they must have had no effect.
    pub refused: usize,
    /// With any other error, so they may have committed or not.
    pub in_doubt: usize,
    pub subtrees_compared: usize,
}

/// The only one to write the keys that leave its number as remainder, so it knows their last values.
struct Writer {
    rng: Rng,
    rows: BTreeMap<i64, Document>,
    next_id: i64,
    /// A key, and what it holds if the write that got no answer has committed.
    in_doubt: Option<(i64, Option<Document>)>,
    counts: Counts,
}

impl Writer {
    fn choose(&mut self) -> (i64, Option<Document>, String) {
        let (category, size) = (Library::any_category(&mut self.rng), self.rng.i64(Library::SIZES));
        let existing = self.rows.range(self.rng.i64(0..self.next_id)..).next();
        let action = self.rng.u8(0..10);
        let Some((&id, &old)) = existing.filter(|_| action >= 2) else {
            let id = self.next_id;
            self.next_id += WRITERS as i64;
            let bin = if action == 0 { format!("sbp_bin_for('docs', {category})") } else { "DEFAULT".into() };
            let sql = format!(
                "INSERT INTO documents (id, category_id, size, version, bin_id)
                 VALUES ({id}, {category}, {size}, 0, {bin})"
            );
            return (id, Some(Document { category, size, version: 0 }), sql);
        };
        // Counted up in SQL, so that an update that was lost stays visible after later ones.
        let (update, version) = ("UPDATE documents SET version = version + 1", old.version + 1);
        let (new, sql) = match action {
            2..4 => (None, "DELETE FROM documents".to_owned()),
            4..6 => {
                (Some(Document { category, version, ..old }), format!("{update}, category_id = {category}"))
            }
            _ => (Some(Document { size, version, ..old }), format!("{update}, size = {size}")),
        };
        (id, new, format!("{sql} WHERE id = {id}"))
    }

    fn write(&mut self, db: &Db) -> Result<(), postgres::Error> {
        let (id, new, sql) = self.choose();
        match db.try_rows(&format!("{sql} RETURNING id")) {
            Ok(rows) => {
                assert_eq!(rows.len(), 1, "{sql}\nshould have found exactly one row");
                self.record(id, new);
                self.counts.acknowledged += 1;
            }
            Err(error) if error.code() == Some(&SqlState::T_R_SERIALIZATION_FAILURE) => {
                self.counts.refused += 1
            }
            Err(error) => {
                self.in_doubt = Some((id, new));
                self.counts.in_doubt += 1;
                return Err(error);
            }
        }
        Ok(())
    }

    fn record(&mut self, id: i64, new: Option<Document>) {
        match new {
            Some(document) => self.rows.insert(id, document),
            None => self.rows.remove(&id),
        };
    }
}

/// Reads the whole table again and again, each time in another way. Each shard takes its own snapshot, so
/// there is no query to
/// compare it with. But no key is used twice, so a row that was missed shows by coming back.
#[derive(Default)]
struct Census {
    present: BTreeSet<i64>,
    gone: BTreeSet<i64>,
    taken: usize,
}

impl Census {
    fn take(&mut self, db: &Db) -> Result<(), postgres::Error> {
        let mut present = BTreeSet::new();
        self.taken += 1;
        let query = READERS[self.taken % READERS.len()];
        let rows = match db.try_rows(query) {
            Err(error) if error.code() == Some(&SqlState::T_R_SERIALIZATION_FAILURE) => {
                return db.try_rows("ROLLBACK; DEALLOCATE ALL").map(drop);
            }
            rows => rows?,
        };
        for row in rows {
            let id = row.parse().expect("an integer");
            assert!(present.insert(id), "{query}\nreturned document {id} twice");
            assert!(!self.gone.contains(&id), "a query before {query}\nmissed document {id}");
        }
        self.gone.extend(self.present.difference(&present));
        self.present = present;
        Ok(())
    }
}

/// Inserts, updates, recategorises and deletes documents by key, and remembers what must be there.
pub struct Traffic {
    writers: Vec<Writer>,
    rng: Rng,
    census: Option<Census>,
    subtrees_compared: usize,
}

impl Traffic {
    /// Takes the rows that are there now as acknowledged. From here on, only the bins of rows may be
    /// changed by anything else.
    pub fn new(db: &Db, seed: u64) -> Traffic {
        let mut rng = Rng::with_seed(seed);
        let rows = read_documents(db, "documents");
        let free = rows.keys().last().map_or(1, |last| last / WRITERS as i64 + 1) * WRITERS as i64;
        let writer = |number: i64| Writer {
            rng: rng.fork(),
            rows: rows.clone().into_iter().filter(|(id, _)| id % WRITERS as i64 == number).collect(),
            next_id: free + number,
            in_doubt: None,
            counts: Counts::default(),
        };
        Traffic {
            writers: (0..WRITERS as i64).map(writer).collect(),
            rng,
            census: None,
            subtrees_compared: 0,
        }
    }

    /// For a table with shards: the reader asserts that it gets each row exactly once, or SQLSTATE 40001.
    pub fn across_shards(db: &Db, seed: u64) -> Traffic {
        let present = read_documents(db, "documents").into_keys().collect();
        Traffic { census: Some(Census { present, ..Census::default() }), ..Traffic::new(db, seed) }
    }

    /// Runs `work` while the writers write and a reader compares subtrees, each on a new connection.
    /// A connection ends at its first error other than a writer's 40001; those errors are returned.
    /// Call [`Traffic::check`] before the next call.
    pub fn during<T>(&mut self, db: &Db, work: impl FnOnce() -> T) -> (T, Vec<postgres::Error>) {
        assert!(self.writers.iter().all(|writer| writer.in_doubt.is_none()), "check the table first");
        let Traffic { writers, rng, census, subtrees_compared } = self;
        let over = AtomicBool::new(false);
        let repeat = |step: &mut dyn FnMut() -> Result<(), postgres::Error>| {
            while !over.load(Ordering::Relaxed) {
                step()?;
                thread::sleep(PAUSE);
            }
            Ok(())
        };
        thread::scope(|scope| {
            let ending = SetOnDrop(&over);
            let mut threads = Vec::new();
            for writer in writers {
                let session = db.session("postgres");
                threads.push(scope.spawn(move || repeat(&mut || writer.write(&session))));
            }
            let session = db.session("postgres");
            threads.push(scope.spawn(move || {
                repeat(&mut || {
                    match census {
                        Some(census) => census.take(&session)?,
                        None => Library::compare_subtree(&session, Library::any_category(rng))?,
                    }
                    *subtrees_compared += 1;
                    Ok(())
                })
            }));
            let result = work();
            drop(ending);
            let errors = threads.into_iter().filter_map(|thread| thread.join().expect("sound answers").err());
            (result, errors.collect())
        })
    }

    /// Asserts that the table holds each acknowledged row exactly once with its last value, and no other.
    /// A write in doubt may have gone either way, and from now on must stay as it is found.
    pub fn check(&mut self, db: &Db) {
        if let Some(census) = &mut self.census {
            census.take(db).expect("read the subtree");
        }
        let mut found = read_documents(db, "documents");
        for writer in &mut self.writers {
            if let Some((id, new)) = writer.in_doubt.take().filter(|(id, new)| found.get(id) == new.as_ref())
            {
                writer.record(id, new);
            }
            for (id, document) in &writer.rows {
                assert_eq!(found.remove(id), Some(*document), "document {id}, as found and as acknowledged");
            }
        }
        assert!(found.is_empty(), "documents that were deleted or never inserted: {found:?}");
    }

    pub fn counts(&self) -> Counts {
        let sum = |count: fn(Counts) -> usize| self.writers.iter().map(|writer| count(writer.counts)).sum();
        Counts {
            acknowledged: sum(|counts| counts.acknowledged),
            refused: sum(|counts| counts.refused),
            in_doubt: sum(|counts| counts.in_doubt),
            subtrees_compared: self.subtrees_compared,
        }
    }
}

/// Ends the threads also when the work panics.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn read_documents(db: &Db, relation: &str) -> BTreeMap<i64, Document> {
    let mut documents = BTreeMap::new();
    for row in db.rows(&format!("SELECT id, category_id, size, version FROM {relation}")) {
        let values: Vec<i64> = row.split('|').map(|value| value.parse().expect("an integer")).collect();
        let document = Document { category: values[1], size: values[2], version: values[3] };
        let twin = documents.insert(values[0], document);
        assert_eq!(twin, None, "document {} is there twice, also as {document:?}", values[0]);
    }
    documents
}
