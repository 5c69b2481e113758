#!/bin/bash
# Build .venv with the full stack: MPI, PETSc and parallel HDF5.
#
#   scripts/setup.sh         what a run needs
#   scripts/setup.sh test    also what the tests need
#
# A Python that has the stack already (cluster modules, conda; name it with PYTHON=...) is used as it is,
# without root. Otherwise the stack comes from Debian's or Ubuntu's packages.
set -euo pipefail
cd "$(dirname "$0")/.."

extra=${1:-}
stamp=.venv/.ready$extra
if [ "$stamp" -nt pyproject.toml ] && [ "$stamp" -nt scripts/setup.sh ] && command -v mpiexec >/dev/null; then
    exit 0
fi

apt_install() {
    local root=()
    [ "$(id -u)" = 0 ] || root=(sudo)
    "${root[@]}" apt-get update -qq &&
        "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

has_stack() { "$1" scripts/stack.py check 2>/dev/null; }

find_python() {
    for candidate in ${PYTHON:-python3 /usr/bin/python3}; do
        if has_stack "$candidate"; then
            python=$candidate
            return
        fi
    done
    return 1
}

if ! has_stack .venv/bin/python; then
    if ! find_python; then
        if [ -n "${PYTHON:-}" ] || ! command -v apt-get >/dev/null; then
            "${PYTHON:-python3}" scripts/stack.py check || true
            echo "setup: no Python with mpi4py, petsc4py and parallel h5py was found; see docs/install.md" >&2
            exit 1
        fi
        echo "Installing Open MPI, PETSc and parallel HDF5 with apt ..."
        apt_install openmpi-bin libopenblas0 python3-mpi4py python3-petsc4py-real python3-petsc4py python3-h5py-mpi \
            python3-scipy python3-venv
        python=/usr/bin/python3
    fi
    rm -rf .venv
    "$python" -m venv --system-site-packages .venv || { apt_install python3-venv && "$python" -m venv --system-site-packages .venv; }
    "$python" scripts/stack.py link .venv
fi

echo "Installing hpc-swim into .venv ..."
.venv/bin/python -m pip install --quiet --disable-pip-version-check --no-compile --constraint .venv/constraints.txt \
    -e ".[export${extra:+,$extra}]"
# Byte-compiling on all cores, and without the libraries' own tests, takes a fraction of pip's time.
.venv/bin/python -m compileall -qq -j 0 -x '/(tests|cuda)/' .venv/lib hpc_swim || true

# The SLURM tests start a private cluster. Without root they use the SLURM that is there, or skip.
if [ "$extra" = test ] && [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null && ! command -v slurmctld >/dev/null; then
    echo "Installing SLURM for the tests with apt ..."
    apt_install slurmctld slurmd slurm-client munge libpmix-dev
fi

.venv/bin/python scripts/stack.py check
touch .venv/.ready "$stamp"
