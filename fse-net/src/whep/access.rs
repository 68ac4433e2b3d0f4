//! Who may use a server.

use std::net::IpAddr;

use axum::http::{HeaderMap, StatusCode, header, uri::Authority};
use subtle::ConstantTimeEq;

use super::rejection::Rejection;
use crate::Error;

/// The flags that guard a [`Server`](super::Server), to flatten into a program's.
#[derive(Clone, Debug, Default, clap::Args)]
#[non_exhaustive]
pub struct Access {
    /// The bearer token. Beyond loopback, a server makes one up if none is given
    #[arg(long, value_name = "T")]
    pub token: Option<String>,
    /// Let anybody who can reach the address in, without a token
    #[arg(long, conflicts_with = "token")]
    pub no_auth: bool,
    /// Let pages from this origin in, such as <https://example.com>. Repeat it for more
    #[arg(long, value_name = "ORIGIN")]
    pub allow_origin: Vec<String>,
}

#[derive(Debug)]
pub(super) enum Guard {
    Open,
    /// Only pages that were loaded from this machine.
    Local,
    Token(String),
}

impl Guard {
    pub(super) fn new(access: &Access, ip: IpAddr) -> Result<Self, Error> {
        // These need no escaping in a header or in a URL.
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._~+/=".contains(c);
        match &access.token {
            Some(token) if token.is_empty() || !token.chars().all(is_plain) => Err(Error::Invalid(
                format!("the token {token:?} must consist of letters, digits and -._~+/="),
            )),
            Some(token) => Ok(Self::Token(token.clone())),
            None if access.no_auth => Ok(Self::Open),
            None if ip.is_loopback() => Ok(Self::Local),
            None => Ok(Self::Token(secret())),
        }
    }

    pub(super) fn check(&self, headers: &HeaderMap) -> Result<(), Rejection> {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or("");
        match self {
            Self::Token(token) => {
                let (scheme, given) =
                    text(header::AUTHORIZATION).split_once(' ').unwrap_or_default();
                let matches = bool::from(given.trim().as_bytes().ct_eq(token.as_bytes()));
                if !matches || !scheme.eq_ignore_ascii_case("Bearer") {
                    let reason = "this needs the server's token, as `Authorization: Bearer TOKEN`";
                    return Err(Rejection(StatusCode::UNAUTHORIZED, reason.to_owned()));
                }
            }
            // Another site can point its own name at 127.0.0.1, and then counts as the same origin.
            Self::Local if !is_local(text(header::HOST)) => {
                let reason = format!("the host {:?} is not this machine", text(header::HOST));
                return Err(Rejection(StatusCode::FORBIDDEN, reason));
            }
            _ => {}
        }
        Ok(())
    }
}

fn is_local(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    })
}

pub(super) fn secret() -> String {
    format!("{:032x}", rand::random::<u128>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn beyond_loopback_a_token_is_needed_unless_the_user_opts_out() {
        let admits = |ip: &str, no_auth| {
            let guard =
                Guard::new(&Access { no_auth, ..Access::default() }, ip.parse().unwrap()).unwrap();
            guard
                .check(&HeaderMap::from_iter([(header::HOST, "localhost:80".parse().unwrap())]))
                .is_ok()
        };
        assert!(admits("127.0.0.1", false) && admits("::1", false) && admits("0.0.0.0", true));
        assert!(!admits("0.0.0.0", false) && !admits("192.0.2.1", false));
    }
}
