# shellcheck shell=bash
# Runs in the guest. Installs the package, follows docs/install.md under a real systemd and udev,
# restarts under a mount, and stops with one, by hand and by shutting down.

[[ -e /dev/disk/by-name/member-0 ]] || { echo "this script is only for the guest" && exit 1; }

steps() {
  set -eux
  local mount=/srv/tank members=(/dev/vda /dev/vdb /dev/vdc)

  # md does not get disks that the rule lists, even when udev sees its metadata on them.
  raidd create "${members[@]}"
  udevadm trigger --settle "${members[@]}"
  [[ $(stat -c %U /dev/vda) == raidd ]]
  [[ $(udevadm info --query=property --property=ID_FS_TYPE --value /dev/vda) == raidd_member ]]
  [[ $(</proc/mdstat) != *vda* ]]

  # A connection starts the service, which then holds its one capability.
  systemctl start raidd.socket
  nbdinfo --size 'nbd+unix:///?socket=/run/raidd/nbd.sock'
  grep 'CapEff:.*0001000000$' "/proc/$(systemctl show --value -p MainPID raidd)/status"
  raidd status --control /run/raidd/control.sock

  systemctl start raidd-attach@nbd0
  mkfs.ext4 -q /dev/nbd0
  systemctl start $mount
  echo first >$mount/first
  systemctl stop raidd.service
  [[ ! -e $mount/first && ! -e /sys/block/nbd0/pid ]]

  # raidd attaches the device itself, and the mount outlives a restart, a crash and an upgrade.
  local pool=/srv/pool event pid
  sed -i 's|^scrub_every = .*|&\nattach = "/dev/nbd1"|' /etc/raidd/raidd.toml
  ln -s /usr/share/raidd/attach.conf /etc/systemd/system/raidd.service.d/
  systemctl daemon-reload
  systemctl start raidd $pool
  [[ $(</sys/block/nbd1/queue/io_timeout) == 900 ]]
  for event in 'systemctl restart raidd' 'systemctl kill --signal=KILL raidd' '/etc/postinst configure 0.1'; do
    pid=$(systemctl show --value -p MainPID raidd)
    echo before >>$pool/events
    $event
    echo after >>$pool/events
    sync $pool/events
    systemctl start raidd
    [[ $(systemctl show --value -p MainPID raidd) != "$pid" ]]
  done
  sed -i 's|^#sync_rate|sync_rate|' /etc/raidd/raidd.toml
  systemctl reload raidd
  raidd status --control /run/raidd/control.sock | grep 'cap: 100 MiB/s'
  systemctl stop raidd.socket
  while [[ $(systemctl show --value -p MainPID raidd) != 0 ]]; do sleep 1; done
  [[ ! -e $pool/events && ! -e /sys/block/nbd1/pid ]]
  sed -i '/^attach = /d' /etc/raidd/raidd.toml

  systemctl start $mount
  [[ $(<$mount/first) == first && $(wc -l <$mount/events) == 6 ]]
  echo second >$mount/second
  touch /out/passed
}

dpkg-deb --fsys-tarfile /out/raidd_*.deb | tar -x --keep-directory-symlink -C /
dpkg-deb --ctrl-tarfile /out/raidd_*.deb | tar -x -C /etc ./postinst
systemd-sysusers raidd.conf
sed -i 's|^members = .*|members = ["/dev/vda", "/dev/vdb", "/dev/vdc"]|' /etc/raidd/raidd.toml
sed 's/SERIAL-OF-A-DISK/member-?/' /usr/share/raidd/udev/63-raidd.rules >/etc/udev/rules.d/63-raidd.rules
grep '^/dev/nbd[01] ' /usr/share/doc/raidd/docs/install.md >/etc/fstab

printf '%s\nsteps\n' "$(declare -f steps)" >/etc/steps.sh
cat >/etc/systemd/system/steps.service <<'UNIT'
[Unit]
SuccessAction=exit
FailureAction=exit
[Service]
Type=oneshot
ExecStart=/bin/bash /etc/steps.sh
StandardOutput=append:/out/log
UNIT
# The emulated processor is slow, and needs nothing that the host has enabled.
mkdir -p /etc/systemd/system.conf.d /etc/systemd/system/raidd.service.d
printf '[Manager]\nDefaultTimeoutStartSec=infinity\n' >/etc/systemd/system.conf.d/test.conf
printf '[Service]\nStandardOutput=append:/out/log\n' >/etc/systemd/system/raidd.service.d/log.conf
rm -rf /etc/systemd/system/*.wants /etc/init.d
for unit in systemd-{tmpfiles-setup,journal-catalog-update,update-done}.service ldconfig.service timers.target; do
  ln -sf /dev/null "/etc/systemd/system/$unit"
done

# Mounts are shared, as on a host. Otherwise an unmount would not reach the service's own view.
container=guest unshare --pid --fork --mount-proc --propagation shared \
  /lib/systemd/systemd --unit=steps.service || true
cat /out/log
[[ -e /out/passed ]]
