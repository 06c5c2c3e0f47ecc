//! All that a kernel needs from an instruction set.

/// Operations on vectors of field elements. Holding a value proves that the CPU has them.
///
/// Every method must be `#[inline(always)]`, so that it is compiled with the caller's CPU features.
pub(super) trait Vectors: Copy {
    type Vector: Copy;
    /// A weight, in the form in which the instruction set multiplies by it.
    type Factor: Copy;
    const BYTES: usize;

    fn zero(self) -> Self::Vector;
    /// The first [`BYTES`](Self::BYTES) of `bytes`.
    fn load(self, bytes: &[u8]) -> Self::Vector;
    /// Overwrites the first [`BYTES`](Self::BYTES) of `bytes`.
    fn store(self, vector: Self::Vector, bytes: &mut [u8]);
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Multiplies by the generator.
    fn double(self, vector: Self::Vector) -> Self::Vector;
    fn factor(self, weight: u8) -> Self::Factor;
    fn mul(self, vector: Self::Vector, factor: Self::Factor) -> Self::Vector;
}
