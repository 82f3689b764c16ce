#!/bin/sh
# Installs this checkout with some extras into an environment: tools/install.sh .venv/bin/python test
# uv does that several times as fast as pip, but does not read pip's settings. It is given pip's index and
# certificates, and whatever it cannot do with those is left to pip.
set -eu
python=$1
project=".[$2]"

settings=$("$python" -m pip config list)

# What the environment sets is listed first, and counts over what the files set.
setting() {
  printf '%s\n' "$settings" | sed -n "s/^[^=]*\.$1='\(.*\)'$/\1/p" | head -n 1
}

install_with_uv() (
  [ -z "$(setting no-index)$(setting proxy)" ] || exit 1 # uv would go where pip is told not to
  index=$(setting index-url)
  certificates=$(setting cert)
  [ -z "$index" ] || export UV_DEFAULT_INDEX="$index"
  [ -z "$certificates" ] || export SSL_CERT_FILE="$certificates"
  "$python" -m pip install --quiet --no-compile uv &&
    "$python" -m uv pip install --quiet --python "$python" --editable "$project" --reinstall-package gpudecode
)

install_with_uv || "$python" -m pip install --quiet --no-compile --editable "$project"
