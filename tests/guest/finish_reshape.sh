# shellcheck shell=bash
# For each /out/ARRAY.expected: Linux assembles the array in mid-reshape, goes on with it, and finds
# those bytes at the start. It finishes all but the large ones.
source tests/guest/lib.sh

md=/sys/block/md0/md
has_moved() { [[ $(<$md/reshape_position) == none ]] || (($(<$md/reshape_position) * 512 >= $1)); }

for expected in /out/*.expected; do
  array=${expected#/out/} array=${array%.expected}
  bytes=$(stat -c %s "$expected")
  step "$array"
  disks_of "$array"
  mdadm --assemble --run /dev/md0 "${disks[@]}" || fail "Linux does not assemble $array"
  if holds $md/array_state read-auto; then mdadm --readwrite /dev/md0; fi
  if [[ $array == large-* ]]; then
    await has_moved "$bytes"
  else
    echo 1000000 >$md/sync_speed_min
    await holds $md/reshape_position none
    settle
    # A RAID 0 is left as a RAID 4 with no parity member.
    [[ $array == *-0 ]] || assert_no_mismatch
  fi
  head -c "$bytes" /dev/md0 | cmp - "$expected" || fail "Linux reads other bytes"
  await mdadm --stop --quiet /dev/md0
done
