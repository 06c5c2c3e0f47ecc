//! Image formats that wrap a disk. Their own tools export them, and raidd takes the export.

use crate::text::{quote, quote_path};

/// A file that is not a raw image.
#[derive(Debug, thiserror::Error)]
#[error("{name} is {format}, not a raw image; {advice}")]
pub(crate) struct Container {
    name: String,
    format: &'static str,
    advice: String,
}

enum Tool {
    /// With QEMU's name for the format.
    Qemu(&'static str),
    Ewf,
    Unpacker(&'static str),
}

const FORMATS: &[(usize, &[u8], &str, Tool)] = &[
    (0, b"QFI\xfb\0\0\0\x01", "a qcow image", Tool::Qemu("qcow")),
    (0, b"QFI\xfb", "a qcow2 image", Tool::Qemu("qcow2")),
    (0, b"QED\0", "a QED image", Tool::Qemu("qed")),
    (0, b"KDMV", "a VMDK image", Tool::Qemu("vmdk")),
    (0, b"# Disk DescriptorFile", "a VMDK image", Tool::Qemu("vmdk")),
    (0, b"vhdxfile", "a VHDX image", Tool::Qemu("vhdx")),
    (0, b"conectix", "a VHD image", Tool::Qemu("vpc")),
    (64, b"\x7f\x10\xda\xbe", "a VDI image", Tool::Qemu("vdi")),
    (0, b"EVF\x09\r\n\xff\0", "an E01 (EWF) image", Tool::Ewf),
    (0, b"EVF2\r\n\x81\0", "an Ex01 (EWF) image", Tool::Ewf),
    (0, b"\x1f\x8b\x08", "compressed with gzip", Tool::Unpacker("gzip")),
    (0, b"\xfd7zXZ\0", "compressed with xz", Tool::Unpacker("xz")),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd", Tool::Unpacker("zstd")),
];

impl Container {
    /// The format of the file `name`, which begins with `head`.
    pub(crate) fn recognise(name: &str, head: &[u8]) -> Option<Self> {
        let has = |at: usize, magic| head.get(at..).is_some_and(|rest| rest.starts_with(magic));
        let (.., format, tool) = FORMATS.iter().find(|(at, magic, ..)| has(*at, magic))?;
        // Each image needs a socket of its own, and the name must suit a URI.
        let tag = format!("/tmp/raidd-{:08x}", crc32fast::hash(name.as_bytes()));
        let (path, uri) = (quote_path(name), quote(&format!("nbd+unix:///?socket={tag}.sock")));
        let export = |format: &str, path: &str| {
            format!("qemu-nbd --read-only --persistent --fork -f {format} -k {tag}.sock {path}")
        };
        let over_nbd = |command| format!("export it with `{command}`, and give {uri} in its place");
        let advice = match tool {
            Tool::Qemu(format) => over_nbd(export(format, &path)),
            Tool::Ewf => {
                let export = export("raw", &format!("{tag}/ewf1"));
                over_nbd(format!("mkdir {tag} && ewfmount {path} {tag} && {export}"))
            }
            Tool::Unpacker(program) => format!("unpack it with `{program} -dk {path}`"),
        };
        Some(Self { name: name.to_owned(), format, advice })
    }
}
