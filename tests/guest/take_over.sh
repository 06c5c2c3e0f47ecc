# shellcheck shell=bash
# For each /out/ARRAY.expected: Linux assembles the array and finds those bytes, with no mismatch.
# It then writes /out/patch over the start.
source tests/guest/lib.sh

modprobe linear

for expected in /out/*.expected; do
  array=${expected#/out/} array=${array%.expected}
  step "$array"
  disks_of "$array"
  assemble "${disks[@]}"
  dd if=/dev/md0 bs=4M status=none | cmp - "$expected" || fail "Linux reads other bytes"
  assert_no_mismatch
  dd if=/out/patch of=/dev/md0 bs=1M conv=fsync status=none
  stop_md
done
