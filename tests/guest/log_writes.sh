# shellcheck shell=bash
# ext4 on dm-log-writes. The host reads the log afterwards.
modprobe dm-log-writes
disk=/dev/disk/by-name/logged-0 log=/dev/disk/by-name/logged-1
dmsetup create --noudevsync logged --table "0 $(blockdev --getsz $disk) log-writes $disk $log"
mkfs.ext4 -q -E nodiscard /dev/dm-0
dmsetup message logged 0 mark mkfs
mount /dev/dm-0 /mnt
echo promised >/mnt/file
sync /mnt/file
dmsetup message logged 0 mark synced
umount /mnt
dmsetup remove --noudevsync logged
sync $log
