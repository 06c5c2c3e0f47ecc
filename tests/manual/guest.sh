# shellcheck shell=bash
# Runs in the guest: the steps that need root, on blank disks from /dev/sda to /dev/sdf.
source tests/guest/lib.sh

modprobe -a sd_mod fuse
modprobe scsi_debug add_host=6 per_host_store=1 dev_size_mb=24 delay=0
for disk in /dev/sd{a..f}; do await test -b "$disk"; done

# This is root already.
mkdir /scratch/bin
printf '#!/bin/sh\nexec "$@"\n' >/scratch/bin/sudo
chmod +x /scratch/bin/sudo
PATH=/scratch/bin:$PATH

walk=$PWD/tests/manual/walk.sh
for steps in /out/*; do
  step "${steps##*/}"
  (cd "$(mktemp -d -p /scratch)" && "$walk" "$steps")
done
