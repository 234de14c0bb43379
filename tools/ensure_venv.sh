#!/bin/sh
# Usage: ensure_venv.sh FOLDER PYTHON...
# Keeps the environment in FOLDER if it works, and otherwise makes a new one with PYTHON.
# FOLDER/.made is as old as the environment, which tells make when to install again.
set -eu

folder=$1
shift
oldest=$(sed -n 's/^requires-python = ">=\([0-9.]*\).*/\1/p' pyproject.toml)

fail() {
    echo "$*" >&2
    exit 1
}

is_recent() {
    "$@" -c "import sys; sys.exit(sys.version_info < (${oldest%%.*}, ${oldest#*.}))" 2>/dev/null
}

if [ -d "$folder/Scripts" ]; then
    fail "$folder was made for Windows, so make cannot use it. Use the README's PowerShell commands."
fi

if is_recent "$folder/bin/python"; then
    # Some tools make environments without pip.
    [ -e "$folder/bin/pip" ] || "$folder/bin/python" -m ensurepip --default-pip || true
    [ -e "$folder/bin/pip" ] || [ ! -e "$folder/bin/pip3" ] || ln -s pip3 "$folder/bin/pip"
    status=0
    message=$("$folder/bin/pip" --version 2>&1) || status=$?
    if [ "$status" -eq 0 ]; then
        [ -e "$folder/.made" ] || touch "$folder/.made"
        exit 0
    fi
    # In a moved folder pip cannot start (126 or 127), and after an upgrade of Python it is gone.
    if [ "$status" -lt 126 ] && "$folder/bin/python" -c "import pip" 2>/dev/null; then
        fail "pip fails in $folder, and a new environment would not mend that: $message"
    fi
fi

fix="Install one, and name it, as in: make demo PYTHON=python$oldest"
version=$("$@" --version 2>&1) || fail "bdl needs Python $oldest or later, but '$*' does not run. $fix"
is_recent "$@" || fail "bdl needs Python $oldest or later, but '$*' is $version. $fix"
"$@" -c "import ensurepip" 2>/dev/null ||
    fail "'$*' cannot make a virtual environment. On Debian and Ubuntu, install python3-venv."

# If the old environment is active, PYTHON may be inside it.
python=$("$@" -c "import sys; print(sys._base_executable)")
if [ -f "$folder/pyvenv.cfg" ] && [ ! -e "$folder/pyproject.toml" ]; then
    echo "Replacing $folder, which is broken or was made by a Python older than $oldest."
    rm -rf "${folder%/}"
elif [ -n "$(ls -A "$folder" 2>/dev/null)" ]; then
    fail "$folder is not a virtual environment, so it is left alone. Move it away, and try again."
fi
"$python" -m venv "$folder"
touch "$folder/.made"
