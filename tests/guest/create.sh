# shellcheck shell=bash
# Arrays of the kinds that raidd makes too.
source tests/guest/creating.sh

whole raid0 3 --level=0 --chunk=64
whole zones-original 3 --level=0 --chunk=32 --layout=original
whole zones-alternate 3 --level=0 --chunk=32 --layout=alternate --metadata=1.0
whole raid1 2 --level=1 --metadata=1.0
whole raid1-triple 3 --level=1 --metadata=1.1 --bitmap=internal
whole raid4 3 --level=4 --chunk=16 --metadata=1.1
whole raid5 4 --level=5 --bitmap=internal
whole raid5-la 3 --level=5 --chunk=4 --layout=left-asymmetric --metadata=1.0 --bitmap=internal
whole raid5-ra 3 --level=5 --chunk=64 --layout=right-asymmetric --metadata=1.1
whole raid5-rs 3 --level=5 --chunk=128 --layout=right-symmetric
whole raid5-ppl 3 --level=5 --chunk=64 --consistency-policy=ppl
whole raid6 5 --level=6 --chunk=64 --bitmap=internal
whole raid6-ra 5 --level=6 --chunk=32 --layout=right-asymmetric
whole raid10 4 --level=10 --chunk=64 --bitmap=internal
whole raid10-odd 3 --level=10 --chunk=64

# The last member misses the data, and is then rebuilt for only its first 2 MiB.
start half-rebuilt 3 --level=5 --chunk=64
mdadm /dev/md0 --quiet --fail "${disks[2]}" --remove "${disks[2]}"
dd if=/dev/zero of="${disks[2]}" bs=1M count=8 oflag=direct status=none
echo 4096 >$md/sync_max
mdadm /dev/md0 --quiet --add "${disks[2]}"
await has_synced 4096
stop_md

# 64 KiB of the second member are listed as bad, and hold zeros in place of their data.
start bad-blocks 3 --level=5 --chunk=64
member=$md/rd1
first_bad=$(($(<$member/offset) + 2048))
echo "$first_bad 128" >$member/bad_blocks
await holds $md/array_state clean
dd if=/out/data of=/dev/md0 bs=4k count=1 conv=fsync status=none # for a superblock update
stop_md
dd if=/dev/zero of="${disks[1]}" seek="$first_bad" count=128 conv=fsync status=none
