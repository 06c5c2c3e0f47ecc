//! One suite over every back end.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, mpsc};
use std::thread;

use bytes::Bytes;
use raidcore::buffer::Buffer;
use raidcore::disk::{Completion, Content, DiskError, Durability, Medium, Provision, Room, Run};
use raidcore::{Disk, Payload};
use rand::{Rng, RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::NamedTempFile;

use super::local::LocalDisk;
use super::lock::LockedFile;
use super::pool::Pool;
use super::probe::{Facts, Transport};
use super::room::Gauge;
use super::{Access, Caching, Engine, Options, open};

const MIB: u64 = 1 << 20;
const SIZE: u64 = 4 * MIB;
const ENGINES: [Engine; 3] = [Engine::Auto, Engine::Uring, Engine::Threads];

fn wait<T>(completion: Completion<T>) -> Result<T, DiskError> {
    thread_local! {
        static RUNTIME: tokio::runtime::Runtime =
            tokio::runtime::Builder::new_current_thread().build().unwrap();
    }
    RUNTIME.with(|runtime| runtime.block_on(completion))
}

fn sparse_file(folder: impl AsRef<Path>) -> NamedTempFile {
    let file = NamedTempFile::new_in(folder).unwrap();
    file.as_file().set_len(SIZE).unwrap();
    file
}

/// /tmp may be a tmpfs, but the folder of the test binary hardly is.
fn on_disk() -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().to_owned()
}

fn filled(byte: u8, len: u64) -> Payload {
    Buffer::copy_of(&vec![byte; len as usize]).freeze().into()
}

/// Runs `check` on a blank file under each back end. The last line printed names a failing one.
fn on_every_file(check: impl Fn(Arc<dyn Disk>, &NamedTempFile)) {
    let places = [
        (PathBuf::from("/dev/shm"), Caching::Auto, None),
        (on_disk(), Caching::Buffered, None),
        (on_disk(), Caching::Direct, None),
        (on_disk(), Caching::Direct, Some(Transport::Direct { block_bytes: 4096 })),
    ];
    for (folder, caching, transport) in places {
        for engine in ENGINES {
            println!("{} {caching:?} {transport:?} {engine:?}", folder.display());
            let file = sparse_file(&folder);
            let options = Options { engine, caching, ..Options::default() };
            let locked = LockedFile::open(file.path(), options.access).unwrap();
            let mut facts = Facts::learn(&locked, file.path(), options).unwrap();
            facts.transport = transport.unwrap_or(facts.transport);
            check(Arc::new(LocalDisk::new(locked, facts, engine)), &file);
        }
    }
}

/// Runs `check` under each back end, on files and on block devices.
fn on_every_disk(check: impl Fn(Arc<dyn Disk>)) {
    on_every_file(|disk, _| check(disk));
    for sector_bytes in [512, 4096] {
        let Some(device) = LoopDevice::attach(sector_bytes) else { return };
        for caching in [Caching::Auto, Caching::Buffered] {
            for engine in ENGINES {
                println!("device of {sector_bytes}-byte sectors {caching:?} {engine:?}");
                let options = Options { engine, caching, ..Options::default() };
                let disk = open(&device.0, options).unwrap();
                wait(disk.zero(0, SIZE, Provision::Release)).unwrap();
                check(disk);
            }
        }
    }
}

struct LoopDevice(PathBuf);

impl LoopDevice {
    fn attach(sector_bytes: u32) -> Option<Self> {
        let file = sparse_file("/dev/shm");
        let mut losetup = Command::new("losetup");
        losetup.args(["--find", "--show", &format!("--sector-size={sector_bytes}")]);
        let output = losetup.arg(file.path()).output().ok().filter(|out| out.status.success());
        if output.is_none() {
            eprintln!("skipped on block devices: this user cannot attach a loop device");
        }
        Some(Self(String::from_utf8(output?.stdout).unwrap().trim().into()))
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").arg("--detach").arg(&self.0).status();
    }
}

/// `bytes` in up to three pieces, from aligned memory or not.
fn scattered(bytes: &[u8], rng: &mut impl Rng) -> Payload {
    let lead = if rng.random() { 0 } else { rng.random_range(1..600) };
    let whole = Buffer::copy_of(&[&vec![0; lead], bytes].concat()).freeze().slice(lead..);
    let unit = [1, 512, 4096][rng.random_range(0..3)];
    let mut cuts = [(); 2].map(|()| rng.random_range(0..=bytes.len()) / unit * unit);
    cuts.sort_unstable();
    [0..cuts[0], cuts[0]..cuts[1], cuts[1]..bytes.len()]
        .map(|r| whole.slice(r))
        .into_iter()
        .collect()
}

#[test]
fn random_commands_match_a_flat_model() {
    on_every_disk(|disk| {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let mut model = vec![0; SIZE as usize];
        for step in 0..150 {
            let unit = if rng.random() { 512 } else { 4096 };
            let len = unit * rng.random_range(1..40);
            let start = (unit * rng.random_range(0..=model.len() / unit)).min(model.len() - len);
            let (offset, expected) = (start as u64, &mut model[start..start + len]);
            match rng.random_range(0..20) {
                0 => wait(disk.flush()).unwrap(),
                1 => wait(disk.prefetch(offset, len)).unwrap(),
                choice @ 2..6 => {
                    expected.fill(0);
                    let provision = [Provision::Keep, Provision::Release][choice % 2];
                    wait(disk.zero(offset, len as u64, provision)).unwrap();
                }
                choice @ 6..14 => {
                    rng.fill_bytes(expected);
                    let durability = [Durability::Cached, Durability::Stable][choice / 13];
                    wait(disk.write(offset, scattered(expected, &mut rng), durability)).unwrap();
                }
                _ => assert!(wait(disk.read(offset, len)).unwrap() == *expected, "step {step}"),
            }
        }
        assert!(wait(disk.read(0, model.len())).unwrap() == model);
    });
}

#[test]
fn neighbouring_sectors_written_together_all_land() {
    on_every_disk(|disk| {
        let byte = |sector: u64| (sector % 255 + 1) as u8;
        let write =
            |sector| disk.write(sector * 512, filled(byte(sector), 512), Durability::Cached);
        let writes: Vec<_> = (0..400).map(write).collect();
        writes.into_iter().try_for_each(wait).unwrap();
        let reads: Vec<_> = (0..400).map(|sector| disk.read(sector * 512, 512)).collect();
        for (sector, read) in (0..).zip(reads) {
            assert_eq!(wait(read).unwrap(), vec![byte(sector); 512], "sector {sector}");
        }
    });
}

#[test]
fn a_partial_block_never_undoes_a_whole_one() {
    on_every_disk(|disk| {
        let both = |block: u64| {
            [(1, 512), (2, 4096)]
                .map(|(byte, len)| disk.write(block * 4096, filled(byte, len), Durability::Cached))
        };
        let writes: Vec<_> = (0..64).flat_map(both).collect();
        writes.into_iter().try_for_each(wait).unwrap();
        let found = wait(disk.read(0, 64 * 4096)).unwrap();
        assert!(found.chunks(4096).all(|block| block[512..] == [2; 3584]));
    });
}

#[test]
fn takes_more_segments_than_one_system_call() {
    on_every_disk(|disk| {
        let data: Payload = (0..1500).flat_map(|index| filled(index as u8, 512)).collect();
        wait(disk.write(4096, data.clone(), Durability::Cached)).unwrap();
        assert!(wait(disk.read(4096, data.len())).unwrap() == data.into_bytes());
    });
}

#[test]
fn the_last_sector_works_and_nothing_beyond_it() {
    on_every_disk(|disk| {
        assert_eq!(disk.info().size_bytes, SIZE);
        wait(disk.write(SIZE - 512, filled(7, 512), Durability::Stable)).unwrap();
        assert_eq!(wait(disk.read(SIZE - 512, 512)).unwrap(), vec![7; 512]);
        assert!(wait(disk.write(SIZE, filled(7, 512), Durability::Cached)).is_err());
        assert!(wait(disk.read(u64::MAX - 511, 1024)).is_err());
    });
}

#[test]
fn holes_are_reported_released_and_kept() {
    on_every_file(|disk, file| {
        let allocated_bytes = || file.as_file().metadata().unwrap().blocks() * 512;
        let run = |offset, len| wait(disk.allocation(offset, len)).unwrap();
        assert!(disk.info().zeroes_fast && !disk.info().wants_slack);
        assert_eq!(run(0, SIZE), Run { len: SIZE, content: Content::Hole });
        wait(disk.write(2 * MIB, filled(1, 2 * MIB), Durability::Stable)).unwrap();
        assert_eq!(run(512, SIZE - 512), Run { len: 2 * MIB - 512, content: Content::Hole });
        assert_eq!(run(2 * MIB, 2 * MIB), Run { len: 2 * MIB, content: Content::Data });
        assert_eq!(run(2 * MIB, 512), Run { len: 512, content: Content::Data });

        wait(disk.zero(2 * MIB, 2 * MIB, Provision::Keep)).unwrap();
        assert!(allocated_bytes() >= 2 * MIB);
        wait(disk.zero(2 * MIB, 2 * MIB, Provision::Release)).unwrap();
        assert!(allocated_bytes() < MIB);
        assert_eq!(run(0, SIZE), Run { len: SIZE, content: Content::Hole });
    });
}

#[test]
fn a_reservation_takes_room_and_changes_no_byte() {
    on_every_file(|disk, file| {
        wait(disk.write(MIB, filled(1, 4096), Durability::Stable)).unwrap();
        wait(disk.reserve(0, 2 * MIB)).unwrap();
        assert!(file.as_file().metadata().unwrap().blocks() * 512 >= 2 * MIB);
        assert_eq!(wait(disk.read(MIB - 4096, 8192)).unwrap(), [[0; 4096], [1; 4096]].concat());
    });
}

#[test]
fn room_is_scarce_until_it_has_been_seen_and_after_a_lack() {
    // /proc reports no blocks, as a file system with no limit does.
    let (gauge, roomy) = (Gauge::default(), File::open("/proc").unwrap());
    assert_eq!(gauge.read(|| {}), Room::Scarce);
    assert_eq!(gauge.read(|| panic!("one look at a time")), Room::Scarce);
    gauge.look(&roomy);
    assert_eq!(gauge.read(|| gauge.look(&roomy)), Room::Ample);
    gauge.note_lack();
    assert_eq!(gauge.read(|| gauge.look(&roomy)), Room::Scarce);
}

#[test]
fn a_file_that_shrank_gives_errors_and_never_zeros() {
    type Attempt = fn(&dyn Disk) -> Result<(), DiskError>;
    let attempts: [Attempt; 5] = [
        |disk| wait(disk.read(3 * MIB, 4096)).map(drop),
        |disk| wait(disk.read(MIB, 512)).map(drop),
        |disk| wait(disk.allocation(MIB + 8192, 4096)).map(drop),
        |disk| wait(disk.write(SIZE - 4096, filled(1, 4096), Durability::Cached)),
        |disk| wait(disk.flush()),
    ];
    for attempt in attempts {
        on_every_file(|disk, file| {
            wait(disk.write(MIB, filled(1, 16384), Durability::Cached)).unwrap();
            file.as_file().set_len(MIB + 500).unwrap();
            // This grows the file again, over a gap.
            let _ = wait(disk.write(2 * MIB, filled(1, 4096), Durability::Cached));
            let error = attempt(&*disk).unwrap_err();
            assert!(matches!(error, DiskError::Gone(_)) && error.to_string().contains("shrank"));
            file.as_file().set_len(SIZE).unwrap();
            assert!(wait(disk.read(MIB, 4096)).is_err());
        });
    }
}

#[test]
fn a_deleted_file_is_not_durable() {
    on_every_file(|disk, file| {
        std::fs::remove_file(file.path()).unwrap();
        assert!(wait(disk.flush()).unwrap_err().to_string().contains("deleted"));
    });
}

#[test]
fn abandoned_commands_finish_before_the_lock_is_released() {
    on_every_file(|disk, file| {
        for block in 0..256 {
            drop(disk.write(block * 4096, filled(9, 4096), Durability::Cached));
        }
        drop(disk);
        let next_user = File::open(file.path()).unwrap();
        next_user.lock().unwrap();
        let mut found = vec![0; MIB as usize];
        next_user.read_exact_at(&mut found, 0).unwrap();
        assert!(found.iter().all(|&byte| byte == 9));
    });
}

#[test]
fn memory_completes_within_the_call() {
    let file = sparse_file("/dev/shm");
    let disk = open(file.path(), Options::default()).unwrap();
    assert_eq!(disk.info().medium, Medium::Memory);
    assert!(matches!(disk.write(0, filled(3, 4096), Durability::Stable).try_now(), Ok(Ok(()))));
    assert!(matches!(disk.flush().try_now(), Ok(Ok(()))));
    assert_eq!(disk.read(0, 512).try_now().ok().unwrap().unwrap(), Bytes::from(vec![3; 512]));
}

fn check_locking(path: &Path) {
    let open_for = |access| open(path, Options::new(access));
    let writer = open_for(Access::ReadWrite).unwrap();
    assert!(open_for(Access::ReadWrite).is_err_and(|error| error.is_busy()));
    assert!(open_for(Access::ReadOnly).is_err_and(|error| error.is_busy()));
    let observer = open_for(Access::Observe).unwrap();
    drop(writer);

    let readers = [Access::ReadOnly; 2].map(|access| open_for(access).unwrap());
    assert!(open_for(Access::ReadWrite).is_err_and(|error| error.is_busy()));
    for disk in readers.iter().chain([&observer]) {
        assert!(wait(disk.write(0, filled(1, 4096), Durability::Cached)).is_err());
        assert!(wait(disk.zero(0, 4096, Provision::Release)).is_err());
    }
    drop(readers);
    open_for(Access::ReadWrite).unwrap();
}

#[test]
fn writers_are_alone_and_readers_share() {
    check_locking(sparse_file(on_disk()).path());
    if let Some(device) = LoopDevice::attach(512) {
        check_locking(&device.0);
    }
}

#[test]
fn a_device_that_the_kernel_holds_is_refused() {
    use rustix::fs::{Mode, OFlags};
    let Some(device) = LoopDevice::attach(512) else { return };
    let flags = OFlags::EXCL | OFlags::CLOEXEC;
    let _as_md_would = rustix::fs::open(&device.0, flags, Mode::empty()).unwrap();
    for access in [Access::ReadWrite, Access::ReadOnly] {
        let error = open(&device.0, Options::new(access)).err().unwrap();
        assert!(error.to_string().contains("held by md or mounted"), "{error}");
    }
    assert!(open(&device.0, Options::new(Access::Observe)).unwrap().info().wants_slack);
}

#[test]
fn what_cannot_be_a_member_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let fifo = folder.path().join("fifo");
    rustix::fs::mkfifoat(rustix::fs::CWD, &fifo, rustix::fs::Mode::RWXU).unwrap();
    let refusal = |path: &Path| open(path, Options::new(Access::Observe)).err().unwrap();
    assert!(refusal(&folder.path().join("absent")).is_missing());
    assert!(refusal(folder.path()).to_string().contains("a directory"));
    assert!(refusal(&fifo).to_string().contains("a pipe"));
    assert!(refusal(Path::new("/dev/null")).to_string().contains("/dev/null: it is a character"));
}

#[test]
fn a_stuck_job_holds_up_neither_its_caller_nor_the_next_job() {
    let pool = Pool::new("test", 2);
    let (release, released) = mpsc::channel();
    let (report, reports) = mpsc::channel();
    pool.submit(move || report.send((released.recv(), thread::current().id())).unwrap());
    pool.submit(move || release.send(()).unwrap());
    drop(pool);
    let (received, worker) = reports.recv().unwrap();
    assert!(received.is_ok() && worker != thread::current().id());
}
