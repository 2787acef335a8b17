#!/usr/bin/env bash
# Sourced by the other scripts.

PG_CONFIG=${PG_CONFIG:-pg_config}

say() { printf 'sbp: %s\n' "$*" >&2; }

die() {
    say "$@"
    exit 1
}

have() { command -v "$1" >/dev/null; }

pg_major() { "$PG_CONFIG" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/'; }

sbp_version() { sed -n 's/^version = "\(.*\)"$/\1/p' "$(dirname "${BASH_SOURCE[0]}")/../Cargo.toml"; }

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif have sudo; then
        sudo "$@"
    else
        die "this needs root, and sudo is not installed: $*"
    fi
}

# Runs a server program under with-postgres. PostgreSQL refuses to run as root.
as_server() (
    cd "$SBP_SCRATCH" || exit
    if ((EUID == 0)); then
        setpriv --reuid "$(stat -c %u .)" --regid "$(stat -c %g .)" --clear-groups "$@"
    else
        "$@"
    fi
)

apt_get() {
    # needrestart would otherwise restart running servers on Ubuntu.
    as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
        apt-get -qq -y --no-install-recommends --no-upgrade "$@" </dev/null >/dev/null
}

apt_install() (
    have apt-get || die "install your system's equivalents of these Debian packages: $*"
    say "installing with apt-get: $*"
    apt_get update || exit
    if [[ " $* " =~ \ postgresql(-[0-9]+)?\  ]]; then
        # Left alone, the server package would create a cluster and start it.
        no_cluster=/etc/postgresql-common/createcluster.d/sbp-setup.conf
        apt_get install postgresql-common || exit
        trap 'as_root rm -f "$no_cluster"' EXIT
        as_root install -D -m 644 /dev/null "$no_cluster"
        echo 'create_main_cluster = false' | as_root tee "$no_cluster" >/dev/null
    fi
    apt_get install "$@"
)

# Creates a cluster under with-postgres and starts it. Its directory is also that of its socket.
start_cluster() {
    as_server "$SBP_BINDIR/initdb" -D "$1" -U postgres -A trust -E UTF8 --no-locale --no-sync >/dev/null
    as_server "$SBP_BINDIR/pg_ctl" start -s -w -D "$1" -l "$1/server.log" \
        -o "-c listen_addresses= -k $1 -c fsync=off -c jit=off -c work_mem=64MB"
}

# Prints the folder of programs of a Python environment, under the build folder, that has these packages.
python_with() {
    local venv
    venv=$(realpath -m "${CARGO_TARGET_DIR:-$(dirname "${BASH_SOURCE[0]}")/../target}")/python
    if [[ ! -x $venv/bin/pip ]]; then
        python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv || return
        python3 -m venv --clear "$venv" || return
    fi
    "$venv/bin/pip" install --quiet --disable-pip-version-check "$@" >&2 && echo "$venv/bin"
}
