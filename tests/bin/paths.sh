# shellcheck shell=bash
# Where the test scripts find their own files, and keep what they install.
tests=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/weft-tests
export PATH=$tests/bin:$cache/tools/bin:$PATH:/usr/sbin:/sbin
