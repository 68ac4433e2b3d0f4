//! The HTTP side, and the sessions' lifetimes.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, post};
use tokio::sync::{Mutex, Semaphore, oneshot};

use crate::Error;

const MAX_OFFER_LEN: usize = 256 * 1024;
const MAX_SESSIONS: usize = 64;

type Task<T = ()> = Pin<Box<dyn Future<Output = T> + Send>>;
type Refusal = Box<dyn std::error::Error + Send + Sync>;

/// One viewer's connection.
pub struct Session {
    answer: String,
    play: Task,
    close: Task,
}

impl Session {
    /// `play` sends the media, and returns once the viewer has gone. It is dropped early if the
    /// viewer asks for that. `close` runs last in either case.
    pub fn new(
        answer: String,
        play: impl Future<Output = ()> + Send + 'static,
        close: impl Future<Output = ()> + Send + 'static,
    ) -> Self {
        Self { answer, play: Box::pin(play), close: Box::pin(close) }
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").field("answer", &self.answer).finish_non_exhaustive()
    }
}

struct Server {
    open: Box<dyn Fn(String) -> Task<Result<Session, Refusal>> + Send + Sync>,
    seats: Arc<Semaphore>,
    /// Dropping an entry ends its session.
    sessions: Mutex<BTreeMap<String, oneshot::Sender<()>>>,
}

/// Prints the endpoint's URL, and serves it until the future is dropped.
///
/// `open` turns an offer into a session; its error goes to the client with status 400. An offer
/// is at most 256 kB, and there are at most 64 sessions.
pub async fn serve<F, E>(
    listen: SocketAddr,
    open: impl Fn(String) -> F + Send + Sync + 'static,
) -> Result<(), Error>
where
    F: Future<Output = Result<Session, E>> + Send + 'static,
    E: Into<Refusal>,
{
    let failed = || Error::io(format!("listening on {listen}"));
    let listener = tokio::net::TcpListener::bind(listen).await.map_err(failed())?;
    println!("WHEP endpoint: http://{}/whep", listener.local_addr().map_err(failed())?);
    let open = Box::new(move |offer| {
        let session = open(offer);
        Box::pin(async { session.await.map_err(Into::into) }) as Task<_>
    });
    let server = Arc::new(Server {
        open,
        seats: Arc::new(Semaphore::new(MAX_SESSIONS)),
        sessions: Mutex::default(),
    });
    let routes = Router::new().route("/whep", post(start)).route("/whep/{id}", delete(stop));
    axum::serve(listener, routes.layer(DefaultBodyLimit::max(MAX_OFFER_LEN)).with_state(server))
        .await
        .map_err(failed())
}

async fn start(State(server): State<Arc<Server>>, headers: HeaderMap, offer: String) -> Response {
    // This also keeps other sites' pages out: they cannot send this type without asking first.
    let content_type =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if !content_type.to_lowercase().starts_with("application/sdp") {
        return (
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("Content-Type is {content_type:?}, but must be application/sdp\n"),
        )
            .into_response();
    }
    let Ok(seat) = server.seats.clone().try_acquire_owned() else {
        return (
            StatusCode::SERVICE_UNAVAILABLE,
            format!("all {MAX_SESSIONS} sessions are in use\n"),
        )
            .into_response();
    };
    // In a task of its own, so that a client that hangs up leaves nothing half open.
    let (reply, response) = oneshot::channel();
    tokio::spawn(async move {
        let Session { answer, play, close } = match (server.open)(offer).await {
            Ok(session) => session,
            Err(error) => {
                return drop(
                    reply.send((StatusCode::BAD_REQUEST, format!("{error}\n")).into_response()),
                );
            }
        };
        let (id, (keep, stopped)) =
            (format!("{:032x}", rand::random::<u128>()), oneshot::channel());
        server.sessions.lock().await.insert(id.clone(), keep);
        let headers = [
            (header::CONTENT_TYPE, "application/sdp".to_owned()),
            (header::LOCATION, format!("/whep/{id}")),
        ];
        if reply.send((StatusCode::CREATED, headers, answer).into_response()).is_ok() {
            tokio::select! {
                () = play => {}
                _ = stopped => {}
            }
        }
        server.sessions.lock().await.remove(&id);
        close.await;
        drop(seat);
    });
    response.await.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

async fn stop(State(server): State<Arc<Server>>, Path(id): Path<String>) -> StatusCode {
    server.sessions.lock().await.remove(&id).map_or(StatusCode::NOT_FOUND, |_| StatusCode::OK)
}
