//! Times short statements with pgbench, which adds less of its own than the test client does.

use std::fs;

use sbp_tests::{Cluster, Db};

use crate::timing::median;

const ROUNDS: usize = 3;

/// Scripts for pgbench, of which each transaction runs one at random.
pub struct Load {
    pub scripts: Vec<String>,
    pub is_prepared: bool,
}

impl Load {
    pub fn of(script: String) -> Load {
        Load { scripts: vec![script], is_prepared: false }
    }

    /// The mean milliseconds of a transaction, over one second.
    pub fn time(&self, cluster: &Cluster, db: &Db, options: &str) -> f64 {
        let mut command = cluster.command("pgbench");
        command
            .args(["-n", "-T1", "-M", if self.is_prepared { "prepared" } else { "simple" }])
            .env("PGOPTIONS", options);
        for (number, script) in self.scripts.iter().enumerate() {
            let file = cluster.host().join(format!("script_{number}.sql"));
            fs::write(&file, format!("{script};\n")).expect("write a script");
            command.arg("-f").arg(file);
        }
        let report = cluster.check(command.arg(db.name()));
        let rate = report
            .lines()
            .find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse::<f64>().ok());
        1000.0 / rate.expect("a rate")
    }
}

/// Measures each in turn, several times, and gives the median of each.
pub fn in_turn<T>(cases: &[T], mut measure: impl FnMut(&T) -> f64) -> Vec<f64> {
    let rounds: Vec<Vec<f64>> = (0..ROUNDS).map(|_| cases.iter().map(&mut measure).collect()).collect();
    (0..cases.len()).map(|at| median(rounds.iter().map(|round| round[at]).collect())).collect()
}
