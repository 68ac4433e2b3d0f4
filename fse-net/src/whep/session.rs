//! What an endpoint makes of an offer.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(super) type Task<T = ()> = Pin<Box<dyn Future<Output = T> + Send>>;
pub(super) type Refusal = Box<dyn std::error::Error + Send + Sync>;
/// From one JSON text to another.
pub(super) type Controls = Arc<dyn Fn(&[u8]) -> Result<String, Refusal> + Send + Sync>;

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
