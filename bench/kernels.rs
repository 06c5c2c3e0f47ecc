//! raidd's parity kernels against ISA-L's, on the same buffers, taking turns, by CPU time.

#[allow(dead_code)]
#[path = "../raidcore/src/parity/mod.rs"]
mod parity;

use std::ffi::{c_int, c_long};
use std::hint::black_box;

const TURNS: usize = 21;
const BYTES_PER_TURN: usize = 256 << 20;
const PAGE_BYTES: usize = 4096;
const CLOCK_THREAD_CPUTIME_ID: c_int = 3;

#[link(name = "isal")]
unsafe extern "C" {
    fn xor_gen(vectors: c_int, len: c_int, array: *const *const u8) -> c_int;
    fn pq_gen(vectors: c_int, len: c_int, array: *const *const u8) -> c_int;
    fn ec_init_tables(sources: c_int, rows: c_int, weights: *const u8, tables: *mut u8);
    fn ec_encode_data(
        len: c_int,
        sources: c_int,
        rows: c_int,
        tables: *const u8,
        data: *const *const u8,
        out: *const *const u8,
    );
}

unsafe extern "C" {
    fn clock_gettime(clock: c_int, time: *mut [c_long; 2]) -> c_int;
}

#[derive(Clone, Copy, Debug)]
enum Kernel {
    Xor,
    Pq,
    RecoverTwo,
}

#[derive(Clone, Copy)]
enum Library {
    Raidd,
    Isal,
}

/// Stripes of `sources` inputs and two outputs, each unit page-aligned as the array's buffers are.
struct Workload {
    memory: Vec<u8>,
    stripes: usize,
    sources: usize,
    unit_bytes: usize,
    weights: Vec<u8>,
    isal_tables: Vec<u8>,
}

impl Workload {
    fn new(stripes: usize, sources: usize, unit_bytes: usize) -> Self {
        let noise = |index: usize| (index.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
        let memory = (0..stripes * (sources + 2) * unit_bytes + PAGE_BYTES).map(noise).collect();
        let weights: Vec<u8> = (1..=2 * sources).map(noise).collect();
        let mut isal_tables = vec![0; 32 * weights.len()];
        // SAFETY: ISA-L wants 32 bytes of table for each weight.
        unsafe { ec_init_tables(sources as c_int, 2, weights.as_ptr(), isal_tables.as_mut_ptr()) };
        Self { memory, stripes, sources, unit_bytes, weights, isal_tables }
    }

    /// Computes one stripe and returns its outputs.
    fn run(&mut self, library: Library, kernel: Kernel, stripe: usize) -> &mut [u8] {
        let (count, len) = (self.sources, self.unit_bytes);
        let start = self.memory.as_ptr().align_offset(PAGE_BYTES) + stripe * (count + 2) * len;
        let (data, outputs) = self.memory[start..][..(count + 2) * len].split_at_mut(count * len);
        let (p, q) = outputs.split_at_mut(len);
        let (mut sources, mut pointers) = ([&data[..0]; 8], [data.as_ptr(); 10]);
        for unit in 0..count {
            sources[unit] = &data[unit * len..][..len];
            pointers[unit] = sources[unit].as_ptr();
        }
        (pointers[count], pointers[count + 1]) = (p.as_mut_ptr(), q.as_mut_ptr());
        let (sources, array) = (black_box(&sources[..count]), pointers.as_ptr());
        let (count, len, tables) = (count as c_int, len as c_int, self.isal_tables.as_ptr());
        match (library, kernel) {
            (Library::Raidd, Kernel::Xor) => parity::xor(sources, p),
            (Library::Raidd, Kernel::Pq) => parity::pq(sources, p, q),
            (Library::Raidd, Kernel::RecoverTwo) => {
                parity::combine_two(sources, self.weights.split_at(self.sources).into(), [p, q]);
            }
            // SAFETY: `array` holds `count` sources and two outputs, aligned and `len` bytes long.
            (Library::Isal, _) => unsafe {
                match kernel {
                    Kernel::Xor => assert_eq!(xor_gen(count + 1, len, array), 0),
                    Kernel::Pq => assert_eq!(pq_gen(count + 2, len, array), 0),
                    Kernel::RecoverTwo => {
                        ec_encode_data(len, count, 2, tables, array, array.add(self.sources));
                    }
                }
            },
        }
        outputs
    }

    fn assert_agreement(&mut self, kernel: Kernel) {
        let [ours, theirs] = [Library::Raidd, Library::Isal].map(|library| {
            self.run(library, kernel, 0).fill(0);
            self.run(library, kernel, 0).to_vec()
        });
        assert!(ours == theirs, "{kernel:?} disagrees with ISA-L");
    }

    /// Source gigabytes per second of CPU time.
    fn rate(&mut self, library: Library, kernel: Kernel) -> f64 {
        let stripe_bytes = self.sources * self.unit_bytes;
        let calls = (BYTES_PER_TURN / stripe_bytes).max(self.stripes);
        let start = cpu_seconds();
        for stripe in (0..self.stripes).cycle().take(calls) {
            black_box(self.run(library, kernel, stripe));
        }
        (calls * stripe_bytes) as f64 / (cpu_seconds() - start) / 1e9
    }
}

fn cpu_seconds() -> f64 {
    let mut time = [0; 2];
    // SAFETY: `time` has the layout of a timespec.
    assert_eq!(unsafe { clock_gettime(CLOCK_THREAD_CPUTIME_ID, &mut time) }, 0);
    time[0] as f64 + time[1] as f64 / 1e9
}

fn median(mut values: [f64; TURNS]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[TURNS / 2]
}

fn main() {
    println!(
        "{:<26} {:<11} {:>10} {:>10} {:>6}",
        "data", "kernel", "raidd GB/s", "ISA-L GB/s", "ratio"
    );
    for (name, stripes, sources, unit_bytes) in [
        ("8 x 64 KiB", 1, 8, 64 << 10),
        ("8 x 64 KiB, 512 stripes", 512, 8, 64 << 10),
        ("8 x 32 MiB", 1, 8, 32 << 20),
        ("3 x 4 KiB", 1, 3, 4 << 10),
    ] {
        let mut workload = Workload::new(stripes, sources, unit_bytes);
        for kernel in [Kernel::Xor, Kernel::Pq, Kernel::RecoverTwo] {
            workload.assert_agreement(kernel);
            let turns = [(); TURNS].map(|()| {
                [Library::Raidd, Library::Isal].map(|library| workload.rate(library, kernel))
            });
            let [ours, theirs] = [0, 1].map(|library| median(turns.map(|turn| turn[library])));
            let ratio = median(turns.map(|[ours, theirs]| ours / theirs));
            let kernel = format!("{kernel:?}");
            println!("{name:<26} {kernel:<11} {ours:>10.1} {theirs:>10.1} {ratio:>6.2}");
        }
    }
}
