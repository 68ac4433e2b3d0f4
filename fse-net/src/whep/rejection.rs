//! The response to a request that is refused.

use std::any::Any;
use std::error::Error;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::session::Refusal;

pub(super) struct Rejection(pub(super) StatusCode, pub(super) String);

impl Rejection {
    /// With status 500 if the fault is ours, since clients act on the class (RFC 9725, section 4.1).
    pub(super) fn of(error: impl Into<Refusal> + 'static) -> Self {
        let is_ours = |error: &(dyn Error + 'static)| {
            std::iter::successors(Some(error), |&it| it.source()).any(|it| {
                matches!(it.downcast_ref(), Some(crate::Error::Io { .. } | crate::Error::Stack(_)))
                    || it.is::<std::io::Error>()
                    || it.is::<fse_interceptor::Error>()
            })
        };
        // Once it is boxed, an `anyhow::Error` no longer shows what it holds.
        let held = (&error as &dyn Any)
            .downcast_ref::<anyhow::Error>()
            .is_some_and(|it| is_ours(it.as_ref()));
        let error: Refusal = error.into();
        let status = if held || is_ours(&*error) {
            StatusCode::INTERNAL_SERVER_ERROR
        } else {
            StatusCode::BAD_REQUEST
        };
        Self(status, error.to_string())
    }
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        let challenge =
            (self.0 == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.0, challenge, self.1 + "\n").into_response()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_own_faults_get_a_5xx_however_they_are_wrapped() {
        let socket = || crate::Error::io("binding")(std::io::ErrorKind::AddrInUse.into());
        let ours = [
            Rejection::of(socket()),
            Rejection::of(anyhow::Error::from(socket()).context("opening")),
        ];
        assert_eq!(ours.map(|it| it.0.as_u16()), [500; 2]);
        let theirs = [
            Rejection::of(crate::Error::bad_offer("no")),
            Rejection::of(anyhow::anyhow!("no")),
            Rejection::of("no"),
        ];
        assert_eq!(theirs.map(|it| it.0.as_u16()), [400; 3]);
    }
}
