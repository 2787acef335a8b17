//! The units that everything is counted in. Ids index plain vectors and slices.

/// A leaf's weight or a bin's capacity, in whole units.
pub type Weight = u64;

/// Dispersal, with each node counted as often as its cost says.
pub type Cost = u64;

/// Defines an id: a `u32` of its own type, which can index a slice or a vector.
macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u32);

        impl $name {
            /// Stands for no id at all. It sorts after every real id.
            pub const NONE: Self = Self(u32::MAX);

            #[inline]
            pub fn new(index: usize) -> Self {
                debug_assert!(index < u32::MAX as usize);
                Self(index as u32)
            }

            #[inline]
            pub fn index(self) -> usize {
                self.0 as usize
            }

            #[inline]
            pub fn is_some(self) -> bool {
                self != Self::NONE
            }

            #[inline]
            pub fn is_none(self) -> bool {
                self == Self::NONE
            }
        }

        $crate::ids::index_by!($name, [T]);
        $crate::ids::index_by!($name, Vec<T>);
    };
}

macro_rules! index_by {
    ($name:ident, $container:ty) => {
        impl<T> std::ops::Index<$name> for $container {
            type Output = T;

            #[inline]
            fn index(&self, id: $name) -> &T {
                &self[id.index()]
            }
        }

        impl<T> std::ops::IndexMut<$name> for $container {
            #[inline]
            fn index_mut(&mut self, id: $name) -> &mut T {
                &mut self[id.index()]
            }
        }
    };
}

pub(crate) use {id, index_by};

id! {
    /// A row of the input, numbered so that siblings are in key order.
    RowId
}

id! {
    /// An internal node, numbered in preorder: a subtree is a run of ids.
    NodeId
}

id! {
    /// A leaf, numbered from left to right: a subtree's leaves are a run of ids.
    LeafId
}

id! {
    /// A bin, counted from 0.
    BinId
}

impl NodeId {
    /// The implicit root, which every tree has.
    pub const ROOT: Self = Self(0);
}
