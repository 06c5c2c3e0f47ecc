//! The algorithms, for any instruction set.
//!
//! Each reads every source once and keeps its sums in registers. They use loops where closures
//! would read better, because a closure is not compiled with its caller's CPU features.

use super::portable::Portable;
use super::vector::Vectors;

pub(super) trait Kernel: Sized {
    /// Whether a step takes four vectors or two. Four pay where each source has a factor to load.
    const IS_WIDE: bool = false;

    /// The length of every slice.
    fn len(&self) -> usize;

    /// Computes `N` vectors of output, starting at byte `at`.
    fn step<V: Vectors, const N: usize>(&mut self, ops: V, at: usize);

    #[inline(always)]
    fn run<V: Vectors>(mut self, ops: V) {
        let at =
            if Self::IS_WIDE { self.steps::<V, 4>(ops, 0) } else { self.steps::<V, 2>(ops, 0) };
        let at = self.steps::<V, 1>(ops, at);
        self.steps::<_, 1>(Portable::<1>, at);
    }

    /// Takes as many steps from `at` as fit, and returns where they end.
    #[inline(always)]
    fn steps<V: Vectors, const N: usize>(&mut self, ops: V, mut at: usize) -> usize {
        while self.len() - at >= N * V::BYTES {
            self.step::<V, N>(ops, at);
            at += N * V::BYTES;
        }
        at
    }

    #[inline(always)]
    fn load<V: Vectors, const N: usize>(&self, ops: V, source: &[u8], at: usize) -> [V::Vector; N] {
        // Cutting to the common length first lets all sources share one bounds check in the loop.
        let block = &source[..self.len()][at..at + N * V::BYTES];
        let mut vectors = [ops.zero(); N];
        for (i, vector) in vectors.iter_mut().enumerate() {
            *vector = ops.load(&block[i * V::BYTES..]);
        }
        vectors
    }
}

#[inline(always)]
fn store<V: Vectors, const N: usize>(ops: V, vectors: [V::Vector; N], out: &mut [u8], at: usize) {
    let block = &mut out[at..at + N * V::BYTES];
    for (i, &vector) in vectors.iter().enumerate() {
        ops.store(vector, &mut block[i * V::BYTES..]);
    }
}

fn assert_lengths(sources: &[&[u8]], len: usize) {
    assert!(sources.iter().all(|source| source.len() == len), "slices differ in length");
}

/// The sources are a slice, or an array whose length the compiler knows.
pub(super) struct Xor<'a, S> {
    sources: S,
    out: &'a mut [u8],
}

impl<'a, S: AsRef<[&'a [u8]]>> Xor<'a, S> {
    pub(super) fn new(sources: S, out: &'a mut [u8]) -> Self {
        assert_lengths(sources.as_ref(), out.len());
        Self { sources, out }
    }
}

impl<'a, S: AsRef<[&'a [u8]]>> Kernel for Xor<'a, S> {
    #[inline(always)]
    fn len(&self) -> usize {
        self.out.len()
    }

    #[inline(always)]
    fn step<V: Vectors, const N: usize>(&mut self, ops: V, at: usize) {
        let mut sum = [ops.zero(); N];
        for source in self.sources.as_ref() {
            let data = self.load::<V, N>(ops, source, at);
            for i in 0..N {
                sum[i] = ops.xor(sum[i], data[i]);
            }
        }
        store(ops, sum, self.out, at);
    }
}

pub(super) struct Pq<'a, S> {
    data: S,
    p: &'a mut [u8],
    q: &'a mut [u8],
}

impl<'a, S: AsRef<[&'a [u8]]>> Pq<'a, S> {
    pub(super) fn new(data: S, p: &'a mut [u8], q: &'a mut [u8]) -> Self {
        assert_lengths(data.as_ref(), p.len());
        assert_lengths(&[q], p.len());
        Self { data, p, q }
    }
}

impl<'a, S: AsRef<[&'a [u8]]>> Kernel for Pq<'a, S> {
    #[inline(always)]
    fn len(&self) -> usize {
        self.p.len()
    }

    /// Q by Horner's rule, which only ever multiplies by the generator.
    #[inline(always)]
    fn step<V: Vectors, const N: usize>(&mut self, ops: V, at: usize) {
        let (last, others) = self.data.as_ref().split_last().expect("at least one source");
        let mut p = self.load::<V, N>(ops, last, at);
        let mut q = p;
        for source in others.iter().rev() {
            let data = self.load::<V, N>(ops, source, at);
            for i in 0..N {
                p[i] = ops.xor(p[i], data[i]);
                q[i] = ops.xor(ops.double(q[i]), data[i]);
            }
        }
        store(ops, p, self.p, at);
        store(ops, q, self.q, at);
    }
}

pub(super) struct Combine<'a, const OUTPUTS: usize> {
    sources: &'a [&'a [u8]],
    weights: [&'a [u8]; OUTPUTS],
    out: [&'a mut [u8]; OUTPUTS],
}

impl<'a, const OUTPUTS: usize> Combine<'a, OUTPUTS> {
    pub(super) fn new(
        sources: &'a [&'a [u8]],
        weights: [&'a [u8]; OUTPUTS],
        out: [&'a mut [u8]; OUTPUTS],
    ) -> Self {
        assert_lengths(&weights, sources.len());
        assert_lengths(sources, out[0].len());
        assert_lengths(&out.each_ref().map(|out| &**out), out[0].len());
        Self { sources, weights, out }
    }
}

impl<const OUTPUTS: usize> Kernel for Combine<'_, OUTPUTS> {
    const IS_WIDE: bool = true;

    #[inline(always)]
    fn len(&self) -> usize {
        self.out[0].len()
    }

    #[inline(always)]
    fn step<V: Vectors, const N: usize>(&mut self, ops: V, at: usize) {
        let mut sums = [[ops.zero(); N]; OUTPUTS];
        for (index, source) in self.sources.iter().enumerate() {
            let data = self.load::<V, N>(ops, source, at);
            for (sum, weights) in sums.iter_mut().zip(self.weights) {
                let factor = ops.factor(weights[index]);
                for i in 0..N {
                    sum[i] = ops.xor(sum[i], ops.mul(data[i], factor));
                }
            }
        }
        for (sum, out) in sums.into_iter().zip(&mut self.out) {
            store(ops, sum, out, at);
        }
    }
}
