#!/usr/bin/env bash
# Build the project's virtual environment, with CHOLMOD where that is possible.
# Usage: scripts/setup.sh VENV EXTRAS
set -euo pipefail
cd "$(dirname "$0")/.."
venv=$1 extras=$2 python=${PYTHON:-python3}

apt_install() {
    [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null || return 1
    local missing=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} = 0 ] && return
    echo "Installing ${missing[*]}"
    apt-get update -qq || true  # one broken source must not block the others
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# scikit-sparse 0.5 needs SuiteSparse 7.4.
scikit_sparse_requirement() {
    local found
    found=$(dpkg-query -W -f '${Version}' libsuitesparse-dev 2>/dev/null || true)
    if [ -n "$found" ] && dpkg --compare-versions "${found#*:}" lt 7.4; then
        echo 'scikit-sparse==0.4.16'
    else
        echo 'scikit-sparse>=0.5.1,<0.6'
    fi
}

install_cholmod() {
    "$venv/bin/python" -c 'import sksparse.cholmod' 2>/dev/null && return
    # Without OpenBLAS, SuiteSparse brings the reference BLAS, which is several times slower.
    apt_install libsuitesparse-dev libopenblas0-pthread g++ || true
    "$venv/bin/python" -c 'import os, sysconfig; exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
        apt_install python3-dev || true
    for requirement in "$(scikit_sparse_requirement)" 'scikit-sparse==0.4.16'; do
        echo "Building $requirement"
        "$venv/bin/pip" install "$requirement" >>"$venv/cholmod-build.log" 2>&1 &&
            "$venv/bin/python" -c 'import sksparse.cholmod' && return
    done
    return 1
}

if ! "$python" -c 'import sys; exit(sys.version_info < (3, 11))' 2>/dev/null; then
    command -v "$python" >/dev/null || apt_install python3 || true
    "$python" -c 'import sys; exit(sys.version_info < (3, 11))' ||
        { echo "sfgdpc-sparse needs Python 3.11 or later: make demo PYTHON=python3.11" >&2; exit 1; }
fi
if [ ! -x "$venv/bin/pip" ]; then
    "$python" -c 'import ensurepip' 2>/dev/null || apt_install python3-venv || true
    "$python" -m venv "$venv"
fi
echo "Installing sfgdpc-sparse[$extras] in $venv"
"$venv/bin/pip" install --quiet --editable ".[$extras]"

install_cholmod || cat >&2 <<END
CHOLMOD is not available (see $venv/cholmod-build.log); carrying on with the other solvers.
To get it, install SuiteSparse and a tuned BLAS, then remove $venv and run make again:
  Debian, Ubuntu:  sudo apt-get install libsuitesparse-dev libopenblas0-pthread g++ python3-dev
  macOS:           brew install suite-sparse
END
