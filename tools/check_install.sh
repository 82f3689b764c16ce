#!/bin/sh
# Installs gpudecode outside the checkout in two ways, and runs the manual's examples with each.
# Usage: tools/check_install.sh .venv/bin/python
set -eu
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
checkout=$(cd "$(dirname "$0")/.." && pwd)
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cd "$folder"
. "$checkout/tools/uv_settings.sh"

dependencies() {
  environment=$1
  shift
  "$python" -m venv "$environment"
  "$python" -m uv pip install --quiet --python "$environment" --requirements "$checkout/pyproject.toml" --extra all "$@"
}

examples() {
  environment=$1
  shift
  "$environment/bin/python" -c 'import gpudecode.backends._cpu, gpudecode.sources._walk'
  (cd "$checkout" && "$folder/$environment/bin/python" tools/examples.py "$@") >log 2>&1 || { cat log && exit 1; }
}

echo "A wheel, on the lowest version of each dependency"
dependencies lowest --resolution lowest-direct
"$python" -m uv build --quiet --out-dir dist "$checkout" # by way of the source archive
"$python" -m uv pip install --quiet --python lowest --no-deps dist/*.whl
examples lowest README.md docs/python.md docs/packed.md docs/places.md docs/time.md
# Only a large CSV file is written by pyarrow, and no example shows the help.
(lowest/bin/gpudecode sample msm -o msm && lowest/bin/gpudecode run msm -o grid.csv && lowest/bin/gpudecode run --help) >log 2>&1 ||
  { cat log && exit 1; }

echo "The git URL of the last commit, with the pip of a new environment and the newest dependencies"
dependencies newest
newest/bin/python -m pip install --quiet --no-compile "gpudecode[all] @ git+file://localhost$checkout"
examples newest README.md
