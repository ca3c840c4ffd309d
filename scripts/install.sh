#!/usr/bin/env bash
# Makes .venv, on the environment's DOLFINx if it is 0.9 or later and on the pinned wheel otherwise.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() { echo "install: $*" >&2; exit 1; }

pythons() {
    if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; return; fi
    printf '%s\n' python3 python python3.13 python3.12 python3.14 /usr/bin/python3
    # pyenv's shims work only for the active version, so look at its folders too.
    ls -d "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python3 2>/dev/null || true
    ls -d "$(pyenv root 2>/dev/null)"/versions/3.1[2-9]*/bin/python3 2>/dev/null || true
}

first_that_runs() {
    pythons | while read -r python; do
        if "$python" -c "import sys
assert sys.version_info >= (3, 12) and sys.prefix != '$PWD/.venv'
$1" >/dev/null 2>&1 </dev/null; then echo "$python"; break; fi
    done || true
}

python=$(first_that_runs "from mpi4py import MPI
import dolfinx, slepc4py
assert tuple(map(int, dolfinx.__version__.split('.')[:2])) >= (0, 9)")
own_solver=$python
if [ -z "$own_solver" ]; then
    python=$(first_that_runs "")
    [ -n "$python" ] || fail "no Python 3.12 or later was found; install one, or name it: make PYTHON=/path"
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the solver's wheel is for Linux on x86-64; install DOLFINx 0.9 or later, or use the Dockerfile"
fi

missing=""
command -v "${CC:-gcc}" >/dev/null || missing+=" gcc"
"$python" -c "import ensurepip" 2>/dev/null || missing+=" python3-venv"
[ -f "$("$python" -c "import sysconfig; print(sysconfig.get_path('include'))")/Python.h" ] ||
    missing+=" python3-dev"
[ -z "$missing" ] || fail "missing system packages:$missing (on Debian or Ubuntu: apt install$missing)"

if [ -n "$own_solver" ]; then
    "$python" -m venv --system-site-packages .venv
    # A virtual environment inherits nothing from another one.
    "$python" -c "import site; print(f'import site; site.addsitedir({site.getsitepackages()[0]!r})')" \
        >"$(.venv/bin/python -c "import site; print(site.getsitepackages()[0])")/solver.pth"
    .venv/bin/python -m pip install --quiet --editable ".[test]"
else
    "$python" -m venv .venv
    .venv/bin/python -m pip install --quiet --editable ".[solver,test]"
fi
.venv/bin/python -c "import oed.models.weak_form" ||
    fail "DOLFINx does not load; install the system package of the library that is named above"
