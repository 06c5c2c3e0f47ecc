//! The `raidd` binary.

use std::alloc::{GlobalAlloc, Layout, System};

/// `EX_OSERR` of sysexits.h.
const OUT_OF_MEMORY: i32 = 71;

/// The system's allocator, except that a refusal ends the process with an explanation, and not with
/// a panic or an abort. An array survives that as it does a crash.
struct Explaining;

#[global_allocator]
static ALLOCATOR: Explaining = Explaining;

#[allow(unsafe_code)]
// SAFETY: every call goes to `System` unchanged, and so does its result unless that is null.
unsafe impl GlobalAlloc for Explaining {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are those that `System` asks for. So too below.
        granted(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        granted(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, old: *mut u8, layout: Layout, new_bytes: usize) -> *mut u8 {
        // SAFETY: as above.
        granted(unsafe { System.realloc(old, layout, new_bytes) })
    }

    unsafe fn dealloc(&self, old: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(old, layout) }
    }
}

#[inline]
fn granted(memory: *mut u8) -> *mut u8 {
    if memory.is_null() {
        give_up("error: out of memory; see `ulimit -a`, or lower --max-in-flight\n");
    }
    memory
}

#[allow(unsafe_code)]
fn give_up(message: &str) -> ! {
    // SAFETY: the message is valid for its length, and neither call allocates or unwinds.
    unsafe {
        libc::write(libc::STDERR_FILENO, message.as_ptr().cast(), message.len());
        libc::_exit(OUT_OF_MEMORY)
    }
}

/// tokio and the standard library have no other way to say that a thread cannot start.
fn explain_refused_threads() {
    const SIGNS: [&str; 2] = ["can't spawn worker thread", "alternative stack"];
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| match panic.payload_as_str() {
        Some(text) if SIGNS.iter().any(|sign| text.contains(sign)) => {
            give_up("error: out of memory or processes for a thread; see `ulimit -a`\n")
        }
        _ => usual(panic),
    }));
}

fn main() -> std::process::ExitCode {
    explain_refused_threads();
    raidd::cli::main()
}
