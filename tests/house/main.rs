//! The shape of the source: its floors, its imports and its habits. These tests need no server.

mod floors;
mod habits;
mod imports;
mod source;
