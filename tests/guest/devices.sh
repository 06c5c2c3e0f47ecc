# shellcheck shell=bash
# Members that only a kernel can provide, and nbd-client over TLS.
source tests/guest/lib.sh

head -c 1M /dev/urandom >/scratch/data

for consistency in bitmap journal; do
  step "$consistency: a disk with 4096-byte sectors joins an array of 512-byte ones"
  small=("$(loop "$consistency-0" 512)" "$(loop "$consistency-1" 512)" "$(loop "$consistency-2" 512)")
  large=$(loop "$consistency-3" 4096)
  raidd create --level 5 --chunk 4K --consistency "$consistency" "${small[@]}"
  serve "${small[@]}"
  block_sizes=$(nbd_info block_size)
  attach -unix /run/nbd
  dd if=/scratch/data of=/dev/nbd0 bs=1M conv=fsync status=none
  manage replace --wait "${small[0]}" "$large"
  dd if=/dev/urandom of=/scratch/data seek=3 count=61 conv=notrunc status=none
  dd if=/scratch/data of=/dev/nbd0 skip=3 seek=3 count=61 oflag=direct conv=fsync status=none
  detach
  stop_serving

  serve --read-only "$large" "${small[1]}"
  [[ $(nbd_info block_size) == "$block_sizes" ]] || fail "the block sizes changed"
  attach -unix /run/nbd -readonly
  dd if=/dev/nbd0 bs=3584 count=293 iflag=direct status=none | cmp -n 1M - /scratch/data
  detach
  stop_serving
  assemble "$large" "${small[@]:1}"
  assert_no_mismatch
  cmp -n 1M /dev/md0 /scratch/data
  stop_md
  losetup --detach-all
  rm /scratch/"$consistency"-?
done

step "a member on a frozen file system holds up nobody"
mkdir /scratch/frozen
mkfs.ext4 -q /dev/disk/by-name/spare-0
mount /dev/disk/by-name/spare-0 /scratch/frozen
raidd create --level 1 --member-size 40M /scratch/{good,frozen/slow}.img
serve /scratch/{good,frozen/slow}.img
fsfreeze --freeze /scratch/frozen
nbdcopy --flush /scratch/data "$uri"
[[ $(manage status --json || true) =~ \"health\":\ ?\"degraded\" ]] || fail "it was not dropped"
nbdcopy "$uri" /scratch/copy
cmp -n 1M /scratch/copy /scratch/data
fsfreeze --unfreeze /scratch/frozen
stop_serving

step "nbd-client over TLS, with a client certificate"
raidd serve --listen 127.0.0.1:10809 --tls-certificate /out/server-cert.pem \
  --tls-key /out/server-key.pem --tls-client-ca /out/ca-cert.pem /scratch/good.img &
daemon=$!
await bash -c ': 2>/dev/null </dev/tcp/127.0.0.1/10809'
if nbd-client localhost -name '' /dev/nbd0; then fail "a client without TLS was let in"; fi
attach 127.0.0.1 -name '' -tlshostname localhost -cacertfile /out/ca-cert.pem \
  -certfile /out/client-cert.pem -keyfile /out/client-key.pem
cmp -n 1M /dev/nbd0 /scratch/data
dd if=/scratch/data of=/dev/nbd0 bs=1M seek=1 oflag=direct conv=fsync status=none
dd if=/dev/nbd0 bs=1M skip=1 count=1 iflag=direct status=none | cmp - /scratch/data
detach
stop_serving

step "a disk that unmaps and has no command for zeroing gets TRIM only with --discard-zeroes"
modprobe -a sd_mod
modprobe scsi_debug dev_size_mb=32 lbpu=1 lbprz=1 unmap_granularity=128
await test -b /dev/sda
echo 0 | tee /sys/block/sda/device/scsi_disk/*/max_write_same_blocks >/dev/null
holds /sys/block/sda/queue/write_zeroes_max_bytes 0 || fail "it can still zero"
beside=$(loop beside-sda 512)
raidd create --level 1 /dev/sda "$beside" >/dev/null
trim() { raidd serve "$@" /dev/sda "$beside" --run "qemu-io -f raw -c 'write -P 7 0 2M' -c flush -c 'discard 0 1M' \"\$uri\""; }
discards() { awk '{print $12}' /sys/block/sda/stat; }
trim
(($(discards) == 0)) || fail "it got a discard"
trim --discard-zeroes
(($(discards) > 0)) || fail "it got no discard"
serve --read-only /dev/sda
qemu-io -r -f raw -c 'read -P 0 0 1M' -c 'read -P 7 1M 1M' "$uri"
stop_serving
