# shellcheck shell=bash
# Shared by the scripts in which Linux makes arrays on blank disks and fills them from /out/data.
# /out/ARRAY.sectors gets each array's size.
source tests/guest/lib.sh

md=/sys/block/md0/md

# start ARRAY COUNT OPTION...: creates /dev/md0 on the first COUNT disks of ARRAY and fills it.
start() {
  array=$1
  local count=$2
  shift 2
  step "$array"
  disks_of "$array"
  mdadm --create /dev/md0 --quiet --run --assume-clean --raid-devices="$count" "$@" \
    "${disks[@]:0:count}"
  fill
  note_size
}

note_size() { echo "$(</sys/block/md0/size)" >"/out/$array.sectors"; }

fill() {
  dd if=/out/data of=/dev/md0 bs=4M count="$(($(</sys/block/md0/size) * 512))" \
    iflag=count_bytes,fullblock oflag=direct conv=fsync status=none
}

whole() {
  start "$@"
  stop_md
}

has_synced() { [[ $(<$md/sync_completed) == "$1 / "* ]]; }
