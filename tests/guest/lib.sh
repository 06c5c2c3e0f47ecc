# shellcheck shell=bash
# Shared by the scripts that run in the guest. Disks are /dev/disk/by-name/ARRAY-ROLE.

uri='nbd+unix:///?socket=/run/nbd'

step() { echo "== $(cut -d. -f1 /proc/uptime) s: $*"; }

fail() {
  echo "FAILED: $*"
  cat /proc/mdstat
  dmesg | tail -n 30
  exit 1
}

# await COMMAND...: repeats it until it succeeds.
await() {
  local deadline=$((SECONDS + 300))
  until "$@"; do
    ((SECONDS < deadline)) || fail "timed out waiting for: $*"
    sleep 0.2
  done
}

# holds FILE VALUE
holds() { [[ $(<"$1") == "$2" ]]; }

# disks_of ARRAY: sets the array `disks`.
# shellcheck disable=SC2034
disks_of() { disks=(/dev/disk/by-name/"$1"-?); }

# loop NAME SECTOR_BYTES: prints the path of a new loop device.
loop() {
  truncate -s 40M "/scratch/$1"
  losetup --find --show --sector-size "$2" "/scratch/$1"
}

# serve ARGUMENT...: starts raidd in the background.
serve() {
  raidd serve --unix /run/nbd --control /run/control "$@" &
  daemon=$!
  await is_serving
}

is_serving() {
  kill -0 "$daemon" || fail "raidd did not start"
  [[ -S /run/nbd ]]
}

stop_serving() {
  kill -TERM "$daemon"
  wait "$daemon"
}

# manage COMMAND ARGUMENT...: runs it on the daemon that `serve` started.
manage() { raidd "$@" --control /run/control; }

attach() {
  nbd-client "$@" /dev/nbd0
  await test -e /sys/block/nbd0/pid
}

detach() {
  nbd-client -d /dev/nbd0
  await test ! -e /sys/block/nbd0/pid
}

# nbd_info KEY: prints what nbdinfo says about the export.
nbd_info() { nbdinfo --no-content "$uri" | grep "$1"; }

# assemble DISK...: starts /dev/md0, which must be complete, and lets any resync finish.
assemble() {
  mdadm --assemble --quiet /dev/md0 "$@" || fail "Linux does not assemble $*"
  is_redundant || return 0
  holds /sys/block/md0/md/degraded 0 || fail "Linux left out one of $*"
  # md may put off a resync until the first write.
  if holds /sys/block/md0/md/array_state read-auto; then mdadm --readwrite /dev/md0; fi
  await holds /sys/block/md0/md/resync_start none
  settle
}

is_redundant() { [[ -e /sys/block/md0/md/sync_action ]]; }

settle() {
  echo 1000000 >/sys/block/md0/md/sync_speed_min
  await holds /sys/block/md0/md/sync_action idle
}

# Has md compare all of /dev/md0 with its redundancy.
assert_no_mismatch() {
  is_redundant || return 0
  echo check >/sys/block/md0/md/sync_action
  settle
  holds /sys/block/md0/md/last_sync_action check || fail "md did not run its check"
  holds /sys/block/md0/md/mismatch_cnt 0 || fail "md counts mismatches"
}

stop_md() { mdadm --stop --quiet /dev/md0; }

# Has fio write a file on /mnt and check it, again and again, until `finish_verifying`.
start_verifying() {
  rm -f /run/enough
  verify_until_enough &
  verifier=$!
}

verify_until_enough() {
  local pass=0
  while ((pass++ == 0)) || [[ ! -e /run/enough ]]; do
    # Each pass has a pattern of its own, so that a lost write cannot hide behind an earlier one.
    fio --name=verify --filename=/mnt/verified --size=8M --rw=randwrite --bsrange=4k-64k \
      --ioengine=libaio --iodepth=8 --direct=1 --fsync=32 --randseed="$pass" --thread \
      --verify=pattern --verify_pattern="\"pass $pass\"%o" --verify_fatal=1 \
      --verify_state_save=0 --eta=never --output=/scratch/fio || return
  done
  step "fio verified $((pass - 1)) passes"
}

finish_verifying() {
  touch /run/enough
  wait "$verifier" || fail "fio: $(</scratch/fio)"
}

# Waits until the device has completed some more writes.
await_writes() {
  local fields
  read -ra fields </sys/block/nbd0/stat
  await has_written $((fields[4] + 20))
}

has_written() {
  local fields
  kill -0 "$verifier" || fail "fio: $(</scratch/fio)"
  read -ra fields </sys/block/nbd0/stat
  ((fields[4] >= $1))
}
