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
