//! What an endpoint is given, and what it makes of it.

use std::collections::BTreeMap;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(super) type Task<T = ()> = Pin<Box<dyn Future<Output = T> + Send>>;
pub(super) type Refusal = Box<dyn std::error::Error + Send + Sync>;
/// From one JSON text to another.
pub(super) type Controls = Arc<dyn Fn(&[u8]) -> Result<String, Refusal> + Send + Sync>;

/// A request for a session.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Offer {
    /// The SDP, without its candidates: a server answers the checks that reach it, and sends
    /// nothing to an address that a stranger names.
    pub sdp: String,
    /// The parameters in the URL.
    pub query: BTreeMap<String, String>,
}

impl Offer {
    /// How many sections it has of a kind: `audio` or `video`.
    pub fn sections(&self, kind: &str) -> usize {
        let kinds = self.sdp.lines().filter_map(|line| line.strip_prefix("m=")?.split(' ').next());
        kinds.filter(|&found| found == kind).count()
    }

    /// The `rid`s of the simulcast that it offers to send, from the smallest picture up. That is the
    /// order of the list, unless the first is called `f`, `full`, `hi` or `high`, or the last `q`,
    /// `l`, `lo` or `low`.
    pub fn rids(&self) -> Vec<String> {
        super::sdp::rids(&self.sdp)
    }

    /// The id that it gives a header extension.
    pub fn extension_id(&self, uri: &str) -> Option<u8> {
        super::sdp::extension_id(&self.sdp, uri)
    }

    /// Whether it names a codec, such as `video/H264`.
    pub fn has_codec(&self, mime_type: &str) -> bool {
        let wanted = mime_type.rsplit('/').next().unwrap_or_default();
        let maps = self.sdp.lines().filter_map(|line| line.strip_prefix("a=rtpmap:"));
        maps.filter_map(|map| map.split([' ', '/']).nth(1))
            .any(|name| name.eq_ignore_ascii_case(wanted))
    }
}

/// One connection of a [`Server`](super::Server).
#[must_use]
pub struct Session {
    pub(super) answer: String,
    pub(super) run: Task,
    pub(super) close: Option<Task>,
    pub(super) controls: Option<Controls>,
}

impl Session {
    /// `run` does the session's work, and returns once the other end has gone. It is dropped
    /// early if the other end asks for that.
    pub fn new(answer: String, run: impl Future<Output = ()> + Send + 'static) -> Self {
        Self { answer, run: Box::pin(run), close: None, controls: None }
    }

    /// Runs `close` last, however the session ends.
    pub fn on_close(self, close: impl Future<Output = ()> + Send + 'static) -> Self {
        Self { close: Some(Box::pin(close)), ..self }
    }

    /// Answers JSON that is posted to the session's URL plus `/control`. An error goes to the
    /// client with status 400.
    pub fn controls<Request, Reply, E>(
        self,
        handle: impl Fn(Request) -> Result<Reply, E> + Send + Sync + 'static,
    ) -> Self
    where
        Request: DeserializeOwned,
        Reply: Serialize,
        E: Into<Refusal>,
    {
        Self { controls: Some(in_json(handle)), ..self }
    }
}

pub(super) fn in_json<Request: DeserializeOwned, Reply: Serialize, E: Into<Refusal>>(
    handle: impl Fn(Request) -> Result<Reply, E> + Send + Sync + 'static,
) -> Controls {
    Arc::new(move |body| {
        let reply = handle(serde_json::from_slice(body)?).map_err(Into::into)?;
        Ok(serde_json::to_string(&reply)?)
    })
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("answer", &self.answer).finish_non_exhaustive()
    }
}
