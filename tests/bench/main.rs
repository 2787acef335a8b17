//! Benchmarks through SQL, one module each. The first argument names the one to run.
//!
//! They print Markdown for `docs/benchmarks.md` and `docs/quality.md`, and never fail for being slow.

mod layout;
mod map;
mod paths;
mod pgbench;
mod quality;
mod rebalance;
mod shards;
mod speed;
mod table;
mod timing;
mod workload;

use std::process::ExitCode;

const BENCHMARKS: &[(&str, fn())] = &[
    ("layout", layout::run),
    ("quality", quality::run),
    ("rebalance", rebalance::run),
    ("shards", shards::run),
    ("speed", speed::run),
];

fn main() -> ExitCode {
    let wanted = std::env::args().nth(1).unwrap_or_default();
    let Some((_, run)) = BENCHMARKS.iter().find(|(name, _)| *name == wanted) else {
        let names: Vec<_> = BENCHMARKS.iter().map(|(name, _)| *name).collect();
        eprintln!("usage: bench {}", names.join("|"));
        return ExitCode::FAILURE;
    };
    run();
    ExitCode::SUCCESS
}
