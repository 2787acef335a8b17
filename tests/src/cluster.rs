//! A PostgreSQL cluster that listens only on a Unix socket in its own directory.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::Db;

/// The shutdown modes of `pg_ctl`. After `Immediate`, the next start runs crash recovery.
#[derive(Clone, Copy, Debug)]
pub enum Stop {
    Smart,
    Fast,
    Immediate,
}

/// Stopped and removed on drop. Any number can run at once.
pub struct Cluster {
    dir: PathBuf,
}

impl Cluster {
    /// The cluster for tests that need only a database. It runs until `with-postgres` ends.
    pub fn shared() -> &'static Cluster {
        static SHARED: LazyLock<Cluster> = LazyLock::new(|| Cluster::new(&[]));
        &SHARED
    }

    /// Creates a cluster with these settings and starts it.
    pub fn new(settings: &[(&str, &str)]) -> Cluster {
        let cluster = Cluster::uninitialized();
        let options = ["-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"];
        cluster.check(cluster.command("initdb").args(options));
        cluster.configure(&[("listen_addresses", ""), ("fsync", "off"), ("jit", "off")]);
        cluster.listen(settings);
        cluster
    }

    /// Starts a hot standby that streams from this cluster.
    pub fn standby(&self) -> Cluster {
        let standby = Cluster::uninitialized();
        let options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "-D"];
        self.check(self.command("pg_basebackup").args(options).arg(standby.data_dir()));
        standby.listen(&[]);
        standby
    }

    pub fn start(&self) {
        self.check(self.command("pg_ctl").args(["start", "-w", "-l", "server.log"]));
    }

    /// Starts the server with each process held to this much address space, as by `ulimit -v`.
    pub fn start_within(&self, megabytes: u64) {
        let script = format!(r#"ulimit -v {} && exec "$0" start -w -l server.log"#, megabytes * 1024);
        self.check(self.command("/bin/sh").args(["-c", &script]).arg(self.command("pg_ctl").get_program()));
    }

    pub fn stop(&self, mode: Stop) {
        self.check(&mut self.stop_command(mode));
    }

    /// Restarts with these settings added to the earlier ones.
    pub fn restart(&self, settings: &[(&str, &str)]) {
        self.stop(Stop::Fast);
        self.configure(settings);
        self.start();
    }

    /// Connects to a new database that has the extension.
    pub fn database(&self) -> Db {
        let db = self.bare_database("");
        db.run("CREATE EXTENSION sbp");
        db
    }

    /// Connects to a new database without the extension. `options` go to `CREATE DATABASE`.
    pub fn bare_database(&self, options: &str) -> Db {
        let name = unique_name("db");
        self.connect("postgres", "postgres")
            .run(&format!("CREATE DATABASE {name} TEMPLATE template0 {options}"));
        self.connect(&name, "postgres")
    }

    pub fn connect(&self, database: &str, user: &str) -> Db {
        Db::connect(self.host(), database, user)
    }

    /// The socket's directory: the `host` of a connection string.
    pub fn host(&self) -> &Path {
        &self.dir
    }

    /// Makes a directory that the server owns, such as a tablespace needs.
    pub fn make_dir(&self, name: &str) -> PathBuf {
        make_server_dir(self.dir.join(name))
    }

    /// Creates tablespaces that every role may use, each in a directory of its own.
    pub fn create_tablespaces(&self, names: &[&str]) {
        let db = self.connect("postgres", "postgres");
        for name in names {
            db.run(&format!("CREATE TABLESPACE {name} LOCATION '{}'", self.make_dir(name).display()));
            db.run(&format!("GRANT CREATE ON TABLESPACE {name} TO PUBLIC"));
        }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir.join("server.log")).unwrap_or_default()).into_owned()
    }

    /// A PostgreSQL program, such as `psql`, pointed at this cluster and run as the server's user.
    pub fn command(&self, program: &str) -> Command {
        let (uid, gid) = server_user();
        let mut command = Command::new(from_environment("SBP_BINDIR").join(program));
        command.uid(uid).gid(gid).current_dir(&self.dir).stdin(process::Stdio::null());
        command.env("PGDATA", self.data_dir()).env("PGHOST", self.host()).env("PGUSER", "postgres");
        command.env("PGCLIENTENCODING", "UTF8").env("HOME", &self.dir).env("LC_ALL", "C");
        // With this set, pgrx puts a backtrace in DETAIL, where it could satisfy an assertion.
        command.env_remove("RUST_BACKTRACE");
        command
    }

    /// Runs a command that must succeed, and returns what it printed.
    #[track_caller]
    pub fn check(&self, command: &mut Command) -> String {
        let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{command:?}: {errors}\n{}", self.log_tail());
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    fn uninitialized() -> Cluster {
        Cluster { dir: make_server_dir(from_environment("SBP_SCRATCH").join(unique_name("cluster"))) }
    }

    fn listen(&self, settings: &[(&str, &str)]) {
        self.configure(&[("unix_socket_directories", &self.dir.to_string_lossy())]);
        self.configure(settings);
        self.start();
    }

    fn configure(&self, settings: &[(&str, &str)]) {
        let path = self.data_dir().join("postgresql.conf");
        let mut file = OpenOptions::new().append(true).open(path).expect("open postgresql.conf");
        for (name, value) in settings {
            writeln!(file, "{name} = '{}'", value.replace('\'', "''")).expect("write postgresql.conf");
        }
    }

    fn stop_command(&self, mode: Stop) -> Command {
        let mut command = self.command("pg_ctl");
        command.args(["stop", "-w", "-m", &format!("{mode:?}").to_lowercase()]);
        command
    }

    fn data_dir(&self) -> PathBuf {
        self.dir.join("data")
    }

    fn log_tail(&self) -> String {
        let log = self.log();
        let lines: Vec<&str> = log.lines().collect();
        lines[lines.len().saturating_sub(10)..].join("\n")
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // The server may be down already, and with-postgres removes whatever is left.
        let _ = self.stop_command(Stop::Immediate).output();
        let _ = fs::remove_dir_all(&self.dir);
    }
}

/// An identifier that no other test uses.
pub(crate) fn unique_name(prefix: &str) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    format!("{prefix}_{}_{}", process::id(), NEXT.fetch_add(1, Ordering::Relaxed))
}

fn from_environment(name: &str) -> PathBuf {
    std::env::var_os(name).unwrap_or_else(|| panic!("{name} is not set: run this with `make test`")).into()
}

fn server_user() -> (u32, u32) {
    let scratch = fs::metadata(from_environment("SBP_SCRATCH")).expect("find the scratch directory");
    (scratch.uid(), scratch.gid())
}

fn make_server_dir(path: PathBuf) -> PathBuf {
    let (uid, gid) = server_user();
    fs::create_dir(&path).expect("create a directory");
    chown(&path, Some(uid), Some(gid)).expect("give the directory to the server's user");
    path
}
