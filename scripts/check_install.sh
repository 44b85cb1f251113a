#!/usr/bin/env bash
# Installs the last commit as users do, from a wheel and from a git URL, and runs a problem.
set -euo pipefail
cd "$(dirname "$0")/.."

repository=$PWD
python=$repository/.venv/bin/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
url=$("$python" -c 'import pathlib; print(pathlib.Path.cwd().as_uri())')

git clone --quiet "$url" "$scratch/source"
cd "$scratch"
"$python" -m build --no-isolation --outdir dist source >build.log 2>&1 || {
    cat build.log
    exit 1
}

for requirement in "$scratch"/dist/*.whl "git+$url"; do
    echo "Installing $requirement"
    folder=$(mktemp -d -p "$scratch")
    "$python" -m venv "$folder/environment"
    "$folder/environment/bin/pip" install --quiet --disable-pip-version-check "$requirement"
    (cd "$folder" && environment/bin/fe-opt run poisson_control)
    rm -rf "$folder"
done
echo "The wheel and the git URL both install and run."
