#!/bin/sh
# Installs this checkout with some extras into an environment: tools/install.sh .venv/bin/python test
# uv does that several times as fast as pip. Whatever uv cannot do is left to pip.
set -eu
python=$1
project=".[$2]"
. "$(dirname "$0")/uv_settings.sh"

install_with_uv() (
  [ -z "$(setting no-index)$(setting proxy)" ] || exit 1 # uv would go where pip is told not to
  "$python" -m pip install --quiet --no-compile uv &&
    "$python" -m uv pip install --quiet --python "$python" --editable "$project" --reinstall-package gpudecode
)

install_with_uv || "$python" -m pip install --quiet --no-compile --editable "$project"
