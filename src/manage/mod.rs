//! TODO

pub mod advice;
pub mod check;
pub mod convert;
pub mod define;
pub mod loading;
pub mod preview;
pub mod revert;
pub mod status;
