//! Pooled, page-aligned buffers.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::sync::OnceLock;

use bytemuck::{Pod, Zeroable};
use bytes::Bytes;
use parking_lot::Mutex;

/// Every [`Buffer`] starts on a multiple of this, as direct I/O needs.
pub const PAGE_BYTES: usize = 4096;

/// Pooled sizes are powers of two from one page to 4 MiB.
const CLASSES: usize = 11;
const LOCAL_BYTES_PER_CLASS: usize = 2 << 20;
const SHARED_BYTES_PER_CLASS: usize = 16 << 20;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(4096))]
struct Page([u8; PAGE_BYTES]);

type Pages = Box<[Page]>;

thread_local! {
    static LOCAL: RefCell<[Vec<Pages>; CLASSES]> = RefCell::default();
}

/// Evens out threads that mostly take against threads that mostly give back.
static SHARED: [Mutex<Vec<Pages>>; CLASSES] = [const { Mutex::new(Vec::new()) }; CLASSES];

/// Writable bytes that return to a pool when dropped.
pub struct Buffer {
    pages: Pages,
    len: usize,
}

impl Buffer {
    /// A buffer that holds leftovers of an earlier use. Overwrite all of it.
    pub fn scratch(len: usize) -> Self {
        let count = len.div_ceil(PAGE_BYTES).max(1);
        let class = count.next_power_of_two().trailing_zeros() as usize;
        let pages = if class < CLASSES {
            let local = LOCAL.try_with(|local| local.borrow_mut()[class].pop()).ok().flatten();
            let pooled = local.or_else(|| SHARED[class].lock().pop());
            pooled.unwrap_or_else(|| bytemuck::zeroed_slice_box(1 << class))
        } else {
            bytemuck::zeroed_slice_box(count)
        };
        Self { pages, len }
    }

    /// A buffer of zeros.
    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::scratch(len);
        buffer.fill(0);
        buffer
    }

    /// A copy of `bytes`.
    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buffer = Self::scratch(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }

    /// Makes it shareable. It returns to the pool when the last slice of it is dropped.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let class = self.pages.len().next_power_of_two().trailing_zeros() as usize;
        if class >= CLASSES {
            return;
        }
        let class_bytes = PAGE_BYTES << class;
        let mut pages = Some(std::mem::take(&mut self.pages));
        // The local pool is gone while its thread exits; the shared one then takes the pages.
        let _ = LOCAL.try_with(|local| {
            let free = &mut local.borrow_mut()[class];
            if free.len() * class_bytes < LOCAL_BYTES_PER_CLASS {
                free.extend(pages.take());
            }
        });
        if let Some(pages) = pages {
            let mut free = SHARED[class].lock();
            if free.len() * class_bytes < SHARED_BYTES_PER_CLASS {
                free.push(pages);
            }
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &bytemuck::cast_slice(&self.pages)[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut bytemuck::cast_slice_mut(&mut self.pages)[..self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// `len` zeros. Up to 1 MiB they are shared and cost nothing.
pub fn zeros(len: usize) -> Bytes {
    static SHARED_ZEROS: std::sync::LazyLock<Pages> =
        std::sync::LazyLock::new(|| bytemuck::zeroed_slice_box(SHARED_ZERO_BYTES / PAGE_BYTES));
    let shared: &'static [u8] = bytemuck::cast_slice(&SHARED_ZEROS);
    shared.get(..len).map_or_else(|| Buffer::zeroed(len).freeze(), Bytes::from_static)
}

pub(crate) const SHARED_ZERO_BYTES: usize = 1 << 20;

/// Whether every byte is 0.
pub fn is_zero(bytes: &[u8]) -> bool {
    static ZERO_PAGE: [u8; PAGE_BYTES] = [0; PAGE_BYTES];
    bytes.chunks(PAGE_BYTES).all(|page| page == &ZERO_PAGE[..page.len()])
}

/// Allocated only by simulations, and never touched, so it takes addresses and no memory.
static HOLLOW: OnceLock<Vec<u8>> = OnceLock::new();
const HOLLOW_BYTES: usize = 128 << 20;

/// Bytes that stand for data which nobody looks at, for simulations of timing.
///
/// The array treats them as it would data that it has never seen, and issues the same commands,
/// but it does not copy them, and their parity is hollow too. They match any checksum, so they
/// must never reach an array whose content matters. They are told by their address and never by
/// their content, so nothing that comes from a client or a disk can pass for them. Read anyway,
/// they are zeros.
///
/// # Panics
/// If `len` is above 128 MiB.
pub fn hollow(len: usize) -> Bytes {
    Bytes::from_static(&HOLLOW.get_or_init(|| vec![0; HOLLOW_BYTES])[..len])
}

/// Whether `bytes` are, or are part of, [`hollow`] ones.
#[inline]
pub fn is_hollow(bytes: &[u8]) -> bool {
    HOLLOW.get().is_some_and(|hollow| hollow.as_ptr_range().contains(&bytes.as_ptr()))
}
