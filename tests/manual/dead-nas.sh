#!/usr/bin/env bash
# Leaves images of three of a NAS's four disks in the current folder. Each has a partition of a
# mirror for the system, and one of a RAID 5 with photos on ext4. `.expected` has the checksums of
# the images, and of the photos as the guide should leave them.
set -euo pipefail

for year in {2001..2020}; do
  mkdir -p "nas/files/photos/$year"
  for n in {1..10}; do seq -f "$year $n %g" $((n * 400)) >"nas/files/photos/$year/$n.jpg"; done
done
(
  cd nas
  sha1sum files/photos/*/* >../.expected
  raidd create --name nas:0 --level 1 --consistency bitmap --member-size 6M system-{a,b,c,d}
  raidd create --name nas:2 --level 5 --consistency bitmap --member-size 8M data-{a,b,c,d}
  mkfs.ext4 -q -d files volume 8M
  # shellcheck disable=SC2016
  raidd serve --run 'nbdcopy --flush volume "$uri"' data-?
)

for disk in b c d; do
  truncate -s 16M "sd$disk.img"
  printf 'label: gpt\n1M,6M\n7M,8M\n' | sfdisk -q "sd$disk.img"
  dd if="nas/system-$disk" of="sd$disk.img" bs=1M seek=1 conv=notrunc status=none
  dd if="nas/data-$disk" of="sd$disk.img" bs=1M seek=7 conv=notrunc status=none
done
printf '0x0 + 1\n0x0 0x1000000 +\n' >sdb.map
sha1sum sd?.img >>.expected
rm -r nas
