//! What the server answers to each option. Nothing here does I/O.

use bytes::BufMut;
use raidcore::buffer::PAGE_BYTES;

use super::terms::{ALLOCATION_CONTEXT, Offer, ReplyStyle, Terms};
use crate::nbd::protocol::option::{
    BASE_ALLOCATION, ContextQuery, ExportQuery, FIXED_NEWSTYLE, NO_ZEROES, OptionCode,
    PADDING_BYTES, ReplyCode, info, put_reply, put_string,
};
use crate::nbd::protocol::{MAX_PAYLOAD_BYTES, Violation};

/// nbd-client cannot take a long reply.
const MAX_NAME_LIST_BYTES: usize = 900;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Security {
    /// There is no TLS here.
    Plain,
    /// TLS must come first.
    TlsDue,
    Tls,
}

/// Whether the server takes on this client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Availability {
    Open,
    Full,
    Stopping,
}

/// What follows the replies to an option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Continue,
    StartTls,
    Transmit(Terms),
    Close,
}

/// An error reply. Its text ends in a full stop, which some versions of nbd-client cut off.
struct Refusal(ReplyCode, String);

fn refuse<T>(code: ReplyCode, text: &str) -> Result<T, Refusal> {
    Err(Refusal(code, text.to_owned()))
}

impl From<Violation> for Refusal {
    fn from(violation: Violation) -> Self {
        Self(ReplyCode::INVALID, format!("The option is malformed: {violation}."))
    }
}

/// The replies to one option.
struct Replies {
    option: OptionCode,
    bytes: Vec<u8>,
}

impl Replies {
    fn add(&mut self, code: ReplyCode, fields: &[&[u8]]) {
        put_reply(&mut self.bytes, self.option, code, &fields.concat());
    }

    fn add_info(&mut self, kind: u16, fields: &[&[u8]]) {
        self.add(ReplyCode::INFO, &[&kind.to_be_bytes(), &fields.concat()]);
    }
}

/// What one client has agreed so far.
pub(crate) struct Negotiation {
    client_flags: u16,
    security: Security,
    replies: ReplyStyle,
    /// The export for which `base:allocation` is selected.
    allocation_for: Option<usize>,
}

impl Negotiation {
    pub(crate) fn new(client_flags: u32, security: Security) -> Result<Self, Violation> {
        let client_flags = (u16::try_from(client_flags).ok())
            .filter(|flags| flags & !(FIXED_NEWSTYLE | NO_ZEROES) == 0)
            .ok_or(Violation("the client set unknown handshake flags"))?;
        if security != Security::Plain && client_flags & FIXED_NEWSTYLE == 0 {
            return Err(Violation("the client is too old for TLS"));
        }
        Ok(Self { client_flags, security, replies: ReplyStyle::Simple, allocation_for: None })
    }

    /// The bytes to send in answer, and what to do then. `data` is `None` if it was too long.
    pub(crate) fn answer(
        &mut self,
        option: OptionCode,
        data: Option<&[u8]>,
        offers: &[Offer<'_>],
        availability: Availability,
    ) -> (Vec<u8>, Step) {
        if option == OptionCode::SET_META_CONTEXT {
            // Even an attempt that fails replaces the selection.
            self.allocation_for = None;
        }
        let data = self.screen(option, data, availability);
        if option == OptionCode::EXPORT_NAME {
            // This option has no way to report an error.
            let opened = data.and_then(|name| self.open_by_name(name, offers));
            return opened.unwrap_or((Vec::new(), Step::Close));
        }
        let mut replies = Replies { option, bytes: Vec::new() };
        let step = match data.and_then(|data| self.dispatch(data, offers, &mut replies)) {
            Ok(step) => {
                replies.add(ReplyCode::ACK, &[]);
                step
            }
            Err(Refusal(code, text)) => {
                replies.add(code, &[text.as_bytes()]);
                Step::Continue
            }
        };
        (replies.bytes, step)
    }

    /// The refusals that do not depend on what an option says.
    fn screen<'a>(
        &self,
        option: OptionCode,
        data: Option<&'a [u8]>,
        availability: Availability,
    ) -> Result<&'a [u8], Refusal> {
        use OptionCode as O;
        let opens_export = matches!(option, O::GO | O::INFO | O::EXPORT_NAME);
        match (option, data) {
            (O::ABORT, _) => Ok(&[]),
            _ if availability == Availability::Stopping => {
                refuse(ReplyCode::SHUTDOWN, "The server is stopping.")
            }
            _ if self.security == Security::TlsDue && option != O::STARTTLS => {
                refuse(ReplyCode::TLS_REQUIRED, "This server requires TLS; use an nbds URI.")
            }
            _ if availability == Availability::Full && opens_export => refuse(
                ReplyCode::POLICY,
                "The server has too many connections; close one, or raise its limit.",
            ),
            (_, None) => refuse(ReplyCode::TOO_BIG, "An option may hold at most 64 KiB."),
            (O::LIST | O::STARTTLS | O::STRUCTURED_REPLY, Some([_, ..])) => {
                refuse(ReplyCode::INVALID, "This option takes no data.")
            }
            (_, Some(data)) => Ok(data),
        }
    }

    fn dispatch(
        &mut self,
        data: &[u8],
        offers: &[Offer<'_>],
        replies: &mut Replies,
    ) -> Result<Step, Refusal> {
        match replies.option {
            OptionCode::ABORT => return Ok(Step::Close),
            OptionCode::STARTTLS => return self.start_tls(),
            OptionCode::GO => return self.describe(data, offers, replies).map(Step::Transmit),
            OptionCode::INFO => _ = self.describe(data, offers, replies)?,
            OptionCode::LIST => list(offers, replies),
            OptionCode::STRUCTURED_REPLY => self.replies = ReplyStyle::Structured,
            OptionCode::LIST_META_CONTEXT => list_contexts(data, offers, replies)?,
            OptionCode::SET_META_CONTEXT => self.set_contexts(data, offers, replies)?,
            _ => return refuse(ReplyCode::UNSUPPORTED, "This option is not supported."),
        }
        Ok(Step::Continue)
    }

    fn start_tls(&self) -> Result<Step, Refusal> {
        match self.security {
            Security::TlsDue => Ok(Step::StartTls),
            Security::Tls => refuse(ReplyCode::INVALID, "TLS has already started."),
            Security::Plain => refuse(ReplyCode::POLICY, "This server has no TLS; use an nbd URI."),
        }
    }

    fn open_by_name(&self, name: &[u8], offers: &[Offer<'_>]) -> Result<(Vec<u8>, Step), Refusal> {
        let terms = self.terms(name, offers)?;
        let mut answer = terms.size_and_features();
        if self.client_flags & NO_ZEROES == 0 {
            answer.put_bytes(0, PADDING_BYTES);
        }
        Ok((answer, Step::Transmit(terms)))
    }

    fn describe(
        &self,
        data: &[u8],
        offers: &[Offer<'_>],
        replies: &mut Replies,
    ) -> Result<Terms, Refusal> {
        let query = ExportQuery::decode(data)?;
        let terms = self.terms(query.name, offers)?;
        let offer = &offers[terms.export_index];
        replies.add_info(info::EXPORT, &[&terms.size_and_features()]);
        if query.wanted.contains(&info::NAME) {
            replies.add_info(info::NAME, &[offer.name.as_bytes()]);
        }
        if query.wanted.contains(&info::DESCRIPTION) && !offer.description.is_empty() {
            replies.add_info(info::DESCRIPTION, &[offer.description.as_bytes()]);
        }
        if query.wanted.contains(&info::BLOCK_SIZE) {
            let sizes = [offer.smallest_request_bytes, PAGE_BYTES as u32, MAX_PAYLOAD_BYTES]
                .map(u32::to_be_bytes);
            replies.add_info(info::BLOCK_SIZE, &[sizes.as_flattened()]);
        }
        Ok(terms)
    }

    fn set_contexts(
        &mut self,
        data: &[u8],
        offers: &[Offer<'_>],
        replies: &mut Replies,
    ) -> Result<(), Refusal> {
        if self.replies == ReplyStyle::Simple {
            return refuse(ReplyCode::INVALID, "Ask for structured replies first.");
        }
        let query = ContextQuery::decode(data)?;
        let export_index = find(query.name, offers)?;
        if query.patterns.contains(&BASE_ALLOCATION) {
            self.allocation_for = Some(export_index);
            replies.add(
                ReplyCode::META_CONTEXT,
                &[&ALLOCATION_CONTEXT.to_be_bytes(), BASE_ALLOCATION],
            );
        }
        Ok(())
    }

    fn terms(&self, name: &[u8], offers: &[Offer<'_>]) -> Result<Terms, Refusal> {
        let export_index = find(name, offers)?;
        Ok(Terms {
            export_index,
            size_bytes: offers[export_index].size_bytes,
            access: offers[export_index].access,
            replies: self.replies,
            takes_several_connections: offers[export_index].takes_several_connections,
            rotates: offers[export_index].rotates,
            reports_allocation: self.allocation_for == Some(export_index),
        })
    }
}

fn list(offers: &[Offer<'_>], replies: &mut Replies) {
    for offer in offers {
        let mut name = Vec::new();
        put_string(&mut name, offer.name.as_bytes());
        replies.add(ReplyCode::SERVER, &[&name, offer.description.as_bytes()]);
    }
}

fn list_contexts(data: &[u8], offers: &[Offer<'_>], replies: &mut Replies) -> Result<(), Refusal> {
    let ContextQuery { name, patterns } = ContextQuery::decode(data)?;
    find(name, offers)?;
    if patterns.is_empty() || patterns.iter().any(|&it| it == BASE_ALLOCATION || it == b"base:") {
        replies.add(ReplyCode::META_CONTEXT, &[&[0; 4], BASE_ALLOCATION]);
    }
    Ok(())
}

fn find(name: &[u8], offers: &[Offer<'_>]) -> Result<usize, Refusal> {
    let index = offers.iter().position(|offer| name.is_empty() || offer.name.as_bytes() == name);
    index.ok_or_else(|| {
        let mut names = Vec::new();
        let mut len = 0;
        for offer in offers {
            len += offer.name.len() + r#""", "#.len();
            if len > MAX_NAME_LIST_BYTES {
                names.push("and more".to_owned());
                break;
            }
            names.push(format!("\"{}\"", offer.name));
        }
        let text = format!("No export has that name. This server has {}.", names.join(", "));
        Refusal(ReplyCode::UNKNOWN_EXPORT, text)
    })
}
