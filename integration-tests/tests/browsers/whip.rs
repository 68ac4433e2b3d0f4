//! Where `client --whip` sends its token. The servers are mocks, and another port is another host.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc;

use crate::programs::{example, failure};

struct Mock {
    url: String,
    /// Each request's method, and its `Authorization` if it has one.
    requests: mpsc::Receiver<String>,
}

impl Mock {
    /// Gives these statuses and `Location`s in turn. No body is SDP, so a client ends its session.
    fn start(replies: &[(u16, &str)]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let reply = |(status, location): &(u16, &str)| {
            format!("HTTP/1.0 {status} Mock\r\nLocation: {location}\r\nContent-Length: 0\r\n\r\n")
        };
        let (replies, (seen, requests)) =
            (Vec::from_iter(replies.iter().map(reply)), mpsc::channel());
        std::thread::spawn(move || {
            for (reply, stream) in replies.iter().zip(listener.incoming()) {
                let mut stream = BufReader::new(stream.unwrap());
                let lines = stream.by_ref().lines().map(Result::unwrap);
                let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                let header = |name| head.iter().find_map(|line| line.strip_prefix(name));
                let len = header("content-length: ").map_or(0, |len| len.parse().unwrap());
                stream.read_exact(&mut vec![0; len]).unwrap();
                let method = head[0].split(' ').next().unwrap();
                seen.send(method.to_owned() + header("authorization:").unwrap_or("")).unwrap();
                stream.get_mut().write_all(reply.as_bytes()).unwrap();
            }
        });
        Self { url, requests }
    }

    fn requests(&self) -> Vec<String> {
        self.requests.try_iter().collect()
    }

    /// Returns the client's message.
    fn publish(&self) -> String {
        failure(example("client").args(["--whip", &self.url, "--token", "t"]))
    }
}

#[test]
fn the_endpoints_own_host_gets_the_token_in_every_request() {
    let endpoint = Mock::start(&[(307, "/moved"), (201, "/session"), (200, "")]);
    let message = endpoint.publish();
    assert_eq!(endpoint.requests(), ["POST Bearer t", "POST Bearer t", "DELETE Bearer t"]);
    assert!(!message.contains("could not be ended"), "{message}");
}

#[test]
fn a_session_on_another_host_gets_no_token_and_its_refusal_is_reported() {
    let other = Mock::start(&[(401, "")]);
    let message = Mock::start(&[(201, &other.url)]).publish();
    assert_eq!(other.requests(), ["DELETE"]);
    assert!(message.contains(&format!("{} answered 401", other.url)), "{message}");
}

#[test]
fn another_host_gets_no_token_however_often_it_redirects() {
    let other = Mock::start(&[(307, "/again"), (201, "/session"), (200, "")]);
    Mock::start(&[(307, &other.url)]).publish();
    assert_eq!(other.requests(), ["POST", "POST", "DELETE"]);
}

#[test]
fn plain_http_carries_no_secret_beyond_loopback() {
    // 0.0.0.0 is not a loopback address, but a request that did leave would reach only the mock.
    let mock = Mock::start(&[(403, "")]);
    let url = mock.url.replace("127.0.0.1", "0.0.0.0");
    let [password, key] = ["//user:password@", "//key@"].map(|it| url.replace("//", it));
    for flags in [[&url, "--token=t"], [&password, "--no-auth"], [&key, "--no-auth"]] {
        let mut client = example("client");
        client.env_clear().arg("--whip").args(flags);
        let message = failure(&mut client);
        assert_eq!(mock.requests(), [""; 0]);
        assert!(message.contains(&format!("{url} in the clear")), "{message}");
    }
}
