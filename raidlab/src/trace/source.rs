//! The bytes of a trace, from under any compression.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::{TraceError, binary};

/// Enough to hold the mark of a tar archive.
const START_BYTES: u64 = 262;
/// A file may have been compressed again on its way, but not without end.
const LAYERS_MAX: usize = 4;
const CPUS_MAX: usize = 1000;

pub(super) struct Source {
    start: Cursor<Vec<u8>>,
    rest: Box<dyn Read>,
}

impl Source {
    pub(crate) fn open(path: &Path) -> Result<Self, TraceError> {
        Self::new(Box::new(File::open(path).map_err(TraceError::Io)?))
    }

    pub(crate) fn new(mut rest: Box<dyn Read>) -> Result<Self, TraceError> {
        let packed = |container, command| Err(TraceError::Packed { container, command });
        for _ in 0..=LAYERS_MAX {
            let mut start = Vec::new();
            rest.by_ref().take(START_BYTES).read_to_end(&mut start).map_err(TraceError::Io)?;
            let source = Self { start: Cursor::new(start), rest };
            rest = match source.start.get_ref()[..] {
                [0x1f, 0x8b, ..] => Box::new(Unpacking("gzip", MultiGzDecoder::new(source))),
                [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                    Box::new(Unpacking("zstd", Zstd::new(source)))
                }
                [b'B', b'Z', b'h', b'1'..=b'9', ..] => return packed("bzip2", "bzip2 -dc FILE"),
                [0xfd, b'7', b'z', b'X', b'Z', ..] => return packed("xz", "xz -dc FILE"),
                [0x04, 0x22, 0x4d, 0x18, ..] => return packed("lz4", "lz4 -dc FILE"),
                [b'P', b'K', 3, 4, ..] => {
                    return packed("a zip archive or a workbook", "unzip -p FILE TRACE");
                }
                ref start if start.get(257..) == Some(b"ustar") => {
                    return packed("a tar archive", "tar -xOf FILE TRACE");
                }
                _ => return Ok(source),
            };
        }
        packed("compressed more than four times over", "gzip -dc FILE")
    }

    pub(crate) fn is_blktrace(&self) -> bool {
        binary::starts_event(self.start.get_ref())
    }
}

impl Read for Source {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        match self.start.read(target)? {
            0 => self.rest.read(target),
            len => Ok(len),
        }
    }
}

/// If `path` is one of blktrace's `STEM.blktrace.CPU`, or is their stem, all of them.
pub(super) fn files_of_cpus(path: &Path) -> Result<Vec<Source>, TraceError> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let (stem, suffix) = match split_cpu_name(&name) {
        Some((stem, suffix)) if path.is_file() => (stem, Some(suffix)),
        None if !path.exists() => (&*name, None),
        _ => return Ok(Vec::new()),
    };
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    let entries = fs::read_dir(folder.unwrap_or(Path::new("."))).into_iter().flatten().flatten();
    let is_of_set = |entry: &fs::DirEntry| {
        split_cpu_name(&entry.file_name().to_string_lossy())
            .is_some_and(|found| found == (stem, suffix.unwrap_or_default()))
    };
    let mut paths: Vec<PathBuf> = entries.filter(is_of_set).map(|entry| entry.path()).collect();
    if paths.len() > CPUS_MAX {
        let advice = format!("over {CPUS_MAX} CPUs have files; join them with `blkparse -d`");
        return Err(TraceError::Io(io::Error::other(advice)));
    }
    paths.sort();
    let sources = paths.iter().map(|path| Source::open(path)).collect::<Result<Vec<_>, _>>()?;
    // A CPU that saw no event leaves an empty file.
    let is_binary = |source: &Source| source.is_blktrace() || source.start.get_ref().is_empty();
    Ok(if sources.iter().all(is_binary) { sources } else { Vec::new() })
}

/// The parts of `STEM.blktrace.CPU.gz` before and after the CPU.
fn split_cpu_name(name: &str) -> Option<(&str, &str)> {
    let (stem, rest) = name.rsplit_once(".blktrace.")?;
    let suffix = rest.trim_start_matches(|c: char| c.is_ascii_digit());
    (suffix.len() < rest.len()).then_some((stem, suffix))
}

/// Says in each error which layer it came from.
struct Unpacking<R>(&'static str, R);

impl<R: Read> Read for Unpacking<R> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        self.1.read(target).map_err(|error| match error.raw_os_error() {
            Some(_) => error,
            None => io::Error::other(format!(
                "its {0} cannot be unpacked ({error}); check the file with `{0} -t`",
                self.0
            )),
        })
    }
}

/// Any number of frames, each checked against its checksum. The decoder refuses a window of more
/// than 128 MiB.
struct Zstd {
    source: BufReader<Source>,
    frame: FrameDecoder,
}

impl Zstd {
    fn new(source: Source) -> Self {
        Self { source: BufReader::new(source), frame: FrameDecoder::new() }
    }

    fn start_frame(&mut self) -> io::Result<()> {
        match self.frame.reset(&mut self.source) {
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                io::copy(&mut self.source.by_ref().take(length.into()), &mut io::sink()).map(drop)
            }
            result => result.map_err(io::Error::other),
        }
    }
}

impl Read for Zstd {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let block = BlockDecodingStrategy::UptoBlocks(1);
                self.frame.decode_blocks(&mut self.source, block).map_err(io::Error::other)?;
                continue;
            }
            let stored = self.frame.get_checksum_from_data();
            if stored.is_some() && stored != self.frame.get_calculated_checksum() {
                return Err(io::Error::other("the checksum is wrong"));
            } else if self.source.fill_buf()?.is_empty() {
                return Ok(0);
            }
            self.start_frame()?;
        }
        self.frame.read(target)
    }
}
