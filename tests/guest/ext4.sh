# shellcheck shell=bash
# ext4 lives on /dev/nbd0 under fio verify, while a member is lost and rebuilt. Linux then finds
# the same files.
source tests/guest/lib.sh

mkdir /scratch/tree
cp -r raidcore/src /scratch/tree/
head -c 3000001 /dev/urandom >/scratch/tree/random

for consistency in bitmap journal; do
  step "$consistency: ext4 through nbd-client"
  disks_of "$consistency"
  serve "${disks[@]}"
  # With several connections Linux would give up on a request after 30 s, which a busy host can take.
  attach -unix /run/nbd -connections 2 -timeout 600
  mkfs.ext4 -q /dev/nbd0
  mount /dev/nbd0 /mnt
  cp -r /scratch/tree /mnt/whole
  sync

  step "$consistency: the mount outlives the loss and rebuild of a member"
  start_verifying
  await_writes
  manage fail "${disks[1]}"
  cp -r /scratch/tree /mnt/degraded
  sync
  await_writes
  manage remove "${disks[1]}"
  # As good as a new disk, so that all of it is rebuilt.
  await blkdiscard --zeroout --force "${disks[1]}"
  manage add --wait "${disks[1]}"
  await_writes
  finish_verifying
  cp /mnt/verified /scratch/verified
  fstrim /mnt
  umount /mnt
  e2fsck -fn /dev/nbd0
  detach

  step "$consistency: md cannot take the members from raidd"
  if mdadm --assemble --quiet /dev/md0 "${disks[@]}"; then fail "md took them"; fi
  stop_serving

  step "$consistency: Linux takes over"
  assemble "${disks[@]}"
  assert_no_mismatch
  e2fsck -fn /dev/md0
  mount -o ro /dev/md0 /mnt
  diff -r /scratch/tree /mnt/whole
  diff -r /scratch/tree /mnt/degraded
  cmp /scratch/verified /mnt/verified
  umount /mnt

  step "$consistency: raidd cannot take the members from md"
  if message=$(raidd serve --run true "${disks[@]}" 2>&1); then fail "raidd took them"; fi
  [[ $message == *"held by md"* ]] || fail "$message"
  stop_md
done
