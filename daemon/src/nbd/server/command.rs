//! What each request means: whether it is allowed, what the array does, and how it is answered.

use bytes::{BufMut, Bytes};
use raidcore::array::{Access, IoError};
use raidcore::disk::{Content, Durability, Provision, Run};
use raidcore::{ArrayOffset, Payload};

use super::terms::{ALLOCATION_CONTEXT, ReplyStyle, Terms};
use crate::export::{self, Export, Op, Outcome};
use crate::nbd::protocol::MAX_PAYLOAD_BYTES;
use crate::nbd::protocol::reply::{self, Errno, chunk, extent};
use crate::nbd::protocol::request::{Command, Request, flag};
use crate::nbd::transport::Frame;

/// The most extents in one reply. The client asks again for the rest.
const MAX_EXTENTS: usize = 4096;
const EXTENT_BYTES: usize = 8;

/// Why a request did not succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Refused(Errno, &'static str),
    Array(IoError),
}

impl Failure {
    pub(crate) const TOO_SLOW: Self =
        Self::Refused(Errno::NOTSUP, "the members cannot zero quickly");
    pub(crate) const INJECTED: Self = Self::Refused(Errno::IO, "injected fault");

    pub(crate) fn outcome(self) -> Outcome {
        match self {
            Self::Refused(..) => Outcome::Refused,
            Self::Array(_) => Outcome::Failed,
        }
    }

    fn errno(self) -> Errno {
        match self {
            Self::Refused(errno, _) => errno,
            Self::Array(error) => export::errno(error).into(),
        }
    }

    fn text(self) -> String {
        match self {
            Self::Refused(_, text) => text.to_owned(),
            Self::Array(error) => error.to_string(),
        }
    }
}

/// The only validation that a request gets.
pub(crate) fn check(request: &Request, terms: &Terms) -> Result<(), Failure> {
    let refuse = |errno, text| Err(Failure::Refused(errno, text));
    let is_structured = terms.replies == ReplyStyle::Structured;
    let own_flags = match request.command {
        Command::Read if is_structured => flag::DONT_FRAGMENT,
        Command::WriteZeroes => flag::NO_HOLE | flag::FAST_ZERO,
        Command::BlockStatus => flag::ONE_EXTENT,
        _ => 0,
    };
    let is_too_long = request.len > MAX_PAYLOAD_BYTES;
    let end = request.offset.checked_add(request.len.into());
    let is_outside = end.is_none_or(|end| end > terms.size_bytes);
    match request.command {
        Command::Unknown => refuse(Errno::INVAL, "unknown command"),
        _ if request.flags & !(own_flags | flag::FUA) != 0 => {
            refuse(Errno::INVAL, "a flag does not belong to this command")
        }
        Command::Flush => Ok(()),
        command if command.changes_data() && terms.access == Access::ReadOnly => {
            refuse(Errno::PERM, "the export is read-only")
        }
        Command::Read if is_too_long && is_structured => {
            refuse(Errno::OVERFLOW, "read at most 32 MiB at a time")
        }
        Command::Read | Command::Write if is_too_long => {
            refuse(Errno::INVAL, "transfer at most 32 MiB at a time")
        }
        Command::Write | Command::WriteZeroes if is_outside => {
            refuse(Errno::NOSPC, "the range ends beyond the export")
        }
        _ if is_outside => refuse(Errno::INVAL, "the range ends beyond the export"),
        Command::BlockStatus if !terms.reports_allocation => {
            refuse(Errno::INVAL, "base:allocation was not selected in the handshake")
        }
        Command::BlockStatus if request.len == 0 => refuse(Errno::INVAL, "the range is empty"),
        _ => Ok(()),
    }
}

/// What an observer calls `command`.
pub(crate) fn op(command: Command) -> Option<Op> {
    match command {
        Command::Read => Some(Op::Read),
        Command::Write => Some(Op::Write),
        Command::Flush => Some(Op::Flush),
        Command::Trim => Some(Op::Trim),
        Command::WriteZeroes => Some(Op::WriteZeroes),
        Command::Cache => Some(Op::Cache),
        Command::BlockStatus => Some(Op::BlockStatus),
        Command::Disconnect | Command::Unknown => None,
    }
}

/// The most data that a valid request holds, in its payload or its reply.
pub(crate) fn data_bytes(request: &Request) -> usize {
    match request.command {
        Command::Read | Command::Write => request.len as usize,
        Command::BlockStatus => MAX_EXTENTS * EXTENT_BYTES,
        _ => 0,
    }
}

/// Whether `request` is to be done only if that is quick, and it would not be.
pub(crate) fn is_too_slow(request: &Request, export: &Export) -> bool {
    request.has(flag::FAST_ZERO) && !export.array.zeroes_fast()
}

/// Whether `request` is to fail on purpose.
pub(crate) fn meets_fault(request: &Request, export: &Export) -> bool {
    op(request.command).is_some_and(|op| !export.admits(op, request.offset, request.len))
}

/// Carries out a valid request and returns the data of its reply. The first poll reaches the
/// array, which fixes the request's place among overlapping ones.
#[inline]
pub(crate) async fn execute(
    export: &Export,
    request: &Request,
    payload: Bytes,
) -> Result<Payload, IoError> {
    let offset = ArrayOffset(request.offset);
    match request.command {
        Command::Read if request.len > 0 => export.array.read(offset, request.len as usize).await,
        Command::Write if request.len > 0 => {
            export.write(offset, payload, durability(request)).await.map(|()| Payload::default())
        }
        // Boxed, so that the future of every read and write need not be as large as these.
        _ => Box::pin(execute_rare(export, request)).await,
    }
}

/// What a write's flags ask for.
pub(crate) fn durability(request: &Request) -> Durability {
    if request.has(flag::FUA) { Durability::Stable } else { Durability::Cached }
}

async fn execute_rare(export: &Export, request: &Request) -> Result<Payload, IoError> {
    let (offset, len) = (ArrayOffset(request.offset), u64::from(request.len));
    match request.command {
        Command::Flush => export.array.flush().await?,
        _ if len == 0 => {}
        Command::Trim => export.trim(offset, len, durability(request)).await?,
        Command::WriteZeroes => {
            let provision =
                if request.has(flag::NO_HOLE) { Provision::Keep } else { Provision::Release };
            export.write_zeroes(offset, len, provision, durability(request)).await?;
        }
        Command::Cache => export.array.prefetch(offset, len).await?,
        Command::BlockStatus => {
            return Ok(extents(request, &export.array.allocation(offset, len).await?));
        }
        other => unreachable!("{other:?} is dealt with earlier"),
    }
    Ok(Payload::default())
}

fn extents(request: &Request, runs: &[Run]) -> Payload {
    let count = if request.has(flag::ONE_EXTENT) { 1 } else { MAX_EXTENTS };
    let mut out = Vec::new();
    for alike in runs.chunk_by(|a, b| a.content == b.content).take(count) {
        // The runs cover no more than the request, so their lengths fit.
        out.put_u32(alike.iter().map(|run| run.len).sum::<u64>() as u32);
        out.put_u32(match alike[0].content {
            Content::Data => 0,
            Content::Hole => extent::HOLE | extent::ZERO,
        });
    }
    Bytes::from(out).into()
}

/// The whole reply to a request. Data is sent only once all of it has been read, so one chunk
/// always suffices and no error can come after it.
pub(crate) fn reply(
    request: &Request,
    result: Result<Payload, Failure>,
    style: ReplyStyle,
) -> Frame {
    let has_data = matches!(request.command, Command::Read | Command::BlockStatus);
    if style == ReplyStyle::Simple || !has_data {
        let header = reply::simple(request.cookie, result.as_ref().err().map(|it| it.errno()));
        return Frame::new(&header, result.unwrap_or_default());
    }
    let frame = |kind, fields: &[u8], data: Payload| {
        let header = reply::only_chunk(request.cookie, kind, fields.len() + data.len());
        let mut frame = Frame::new(&header, data);
        frame.head.extend_from_slice(fields);
        frame
    };
    match result {
        Ok(data) if data.is_empty() => frame(chunk::NONE, &[], data),
        Ok(data) if request.command == Command::Read => {
            frame(chunk::DATA, &request.offset.to_be_bytes(), data)
        }
        Ok(extents) => frame(chunk::BLOCK_STATUS, &ALLOCATION_CONTEXT.to_be_bytes(), extents),
        Err(failure) => {
            let text = failure.text();
            let mut fields = Vec::new();
            fields.put_u32(failure.errno().0);
            fields.put_u16(text.len() as u16);
            frame(chunk::ERROR, &fields, Bytes::from(text).into())
        }
    }
}
