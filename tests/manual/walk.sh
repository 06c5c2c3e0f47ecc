#!/usr/bin/env bash
# Carries out the steps that walk.rs has written to the folder $1, in the current folder.
set -euo pipefail

steps=$1 step='' jobs=() outputs=()
trap 'kill -KILL "${jobs[@]}" 2>/dev/null || true' EXIT

# expect STATUS EXPECTED OUTPUT
expect() {
  (($1 != $2)) || return 0
  echo "this exited with $1 and not with $2:"
  cat "${3%.out}" "$3"
  exit 1
}

# run STATUS
run() {
  local status=0
  bash -e -o pipefail "$steps/$step" &>"$steps/$step.out" || status=$?
  expect "$status" "$1" "$steps/$step.out"
}

# start TEXT: leaves the command running once it has printed TEXT.
start() {
  local output=$steps/$step.out
  # A shell's background jobs ignore Ctrl-C.
  env --default-signal=INT bash -c "exec $(<"$steps/$step")" &>"$output" &
  jobs+=($!) outputs+=("$output")
  until grep -qsF "$1" "$output"; do
    kill -0 $! || { cat "$steps/$step" "$output" && exit 1; }
    sleep 0.1
  done
}

# interrupt STATUS
interrupt() {
  local status=0
  kill -INT "${jobs[-1]}"
  wait "${jobs[-1]}" || status=$?
  expect "$status" "$1" "${outputs[-1]}"
  unset 'jobs[-1]' 'outputs[-1]'
}

# save NAME
save() { cp "$steps/$step" "$1"; }

# shellcheck source=/dev/null
source "$steps/plan"
