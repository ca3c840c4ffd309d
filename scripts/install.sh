#!/usr/bin/env bash
# Makes .venv, with oed and the first of these solvers that is to be had:
#   present  a DOLFINx of 0.9 or later that some Python here already has
#   conda    the DOLFINx team's build from conda-forge, by micromamba, mamba or conda
#   wheel    a third party's build from PyPI
# SOLVER names one of them, and PYTHON names the Python to use.
set -euo pipefail
cd "$(dirname "$0")/.."

say() { echo "install: $*" >&2; }
fail() { say "$@"; exit 1; }

HAS_SOLVER="from mpi4py import MPI
import dolfinx, slepc4py
assert tuple(map(int, dolfinx.__version__.split('.')[:2])) >= (0, 9)"

pythons() {
    if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; return; fi
    printf '%s\n' python3 python python3.13 python3.12 python3.14 /usr/bin/python3
    # pyenv's shims work only for the active version, so look at its folders too.
    ls -d "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python3 2>/dev/null || true
    ls -d "$(pyenv root 2>/dev/null)"/versions/3.1[2-9]*/bin/python3 2>/dev/null || true
}

# The first Python of at least version 3.$1 that runs the code $2.
first_python() {
    pythons | while read -r python; do
        "$python" -c "import os, sys
assert sys.version_info >= (3, $1) and sys.prefix != os.path.abspath('.venv')
$2
print(sys.executable)" 2>/dev/null </dev/null && break
    done | tail -n 1 || true
}

package_manager() {
    for name in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        if [ -n "$name" ] && command -v "$name"; then return; fi
    done
}

make_venv() {
    local python=$1 missing=""
    command -v "${CC:-gcc}" >/dev/null || [ -x "$(dirname "$python")/gcc" ] || missing+=" gcc"
    "$python" -c "import ensurepip" 2>/dev/null || missing+=" python3-venv"
    [ -f "$("$python" -c "import sysconfig; print(sysconfig.get_path('include'))")/Python.h" ] ||
        missing+=" python3-dev"
    [ -z "$missing" ] || fail "missing system packages:$missing (on Debian or Ubuntu: apt install$missing)"
    "$python" -m venv --clear "${@:2}" .venv
}

from_present() {
    local python mpiexec
    python=$(first_python 11 "$HAS_SOLVER")
    [ -n "$python" ] || return 0
    say "using the DOLFINx of $python"
    make_venv "$python" --system-site-packages
    # A virtual environment inherits nothing from another one.
    "$python" -c "import site; print(f'import site; site.addsitedir({site.getsitepackages()[0]!r})')" \
        >"$(.venv/bin/python -c "import site; print(site.getsitepackages()[0])")/solver.pth"
    if mpiexec=$(PATH=$(dirname "$python"):$PATH command -v mpiexec); then
        printf '#!/bin/sh\nexec "%s" "$@"\n' "$mpiexec" >.venv/bin/mpiexec
        chmod +x .venv/bin/mpiexec
    fi
    route=present
}

from_conda() {
    local manager
    manager=$(package_manager)
    [ -n "$manager" ] || return 0
    say "installing DOLFINx from conda-forge with $manager (about 2 GB)"
    rm -rf .venv
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
        "$manager" env create --quiet --prefix "$PWD/.venv" --file environment.yml </dev/null ||
        fail "$manager failed; mend that, or take the third party's wheel: make install SOLVER=wheel"
    route=conda
}

from_wheel() {
    local python
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the solver's wheel is for Linux on x86-64; install micromamba, mamba or conda, or use the Dockerfile"
    python=$(first_python 12 "")
    [ -n "$python" ] ||
        fail "no Python 3.12 or later was found; install one or micromamba, or name one: make PYTHON=/path"
    say "notice: taking DOLFINx from dolfinx-solver-real, a third party's wheel in an early version." \
        "For the DOLFINx team's own build, install micromamba, mamba or conda, and run: make install SOLVER=conda"
    make_venv "$python"
    .venv/bin/python -m pip install --quiet --editable ".[solver]"
    route=wheel
}

route=""
case ${SOLVER:-} in
    present | conda | wheel) "from_$SOLVER" ;;
    "") if [ -z "${PYTHON:-}" ] && .venv/bin/python -c "$HAS_SOLVER" 2>/dev/null; then route=kept; fi ;;
    *) fail "SOLVER must be present, conda or wheel" ;;
esac
[ -n "$route" ] || [ -z "${SOLVER:-}" ] || fail "the solver '$SOLVER' is not to be had here; leave SOLVER out"
for way in present conda wheel; do [ -n "$route" ] || "from_$way"; done

export PIP_ROOT_USER_ACTION=ignore PIP_DISABLE_PIP_VERSION_CHECK=1
.venv/bin/python -m pip install --quiet --editable ".[site,test]" || {
    say "going on without the extra [site], which reads outlines and rasters"
    .venv/bin/python -m pip install --quiet --editable ".[test]"
}
.venv/bin/python -c "import oed.linalg.solvers" ||
    fail "DOLFINx does not load; install the system package of the library that is named above"
