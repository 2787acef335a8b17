//! The `algo` argument.

use super::values::normalized;
use crate::pg::Failure;

/// The algorithm that a call names. `Current` packs nothing: it takes the bins that the rows have.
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

impl Algo {
    /// Every algorithm, in the order in which a HINT lists them.
    const ALL: [Self; 7] =
        [Self::Auto, Self::Approx, Self::Simple, Self::SmartSimple, Self::Range, Self::Ffd, Self::Current];

    /// The algorithm with this name. Raises an error if there is none.
    pub fn named(name: &str) -> Self {
        let wanted = normalized(name);
        Self::ALL.into_iter().find(|algo| algo.name() == wanted).unwrap_or_else(|| {
            Failure::invalid(format!("unknown algorithm \"{name}\""))
                .hint(format!("The algorithms are {}.", Self::ALL.map(Self::name).join(", ")))
                .raise()
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Approx => "approx",
            Self::Simple => "simple",
            Self::SmartSimple => "smart_simple",
            Self::Range => "range",
            Self::Ffd => "ffd",
            Self::Current => "current",
        }
    }
}
