//! The `algo` argument.

use super::given::{names, normal};
use crate::pg::Failure;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algo {
    Auto,
    Approx,
    Simple,
    SmartSimple,
    Range,
    Ffd,
    Current,
}

const ALGOS: [(&str, Algo); 7] = [
    ("auto", Algo::Auto),
    ("approx", Algo::Approx),
    ("simple", Algo::Simple),
    ("smart_simple", Algo::SmartSimple),
    ("range", Algo::Range),
    ("ffd", Algo::Ffd),
    ("current", Algo::Current),
];

impl Algo {
    pub fn named(name: &str) -> Self {
        ALGOS.iter().find(|algo| algo.0 == normal(name)).map(|algo| algo.1).unwrap_or_else(|| {
            Failure::invalid(format!("unknown algorithm \"{name}\""))
                .hint(format!("The algorithms are {}.", names(&ALGOS)))
                .raise()
        })
    }

    pub fn name(self) -> &'static str {
        ALGOS.iter().find(|(_, algo)| *algo == self).map_or("", |(name, _)| name)
    }
}
