//! Who may use a server.

use std::fmt;

use axum::http::{HeaderMap, StatusCode, header};
use subtle::ConstantTimeEq;

use super::rejection::Rejection;
use crate::Error;

/// Who may use a [`Server`](super::Server), as flags to flatten into a program's.
///
/// By default a server needs a token, on any address: this one, or else the environment variable
/// `FSE_TOKEN`, or else one that it makes up. [`Server::url`](super::Server::url) carries it.
#[derive(Clone, Default, clap::Args)]
#[non_exhaustive]
pub struct Access {
    /// The bearer token. Prefer the variable FSE_TOKEN, which other users cannot read. With
    /// neither, a server makes one up
    #[arg(long, value_name = "T")]
    pub token: Option<String>,
    /// Use no token: a server lets in anybody who can reach its address
    #[arg(long, conflicts_with = "token")]
    pub no_auth: bool,
    /// Let pages from this origin in, such as <https://example.com>. Repeat it for more
    #[arg(long, value_name = "ORIGIN")]
    pub allow_origin: Vec<String>,
}

impl Access {
    /// The token that the user chose: the field, or else `FSE_TOKEN` unless `no_auth` is set.
    pub fn chosen_token(&self) -> Option<String> {
        // With clap's `env`, the variable would conflict with `--no-auth`.
        let variable = std::env::var_os("FSE_TOKEN").filter(|it| !it.is_empty() && !self.no_auth);
        self.token.clone().or(variable.map(|it| it.to_string_lossy().trim().to_owned()))
    }
}

impl fmt::Debug for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Access")
            .field("no_auth", &self.no_auth)
            .field("allow_origin", &self.allow_origin)
            .finish_non_exhaustive()
    }
}

/// The token that requests must carry, if any. It has no `Debug`, which keeps it out of logs.
#[derive(Clone)]
pub(super) struct Guard(pub(super) Option<String>);

impl Guard {
    pub(super) fn new(access: &Access) -> Result<Self, Error> {
        // These need no escaping in a header or in a URL.
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._~+/=".contains(c);
        match access.chosen_token() {
            Some(token) if token.is_empty() || !token.chars().all(is_plain) => Err(Error::Invalid(
                "the token, from --token or FSE_TOKEN, must consist of letters, digits and -._~+/="
                    .to_owned(),
            )),
            None if access.no_auth => Ok(Self(None)),
            token => Ok(Self(Some(token.unwrap_or_else(secret)))),
        }
    }

    pub(super) fn check(&self, headers: &HeaderMap) -> Result<(), Rejection> {
        let Some(token) = &self.0 else { return Ok(()) };
        let value = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        let (scheme, given) = value.and_then(|value| value.split_once(' ')).unwrap_or_default();
        let matches = bool::from(given.trim().as_bytes().ct_eq(token.as_bytes()));
        if matches && scheme.eq_ignore_ascii_case("Bearer") {
            return Ok(());
        }
        let reason = "This needs the server's token. Open the whole URL that the server printed. \
            From a program, send what follows its #token= as `Authorization: Bearer TOKEN`.";
        Err(Rejection(StatusCode::UNAUTHORIZED, reason.to_owned()))
    }
}

pub(super) fn secret() -> String {
    format!("{:032x}", rand::random::<u128>())
}
