# shellcheck shell=bash
# More than the machine's memory goes through a file system that raidd serves on the same machine.
source tests/guest/lib.sh

memory_kib=$(awk '/MemTotal/ {print $2}' /proc/meminfo)
data() { { yes 'more than the memory holds' || true; } | head -c "$((memory_kib * 5 / 4))K"; }

# overfill ARGUMENT...: the arguments are raidd serve's.
overfill() {
  serve "$@"
  (($(cut -d' ' -f9 "/proc/$daemon/stat") & 0x80000)) || fail "raidd is no I/O flusher"
  attach -unix /run/nbd
  mkfs.ext4 -q -b 4096 /dev/nbd0
  mount /dev/nbd0 /mnt
  data | dd of=/mnt/large bs=1M iflag=fullblock status=none
  umount /mnt
  mount /dev/nbd0 /mnt
  data | cmp - /mnt/large
  umount /mnt
  e2fsck -fn /dev/nbd0
  detach
  stop_serving
  if dmesg | grep -E 'Out of memory|timed out|I/O error'; then fail "the kernel complained"; fi
}

step "journal, on block devices"
disks_of devices
overfill "${disks[@]}"

step "bitmap, on files with direct I/O"
mkdir /scratch/files
mkfs.ext4 -q /dev/disk/by-name/files-0
mount /dev/disk/by-name/files-0 /scratch/files
raidd create --level 5 --consistency bitmap --member-size 256M /scratch/files/d{0,1,2}.img
overfill --caching direct /scratch/files/d{0,1,2}.img
