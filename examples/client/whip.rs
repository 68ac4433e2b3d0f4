//! The HTTP requests of a WHIP client (RFC 9725).

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use reqwest::{Client, Method, Url, header, redirect};

const MAX_BODY_LEN: usize = 256 * 1024;
const MAX_REDIRECTS: usize = 10;

/// A server's endpoint. Its token goes to that scheme, host and port alone.
pub(crate) struct Endpoint {
    url: Url,
    token: Option<String>,
    client: Client,
    /// The address to send media from.
    pub(crate) local_ip: IpAddr,
}

/// All that messages show of a URL. The rest may hold a password or a stream key.
fn origin(url: &Url) -> String {
    url.origin().ascii_serialization()
}

impl Endpoint {
    pub(crate) fn new(url: Url, token: Option<String>) -> Result<Self> {
        ensure!(["http", "https"].contains(&url.scheme()), "--whip needs an http or https URL");
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let is_loopback =
            host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        let has_secret = token.is_some() || url.password().is_some() || !url.username().is_empty();
        ensure!(
            url.scheme() == "https" || is_loopback || !has_secret,
            "a token or password would go to {} in the clear: use https, or --no-auth to send no token",
            origin(&url)
        );
        let addresses = url.socket_addrs(|| None).with_context(|| format!("resolving {host}"))?;
        // The stack leaves loopback out when it is asked for every interface.
        let local = addresses.iter().map(|address| address.ip()).filter(IpAddr::is_loopback).min();
        // On a second redirect, reqwest would give the token to the host that the first one named.
        let client = Client::builder().redirect(redirect::Policy::none());
        let client = if local.is_some() { client.no_proxy() } else { client };
        let client = client.timeout(Duration::from_secs(20)).build()?;
        Ok(Self { url, token, client, local_ip: local.unwrap_or(Ipv4Addr::UNSPECIFIED.into()) })
    }

    /// Posts an offer, and returns the session's URL and the answer.
    pub(crate) async fn start(&self, offer: &str) -> Result<(Url, String)> {
        let (session, answer) = self.request(Method::POST, self.url.clone(), Some(offer)).await?;
        Ok((session.context("the server's answer has no Location")?, answer))
    }

    pub(crate) async fn end(&self, session: Url) -> Result<()> {
        self.request(Method::DELETE, session, None).await.map(drop)
    }

    /// Follows redirects, and returns the `Location` and the body of a successful response.
    async fn request(
        &self,
        method: Method,
        mut url: Url,
        sdp: Option<&str>,
    ) -> Result<(Option<Url>, String)> {
        for _ in 0..=MAX_REDIRECTS {
            let mut request = self.client.request(method.clone(), url.clone());
            if let Some(token) = self.token.as_ref().filter(|_| url.origin() == self.url.origin()) {
                request = request.bearer_auth(token);
            }
            if let Some(sdp) = sdp {
                request =
                    request.header(header::CONTENT_TYPE, "application/sdp").body(sdp.to_owned());
            }
            let server = origin(&url);
            let failed = |error: reqwest::Error| {
                anyhow::Error::new(error.without_url()).context(format!("{method} to {server}"))
            };
            let mut response = request.send().await.map_err(failed)?;
            let mut body = Vec::new();
            while let Some(chunk) = response.chunk().await.map_err(failed)? {
                body.extend(chunk);
                ensure!(body.len() <= MAX_BODY_LEN, "{server} sent over {MAX_BODY_LEN} bytes");
            }
            let (status, body) = (response.status(), String::from_utf8_lossy(&body));
            let location = response.headers().get(header::LOCATION);
            match location.and_then(|location| url.join(location.to_str().ok()?).ok()) {
                Some(next) if status.is_redirection() => url = next,
                location if status.is_success() => return Ok((location, body.into_owned())),
                _ => bail!("{server} answered {status}: {:.300}", format!("{:?}", body.trim())),
            }
        }
        bail!("{} is reached after more than {MAX_REDIRECTS} redirects", origin(&url))
    }
}
