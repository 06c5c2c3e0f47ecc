//! An array on faulty disks, beside a flat copy of what it should hold.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use emudisk::faults::{Fault, FaultyDisk};
use emudisk::store::MemoryDisk;
use emudisk::virtual_time::Simulation;
use parking_lot::Mutex;
use raidcore::array::{
    Consistency, CreateOptions, Existing, Health, IoError, ManageError, MemberState, MemberStatus,
    OpenError, OpenOptions, ScrubMode, ScrubReport, Status,
};
use raidcore::disk::{Durability, Room};
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, ArrayOffset, Disk, Role};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use uuid::Uuid;

use crate::quirks::{Quirks, QuirkyDisk};

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;
pub(crate) const BLOCK: usize = 4 * KIB;
pub(crate) const CHUNK: usize = 16 * KIB;
pub(crate) const SUPERBLOCK_OFFSET: u64 = 4096;
pub(crate) const JOURNAL_OFFSET: u64 = (4 << 20) + (64 << 10);
/// Where the checksums start, after the lab's small journal.
pub(crate) const CHECKSUMS_OFFSET: u64 = JOURNAL_OFFSET + (256 << 10);
/// What the metadata takes of each member, with the lab's small journal.
const METADATA_BYTES: u64 = 5 << 20;

pub(crate) const CONSISTENCIES: [Consistency; 2] = [Consistency::Bitmap, Consistency::Journal];
pub(crate) const REDUNDANT_SHAPES: [(Level, usize); 5] = [
    (Level::Raid1, 2),
    (Level::Raid4, 3),
    (Level::Raid5, 4),
    (Level::Raid6, 5),
    (Level::Raid10, 3),
];

pub(crate) fn name(disk: usize) -> String {
    format!("disk{disk}")
}

/// `RAIDD_TEST_SEEDS` asks for more seeds than the few that are quick.
pub(crate) fn seed_count(quick: u64) -> u64 {
    std::env::var("RAIDD_TEST_SEEDS").map_or(quick, |count| count.parse().unwrap())
}

/// Runs `test` on a small, filled array of each redundant level and consistency.
pub(crate) fn for_each_redundant_array(member_bytes: usize, test: impl Fn(Lab)) {
    for (level, members) in REDUNDANT_SHAPES {
        for consistency in CONSISTENCIES {
            test(Lab::filled(level, members, consistency, member_bytes));
        }
    }
}

pub(crate) struct Lab {
    pub simulation: Simulation,
    /// What each disk holds durably. The first are in role order.
    pub media: Vec<Arc<MemoryDisk>>,
    pub disks: Vec<Arc<FaultyDisk>>,
    pub quirks: Vec<Arc<Mutex<Quirks>>>,
    pub options: OpenOptions,
    pub model: Vec<u8>,
    pub rng: ChaCha8Rng,
    array: Option<Array>,
}

impl Lab {
    pub(crate) fn without_disks(seed: u64) -> Self {
        Self {
            simulation: Simulation::new().with_patience(Duration::from_secs(3600)),
            media: Vec::new(),
            disks: Vec::new(),
            quirks: Vec::new(),
            options: OpenOptions::default(),
            model: Vec::new(),
            rng: ChaCha8Rng::seed_from_u64(seed),
            array: None,
        }
    }

    pub(crate) fn create_options(geometry: Geometry, consistency: Consistency) -> CreateOptions {
        let mut options = CreateOptions::new(geometry, Uuid::from_u128(0x7261_6964));
        if geometry.level != Level::Raid0 {
            options.consistency = consistency;
            options.journal_bytes = (consistency == Consistency::Journal).then_some(256 << 10);
        }
        options
    }

    /// A new array, open and blank, with about `member_bytes` of data on each member.
    pub(crate) fn blank(options: &CreateOptions, member_bytes: usize, seed: u64) -> Self {
        // The test harness shows this only for a test that fails.
        println!("{:?} {} seed {seed}", options.geometry, options.consistency);
        let mut lab = Self::without_disks(seed);
        for _ in 0..options.geometry.members {
            lab.new_disk(METADATA_BYTES + member_bytes as u64);
        }
        lab.run(Array::create(&lab.all_disks(), options, &lab.simulation.runtime())).unwrap();
        lab.open_without(&[]).unwrap();
        lab.model = vec![0; lab.array().size_bytes() as usize];
        lab
    }

    /// An open array, full of random bytes and flushed.
    pub(crate) fn filled(
        level: Level,
        members: usize,
        consistency: Consistency,
        member_bytes: usize,
    ) -> Self {
        let options =
            Self::create_options(Geometry::new(level, members, CHUNK as u64), consistency);
        let mut lab = Self::blank(&options, member_bytes, 1);
        lab.write_and_flush(0..lab.model.len());
        lab
    }

    pub(crate) fn new_disk(&mut self, size_bytes: u64) -> usize {
        self.attach(MemoryDisk::new(name(self.disks.len()), size_bytes))
    }

    /// A blank disk like the first.
    pub(crate) fn new_spare(&mut self) -> usize {
        self.new_disk(self.media[0].info().size_bytes)
    }

    pub(crate) fn attach(&mut self, medium: MemoryDisk) -> usize {
        let (medium, runtime) = (Arc::new(medium), self.simulation.runtime());
        let disk = FaultyDisk::with_cache(medium.clone(), runtime, self.rng.random(), 64 * MIB);
        self.disks.push(Arc::new(disk));
        self.media.push(medium);
        self.quirks.push(Arc::default());
        self.disks.len() - 1
    }

    pub(crate) fn all_disks(&self) -> Vec<Arc<dyn Disk>> {
        self.disks_without(&[])
    }

    pub(crate) fn disks_without(&self, absent: &[usize]) -> Vec<Arc<dyn Disk>> {
        let present = (0..self.disks.len()).filter(|disk| !absent.contains(disk));
        present.map(|disk| self.quirky(disk)).collect()
    }

    fn quirky(&self, index: usize) -> Arc<dyn Disk> {
        let (disk, quirks) = (self.disks[index].clone(), self.quirks[index].clone());
        Arc::new(QuirkyDisk { disk, quirks, runtime: self.simulation.runtime() })
    }

    /// Fills the file system under a disk that has given no warning.
    pub(crate) fn fill_unannounced(&self, disk: usize) {
        self.quirks[disk].lock().room = Some(Room::Ample);
        self.disks[disk].inject(Fault::NoSpace);
    }

    #[track_caller]
    pub(crate) fn run<F: Future>(&self, future: F) -> F::Output {
        self.simulation.block_on(future)
    }

    pub(crate) fn sleep(&self, duration: Duration) {
        self.run(self.simulation.runtime().sleep(duration));
    }

    pub(crate) fn timed<T>(&self, work: impl FnOnce() -> T) -> (T, Duration) {
        let start = self.simulation.runtime().now();
        (work(), self.simulation.runtime().now() - start)
    }

    pub(crate) fn array(&self) -> &Array {
        self.array.as_ref().expect("the array is open")
    }

    pub(crate) fn open(&mut self, disks: Vec<Arc<dyn Disk>>) -> Result<(), OpenError> {
        assert!(self.array.is_none(), "the array is open already");
        self.array =
            Some(self.run(Array::open(disks, self.options.clone(), self.simulation.runtime()))?);
        Ok(())
    }

    pub(crate) fn open_without(&mut self, absent: &[usize]) -> Result<(), OpenError> {
        self.open(self.disks_without(absent))
    }

    #[track_caller]
    pub(crate) fn close(&mut self) {
        self.run(self.array().close()).unwrap();
        self.array = None;
    }

    #[track_caller]
    pub(crate) fn reopen_without(&mut self, absent: &[usize]) {
        self.close();
        self.open_without(absent).unwrap();
    }

    /// Cuts the power. The disks come back without their faults.
    pub(crate) fn crash(&mut self) {
        self.disks.iter().for_each(|disk| disk.inject(Fault::PowerCut));
        let copy = self.copy();
        *self = copy;
    }

    /// A lab of its own with what the disks hold durably, and the array not open.
    pub(crate) fn copy(&self) -> Self {
        let mut copy = Self::without_disks(self.rng.clone().random());
        (copy.model, copy.options) = (self.model.clone(), self.options.clone());
        for medium in &self.media {
            copy.attach(medium.snapshot());
        }
        copy
    }

    /// Everything on the disks, to show that nothing was written.
    pub(crate) fn fingerprint(&self) -> Vec<(u64, u32)> {
        let digest = |medium: &MemoryDisk| {
            let mut hasher = crc32fast::Hasher::new();
            medium.contents().iter().for_each(|(_, page)| hasher.update(page));
            hasher.finalize()
        };
        self.disks
            .iter()
            .zip(&self.media)
            .map(|(disk, medium)| (disk.revision(), digest(medium)))
            .collect()
    }

    /// Changes the model, and returns the bytes to write.
    pub(crate) fn fresh_bytes(&mut self, range: Range<usize>) -> Bytes {
        self.rng.fill(&mut self.model[range.clone()]);
        Bytes::copy_from_slice(&self.model[range])
    }

    #[track_caller]
    pub(crate) fn write(&mut self, range: Range<usize>) -> Result<(), IoError> {
        let data = self.fresh_bytes(range.clone());
        self.run(self.array().write(ArrayOffset(range.start as u64), data, Durability::Cached))
    }

    #[track_caller]
    pub(crate) fn flush(&self) -> Result<(), IoError> {
        self.run(self.array().flush())
    }

    #[track_caller]
    pub(crate) fn write_and_flush(&mut self, range: Range<usize>) {
        self.write(range).unwrap();
        self.flush().unwrap();
    }

    /// Reads a range. Wrong bytes are never acceptable, so only an error is left to the caller.
    #[track_caller]
    pub(crate) fn read(&self, range: Range<usize>) -> Result<(), IoError> {
        let read = self.array().read(ArrayOffset(range.start as u64), range.len());
        assert_same(&self.run(read)?.into_bytes(), &self.model[range.clone()], range.start);
        Ok(())
    }

    #[track_caller]
    pub(crate) fn verify(&self) {
        self.read(0..self.model.len()).unwrap();
    }

    /// Checks health, the data, and that a copy of the array has it all without any one disk.
    #[track_caller]
    pub(crate) fn verify_redundancy(&mut self) {
        self.settle();
        assert_eq!(self.status().health, Health::Healthy);
        self.verify();
        assert_eq!(self.scrub(ScrubMode::Check).mismatches, 0);
        let is_active =
            |&disk: &usize| self.find_member(disk).is_some_and(|m| m.state == MemberState::Active);
        let (active, idle): (Vec<_>, Vec<_>) = (0..self.disks.len()).partition(is_active);
        self.close();
        for disk in active {
            let mut copy = self.copy();
            copy.open_without(&[&idle[..], &[disk]].concat()).unwrap();
            copy.verify();
        }
        self.open_without(&idle).unwrap();
    }

    pub(crate) fn status(&self) -> Status {
        self.array().status()
    }

    fn find_member(&self, disk: usize) -> Option<MemberStatus> {
        self.status().members.into_iter().find(|member| member.path == Some(name(disk)))
    }

    #[track_caller]
    pub(crate) fn member(&self, disk: usize) -> MemberStatus {
        self.find_member(disk).expect("the status lists the disk")
    }

    #[track_caller]
    pub(crate) fn fail(&self, disk: usize) {
        self.run(self.array().fail(&name(disk))).unwrap();
    }

    pub(crate) fn add(&self, disk: usize) -> Result<(), ManageError> {
        self.run(self.array().add(self.quirky(disk), Existing::Refuse))
    }

    #[track_caller]
    pub(crate) fn settle(&self) {
        self.run(self.array().settled());
    }

    #[track_caller]
    pub(crate) fn scrub(&self, mode: ScrubMode) -> ScrubReport {
        self.run(self.array().scrub(mode)).unwrap()
    }

    pub(crate) fn slow_down(&self, disk: usize, delay: Duration) {
        self.disks[disk].inject(Fault::Slow { delay, jitter: Duration::ZERO });
    }

    pub(crate) fn data_offset(&self) -> u64 {
        self.media[0].peek(SUPERBLOCK_OFFSET + 128, 8).get_u64_le() * 512
    }

    /// The role that holds a unit of a stripe, and where on the disk it starts.
    pub(crate) fn place(&self, stripe: u64, unit: usize) -> (usize, u64) {
        let location = self.array().layout().locate(stripe, unit);
        let Role(role) = location.role;
        (role, self.data_offset() + location.offset.0)
    }

    /// The bytes of the array in one data unit of a stripe.
    pub(crate) fn unit_range(&self, stripe: u64, unit: usize) -> Range<usize> {
        let start = (stripe * self.array().layout().stripe_bytes()) as usize + unit * CHUNK;
        start..start + CHUNK
    }

    /// Flips a bit in a disk's durable contents.
    pub(crate) fn rot(&self, (disk, offset): (usize, u64)) {
        self.media[disk].poke(offset, &[self.media[disk].peek(offset, 1)[0] ^ 0x10]);
    }

    pub(crate) fn make_unreadable(&self, (disk, offset): (usize, u64)) {
        self.disks[disk].inject(Fault::Unreadable { offset, len: 512 });
    }

    /// Edits a disk's md superblock, and puts its checksum right.
    pub(crate) fn edit_superblock(&self, disk: usize, edit: impl FnOnce(&mut [u8])) {
        let mut block = self.media[disk].peek(SUPERBLOCK_OFFSET, BLOCK).to_vec();
        edit(&mut block);
        crate::forgery::sum_superblock(&mut block);
        self.media[disk].poke(SUPERBLOCK_OFFSET, &block);
    }
}

#[track_caller]
pub(crate) fn assert_same(found: &[u8], expected: &[u8], offset: usize) {
    if found != expected {
        let first = found.iter().zip(expected).position(|(a, b)| a != b).map(|at| offset + at);
        panic!(
            "{} of {} bytes read at {offset}; the first wrong one is {first:?}",
            found.len(),
            expected.len()
        );
    }
}
