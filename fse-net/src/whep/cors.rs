//! Which other sites' pages may use a server (RFC 9725, section 4.2).

use std::time::Duration;

use axum::http::{HeaderValue, Method, header};
use tower_http::cors::{AllowOrigin, CorsLayer};
use url::{Position, Url};

use crate::Error;

const MAX_AGE: Duration = Duration::from_secs(600);

/// Answers every OPTIONS request, and allows what WHIP and WHEP need to these origins alone.
pub(super) fn layer(origins: &[String]) -> Result<CorsLayer, Error> {
    let named = origins.iter().filter(|origin| *origin != "*").map(|origin| parse(origin));
    let named = named.collect::<Result<Vec<_>, _>>()?;
    let allowed =
        if named.len() < origins.len() { AllowOrigin::any() } else { AllowOrigin::list(named) };
    Ok(CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::POST, Method::PATCH, Method::DELETE])
        .allow_headers([header::AUTHORIZATION, header::CONTENT_TYPE, header::IF_MATCH])
        .expose_headers([header::LOCATION])
        .max_age(MAX_AGE))
}

/// The origin as a browser writes it: in lower case, with no default port and no slash.
fn parse(text: &str) -> Result<HeaderValue, Error> {
    let origin = || {
        let url = Url::parse(text).ok()?;
        let origin = &url[..Position::BeforePath];
        let is_bare = matches!(&url[Position::BeforePath..], "" | "/");
        (url.has_host() && is_bare && !origin.contains(['@', '*'])).then(|| origin.parse().ok())?
    };
    origin().ok_or_else(|| {
        Error::Invalid(format!("{text:?} is not an origin such as https://example.com:8443, or *"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_written_as_browsers_write_it_or_refused() {
        assert_eq!(parse("HTTPS://Example.com:443/").unwrap(), "https://example.com");
        assert_eq!(parse("http://[::1]:8080").unwrap(), "http://[::1]:8080");
        assert_eq!(parse("https://bücher.example").unwrap(), "https://xn--bcher-kva.example");
        assert_eq!(parse("tauri://localhost").unwrap(), "tauri://localhost");
        for text in [
            "",
            "null",
            "example.com",
            "localhost:80",
            "https://example.com/page",
            "https://*.example.com",
        ] {
            assert!(parse(text).unwrap_err().to_string().contains(&format!("{text:?}")));
        }
    }
}
