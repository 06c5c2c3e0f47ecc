# shellcheck shell=bash
# Arrays that only Linux makes.
source tests/guest/creating.sh

modprobe linear

whole linear 3 --level=linear
whole linear-090 2 --level=linear --rounding=128 --metadata=0.90
whole raid0-odd-chunk 2 --level=0 --chunk=24
whole raid1-090 2 --level=1 --metadata=0.90 --bitmap=internal
whole n3 4 --level=10 --chunk=16 --layout=n3 --bitmap=internal
whole f2 3 --level=10 --chunk=16 --layout=f2
whole o3 4 --level=10 --chunk=32 --layout=o3
whole 5-first 3 --level=5 --chunk=16 --layout=parity-first
whole 6-ddf-restart 5 --level=6 --chunk=16 --layout=ddf-N-restart
whole 6-ddf-continue 5 --level=6 --chunk=16 --layout=ddf-N-continue
whole 6-from-5 5 --level=6 --chunk=16 --layout=left-symmetric-6

start wide-mirror 2 --level=1 --metadata=1.0
echo 100 >$md/raid_disks
stop_md

# begin_reshape DIRECTION SHIFT_SECTORS: the settings that follow wait for `reshape_until`.
begin_reshape() {
  echo frozen >$md/sync_action
  echo "$1" >$md/reshape_direction
  for member in "$md"/dev-*; do
    (($2 == 0)) || echo $(($(<"$member/offset") + $2)) >"$member/new_offset"
  done
}

# reshape_until COMMAND...: then stops the array. mdadm --stop would let the reshape go further.
reshape_until() {
  echo 2048 >$md/sync_max
  echo reshape >$md/sync_action
  await "$@"
  echo clear >$md/array_state
}

has_moved() { (($(<$md/reshape_position) > 0)); }

add_spare() { mdadm /dev/md0 --quiet --add "${disks[-1]}"; }

start grow-090 3 --level=5 --chunk=64 --metadata=0.90
add_spare
begin_reshape forwards 0
echo 4 >$md/raid_disks
reshape_until has_synced 2048

start grow 3 --level=5 --chunk=64 --data-offset=2M
add_spare
begin_reshape forwards -1024
echo 4 >$md/raid_disks
reshape_until has_synced 2048

start shrink 5 --level=6 --chunk=64 --size=2M
echo 4096 >$md/array_size
note_size
begin_reshape backwards 1024
echo 4 >$md/raid_disks
reshape_until has_synced 2048

start rechunk 3 --level=5 --chunk=64 --size=2M
begin_reshape backwards 1024
echo 16384 >$md/chunk_size
echo 1 >$md/layout
reshape_until has_synced 2048

start grow-10 3 --level=10 --chunk=64 --data-offset=2M
add_spare
begin_reshape forwards -256
echo 4 >$md/raid_disks
reshape_until has_moved # RAID 10 records its place only when it must.

# From RAID 5 to RAID 6, rewriting each row where it lies.
start in-place 3 --level=5 --chunk=64
echo frozen >$md/sync_action
echo raid6 >$md/level
add_spare
begin_reshape forwards 0
echo 2 >$md/layout
reshape_until has_synced 2048

disks_of journal
whole journal 3 --level=5 --chunk=64 --write-journal="${disks[3]}"

# The second disks get the first as a crash leaves them, with a block that is only in the journal.
disks_of write-back
start write-back 3 --level=5 --chunk=64 --write-journal="${disks[3]}"
echo write-back >$md/journal_mode
dd if=/dev/zero of=/dev/md0 bs=4k seek=257 count=1 oflag=direct conv=fsync status=none
await holds $md/array_state clean
for role in 0 1 2 3; do
  dd if="${disks[role]}" of="/dev/disk/by-name/crashed-$role" bs=1M iflag=direct conv=fsync status=none
done
cp /out/write-back.sectors /out/crashed.sectors
stop_md
