//! `sbp_treemap`: the core's treemap as an SVG.
//!
//! Start at [`picture::draw`]. [`legend`] has the colour and the name of each bin, and [`markup`] makes text fit
//! for the document.

mod legend;
mod markup;
mod picture;

use pgrx::pg_sys;

use crate::packing::read::Dataset;
use crate::packing::resolve::{Purpose, Request};
use crate::packing::solve::Solved;
use crate::pg::sql_function;

sql_function!(sbp_treemap, |call| {
    let request = Request::new(call, 0, Purpose::Report);
    let data = Dataset::read(&request);
    let solved = Solved::new(&request, &data);
    call.parsed(pg_sys::TEXTOID, &picture::draw(&request, &data, &solved))
});
