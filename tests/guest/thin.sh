# shellcheck shell=bash
# A file system on a thin device takes writes into the page cache, and finds no room for them later.
source tests/guest/lib.sh

# pool MIB: prints the table of a pool of that size. It hands out blocks of 64 KiB.
pool() { echo "0 $(($1 * 2048)) thin-pool $map $store 128 0 1 error_if_no_space"; }

modprobe -a dm-thin-pool xfs
map=$(loop map 512) thick=$(loop thick 512)
truncate -s 120M /scratch/store
store=$(losetup --find --show /scratch/store)
dmsetup create --noudevsync pool --table "$(pool 80)"
for id in 1 2; do
  dmsetup message pool 0 "create_thin $id"
  dmsetup create --noudevsync "thin$id" --table "0 2097152 thin /dev/dm-0 $id"
done
mkfs.xfs -q -K -d noalign /dev/dm-1
mount /dev/dm-1 /mnt
thin=/mnt/member neighbour=/dev/dm-2
truncate -s 40M "$thin"
head -c 128K /dev/urandom >/scratch/data

# write BLOCK FLAGS
write() { dd if=/scratch/data of=/dev/nbd0 bs=128K seek="$1" oflag="$2" status=none; }

raidd create --level 1 --consistency bitmap "$thin" "$thick"
serve --caching buffered "$thin" "$thick"
manage status --wait
attach -unix /run/nbd
write 0 direct,dsync
if dd if=/dev/zero of="$neighbour" bs=64K count=512 oflag=direct; then fail "the pool has no end"; fi

step "a write is lost, and a FUA write to another place is the first to hear of it"
write 1 direct
sync "$thin" || true
write 0 direct,dsync || true
dmsetup reload pool --table "$(pool 120)"
dmsetup resume --noudevsync pool

step "the next flush hears of it too"
sync /dev/nbd0
[[ $(manage status --json || true) =~ \"health\":\ ?\"degraded\" ]] || fail "it was not dropped"
echo 1 >/proc/sys/vm/drop_caches
dd if=/dev/nbd0 bs=128K skip=1 count=1 iflag=direct status=none | cmp - /scratch/data
detach
stop_serving
