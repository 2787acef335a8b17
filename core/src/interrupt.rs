//! Lets the host stop long work.
//!
//! The hook stops the work by unwinding, which frees everything, so loops need no error path for it.

use std::cmp::Ordering;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The number of steps between calls of the hook.
const PERIOD: u32 = 1024;

static HOOK: OnceLock<fn()> = OnceLock::new();
static STEPS: AtomicU32 = AtomicU32::new(0);

/// Sets the hook for this process. Only the first call counts.
pub fn set_hook(hook: fn()) {
    HOOK.get_or_init(|| hook);
}

/// Calls the hook now.
#[cold]
pub fn check() {
    if let Some(hook) = HOOK.get() {
        hook();
    }
}

/// Counts one small step, and calls the hook now and then.
#[inline]
pub fn poll() {
    let steps = STEPS.load(Relaxed).wrapping_add(1);
    STEPS.store(steps, Relaxed);
    if steps.is_multiple_of(PERIOD) {
        check();
    }
}

/// Makes a loop interruptible, more cheaply than [`poll`] in its body.
pub trait Polled: Iterator + Sized {
    #[inline]
    fn polled(self) -> impl Iterator<Item = Self::Item> {
        let mut steps = 0u32;
        self.inspect(move |_| {
            steps = steps.wrapping_add(1);
            if steps.is_multiple_of(PERIOD) {
                check();
            }
        })
    }
}

impl<I: Iterator> Polled for I {}

/// An interruptible unstable sort.
pub fn sort_by<T>(items: &mut [T], compare: impl Fn(&T, &T) -> Ordering) {
    // Polling in every comparison would double the time of a sort on integers. So the slice is cut
    // at medians until its pieces sort in a few milliseconds, and only the first cuts poll.
    const SHORT: usize = 1 << 17;
    const LONG: usize = 1 << 22;
    if items.windows(2).polled().all(|pair| compare(&pair[0], &pair[1]).is_le()) {
        return;
    }

    let mut pieces = vec![items];
    while let Some(piece) = pieces.pop() {
        check();
        let middle = piece.len() / 2;
        let (low, _, high) = match piece.len() {
            ..SHORT => {
                piece.sort_unstable_by(&compare);
                continue;
            }
            SHORT..LONG => piece.select_nth_unstable_by(middle, &compare),
            _ => piece.select_nth_unstable_by(middle, |a, b| {
                poll();
                compare(a, b)
            }),
        };
        pieces.extend([low, high]);
    }
}

/// [`sort_by`] on a key.
pub fn sort_by_key<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    sort_by(items, |a, b| key(a).cmp(&key(b)));
}

/// An interruptible `vec![value; len]`: touching fresh memory is slow enough to matter.
pub fn filled<T: Clone>(value: T, len: usize) -> Vec<T> {
    const ITEMS_BETWEEN_CHECKS: usize = 1 << 18;
    let mut items = Vec::with_capacity(len);
    while items.len() < len {
        items.resize(len.min(items.len() + ITEMS_BETWEEN_CHECKS), value.clone());
        if items.len() < len {
            check();
        }
    }
    items
}
