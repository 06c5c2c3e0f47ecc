//! The client's side of the handshake.

use bytes::Buf;
use raidcore::SECTOR_BYTES;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::ConnectFailure;
use crate::nbd::protocol::option::{
    BASE_ALLOCATION, ContextQuery, ExportQuery, FIXED_NEWSTYLE, GREETING_MAGIC, MAX_OPTION_BYTES,
    NO_ZEROES, OPTION_MAGIC, OPTION_REPLY_MAGIC, OptionCode, PADDING_BYTES, ReplyCode,
    encode_option, info,
};
use crate::nbd::protocol::{Features, MAX_PAYLOAD_BYTES, Violation};

/// Far more than any of our options calls for.
const MAX_REPLIES: usize = 64;
const MAX_MINIMUM_BLOCK_BYTES: u32 = 64 << 10;
const MAX_QUOTED_CHARS: usize = 1000;

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Duplex for T {}

/// What the server says of an export.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Description {
    pub size_bytes: u64,
    pub features: Features,
    /// Every request is aligned to this: the server's minimum, but at least a sector.
    pub block_bytes: u64,
    /// The longest request, a multiple of the server's minimum.
    pub max_request_bytes: u64,
    /// The server's number for `base:allocation`.
    pub allocation_context: Option<u32>,
}

impl Description {
    /// Takes the size and the flags, as both GO and EXPORT_NAME send them.
    fn decode(mut data: &[u8]) -> Result<Self, Violation> {
        let size_bytes = data.try_get_u64()?;
        if i64::try_from(size_bytes).is_err() {
            return Err(Violation("the export's size is impossible"));
        }
        let features = Features(data.try_get_u16()?);
        Ok(Self {
            size_bytes,
            features: if features.has(Features::HAS_FLAGS) { features } else { Features(0) },
            block_bytes: SECTOR_BYTES,
            max_request_bytes: MAX_PAYLOAD_BYTES.into(),
            allocation_context: None,
        })
    }

    fn set_block_sizes(&mut self, mut data: &[u8]) -> Result<(), Violation> {
        let (minimum, _preferred) = (data.try_get_u32()?, data.try_get_u32()?);
        let maximum = data.try_get_u32()?.min(MAX_PAYLOAD_BYTES);
        let block = minimum.max(SECTOR_BYTES as u32);
        if !minimum.is_power_of_two() || minimum > MAX_MINIMUM_BLOCK_BYTES || maximum < block {
            return Err(Violation("the export's block sizes are impossible"));
        }
        self.block_bytes = block.into();
        self.max_request_bytes = (maximum - maximum % block).into();
        Ok(())
    }
}

/// The replies to an option.
enum Answer {
    /// Those that came before the ACK.
    Granted(Vec<(ReplyCode, Vec<u8>)>),
    Refused(ReplyCode, Vec<u8>),
}

/// Exchanges greetings, and returns the handshake flags that both ends know.
pub(crate) async fn greet(stream: &mut impl Duplex) -> Result<u16, ConnectFailure> {
    if stream.read_u64().await? != GREETING_MAGIC || stream.read_u64().await? != OPTION_MAGIC {
        return Err(Violation("the server's greeting is wrong").into());
    }
    let flags = stream.read_u16().await? & (FIXED_NEWSTYLE | NO_ZEROES);
    stream.write_u32(flags.into()).await?;
    Ok(flags)
}

pub(crate) async fn ask_for_tls(
    stream: &mut impl Duplex,
    flags: u16,
) -> Result<(), ConnectFailure> {
    let is_granted = flags & FIXED_NEWSTYLE != 0
        && matches!(ask(stream, OptionCode::STARTTLS, &[]).await?, Answer::Granted(_));
    if is_granted { Ok(()) } else { Err(ConnectFailure::TlsUnavailable) }
}

pub(crate) async fn open_export(
    stream: &mut impl Duplex,
    flags: u16,
    name: &str,
) -> Result<Description, ConnectFailure> {
    let name = name.as_bytes();
    // A server without this flag may hang up on any other option.
    if flags & FIXED_NEWSTYLE == 0 {
        return open_by_name(stream, flags, name).await;
    }
    let allocation_context = select_allocation(stream, name).await?;
    let query = ExportQuery { name, wanted: vec![info::BLOCK_SIZE] };
    let export = match ask(stream, OptionCode::GO, &query.encode()).await? {
        Answer::Granted(replies) => describe(&replies)?,
        Answer::Refused(ReplyCode::UNSUPPORTED, _) => open_by_name(stream, flags, name).await?,
        Answer::Refused(code, text) => {
            // A courtesy, which keeps an error out of the server's log.
            _ = send(stream, OptionCode::ABORT, &[]).await;
            return Err(refusal(code, &text));
        }
    };
    Ok(Description { allocation_context, ..export })
}

async fn select_allocation(
    stream: &mut impl Duplex,
    name: &[u8],
) -> Result<Option<u32>, ConnectFailure> {
    match ask(stream, OptionCode::STRUCTURED_REPLY, &[]).await? {
        Answer::Granted(_) => {}
        // Some servers hang up after saying this once.
        Answer::Refused(ReplyCode::TLS_REQUIRED, _) => return Err(ConnectFailure::TlsRequired),
        Answer::Refused(..) => return Ok(None),
    }
    let query = ContextQuery { name, patterns: vec![BASE_ALLOCATION] };
    let Answer::Granted(replies) =
        ask(stream, OptionCode::SET_META_CONTEXT, &query.encode()).await?
    else {
        return Ok(None);
    };
    Ok(replies.iter().find_map(|(code, data)| {
        let (id, context) = data.split_first_chunk()?;
        (*code == ReplyCode::META_CONTEXT && context == BASE_ALLOCATION)
            .then(|| u32::from_be_bytes(*id))
    }))
}

fn describe(replies: &[(ReplyCode, Vec<u8>)]) -> Result<Description, Violation> {
    let fact = |kind: u16| {
        let mut facts = replies.iter().filter(|(code, _)| *code == ReplyCode::INFO);
        facts.find_map(|(_, data)| data.strip_prefix(&kind.to_be_bytes()))
    };
    let size_and_flags = fact(info::EXPORT).ok_or(Violation("the server gave no size"))?;
    let mut export = Description::decode(size_and_flags)?;
    if let Some(sizes) = fact(info::BLOCK_SIZE) {
        export.set_block_sizes(sizes)?;
    }
    Ok(export)
}

async fn open_by_name(
    stream: &mut impl Duplex,
    flags: u16,
    name: &[u8],
) -> Result<Description, ConnectFailure> {
    send(stream, OptionCode::EXPORT_NAME, name).await?;
    let mut answer = vec![0; 10 + if flags & NO_ZEROES == 0 { PADDING_BYTES } else { 0 }];
    // Hanging up is the only way to refuse this option.
    stream.read_exact(&mut answer).await.map_err(|_| ConnectFailure::Refused(String::new()))?;
    Ok(Description::decode(&answer)?)
}

fn refusal(code: ReplyCode, text: &[u8]) -> ConnectFailure {
    let text = String::from_utf8_lossy(text);
    let text: String = text.chars().filter(|c| !c.is_control()).take(MAX_QUOTED_CHARS).collect();
    ConnectFailure::Refused(match code {
        ReplyCode::TLS_REQUIRED => return ConnectFailure::TlsRequired,
        _ if !text.is_empty() => format!(" ({text})"),
        ReplyCode::UNKNOWN_EXPORT => " (it has none of that name)".to_owned(),
        _ => format!(" (error {:#x})", code.0),
    })
}

async fn send(stream: &mut impl Duplex, option: OptionCode, data: &[u8]) -> std::io::Result<()> {
    stream.write_all(&encode_option(option, data)).await?;
    stream.flush().await
}

async fn ask(
    stream: &mut impl Duplex,
    option: OptionCode,
    data: &[u8],
) -> Result<Answer, ConnectFailure> {
    send(stream, option, data).await?;
    let mut replies = Vec::new();
    while replies.len() < MAX_REPLIES {
        if stream.read_u64().await? != OPTION_REPLY_MAGIC || stream.read_u32().await? != option.0 {
            return Err(Violation("the server's reply does not match the option").into());
        }
        let (code, len) = (ReplyCode(stream.read_u32().await?), stream.read_u32().await?);
        if len > MAX_OPTION_BYTES {
            return Err(Violation("the server's reply to an option is too long").into());
        }
        let mut data = vec![0; len as usize];
        stream.read_exact(&mut data).await?;
        match code {
            ReplyCode::ACK => return Ok(Answer::Granted(replies)),
            _ if code.is_error() => return Ok(Answer::Refused(code, data)),
            _ => replies.push((code, data)),
        }
    }
    Err(Violation("the server's replies to an option do not end").into())
}
