# shellcheck shell=bash
# ext4 on a device that raidd attached itself goes through stops and kills, under fio verify.
source tests/guest/lib.sh

members=(/scratch/a /scratch/b /scratch/c)
raidd create --member-size 40M "${members[@]}" >/dev/null
raidd create --member-size 8M --level 0 /scratch/other >/dev/null

start() {
  rm -f /run/nbd
  serve --attach /dev/nbd0 "${members[@]}" 2>/scratch/log
  await grep -q "attached /dev/nbd0" /scratch/log
}

step "a device that nobody uses ends with the daemon"
raidd serve --attach /dev/nbd0 --sector-size 4096 --read-only "${members[@]}" \
  --run 'blockdev --getss --getro /dev/nbd0 >/scratch/facts'
holds /scratch/facts $'4096\n1' || fail "$(</scratch/facts)"
await test ! -e /sys/block/nbd0/pid

step "ext4 under fio"
start
mkfs.ext4 -q /dev/nbd0
mount /dev/nbd0 /mnt
start_verifying
for round in 1 2 3 4 5 6 7 8 9 10; do
  for signal in TERM KILL; do
    await_writes
    kill -"$signal" "$daemon"
    wait "$daemon" || [[ $signal == KILL ]]
    if ((round == 1)); then
      message=$(raidd serve --attach /dev/nbd0 --run true /scratch/other 2>&1) && fail "another array took it"
      [[ $message == *"attached to something else"* ]] || fail "$message"
    fi
    start
  done
done

step "grow"
stop_serving
truncate -s 60M "${members[@]}"
start
size=$(blockdev --getsize64 /dev/nbd0)
manage grow >/dev/null
has_grown() { (($(blockdev --getsize64 /dev/nbd0) > size)); }
await has_grown
dd if=/dev/nbd0 of=/dev/null bs=4096 skip=$((size / 4096)) count=1 iflag=direct status=none

step "reshape"
size=$(blockdev --getsize64 /dev/nbd0)
manage reshape --add /scratch/d --member-size 60M --wait >/dev/null
members+=(/scratch/d)
await has_grown
finish_verifying

step "the file system is sound"
umount /mnt
e2fsck -fn /dev/nbd0
if dmesg | grep -E 'I/O error.*nbd0|EXT4-fs error'; then fail "the file system saw errors"; fi
stop_serving
await test ! -e /sys/block/nbd0/pid
raidd scrub "${members[@]}"
