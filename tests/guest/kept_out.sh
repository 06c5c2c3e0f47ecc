# shellcheck shell=bash
# Linux starts no array whose commit log may hold something, not even by force.
source tests/guest/lib.sh

disks_of logging
if mdadm --assemble --force --run /dev/md0 "${disks[@]}"; then
  fail "Linux has started an array without its commit log"
fi
