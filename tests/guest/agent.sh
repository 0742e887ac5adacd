# shellcheck shell=bash
# Runs the scripts that a test sends to its guest. A script ends with a NUL; its answer is its
# output, a NUL, its exit status and a NUL.

# Forgets all cached file data, names and attributes.
cold() {
  sync
  echo 3 >/proc/sys/vm/drop_caches
}

# Runs a script in a subshell that stops at the first failing command, and names it.
strictly() (
  set -eEo pipefail
  trap 'echo "status $? from: $BASH_COMMAND" >&2' ERR
  eval "$1"
)

printf '\0%s\0' 0
while IFS= read -r -d '' script; do
  eval "$script" </dev/null
  printf '\0%s\0' $?
done
