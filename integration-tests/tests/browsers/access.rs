//! Who gets into the examples' servers.

use std::process::Stdio;

use crate::browser::Browser;
use crate::http::{JSON, SDP, offer, post, request};
use crate::programs::{Server, alone, example, failure};

#[test]
fn by_default_nothing_but_the_page_is_open_without_the_printed_token() {
    for (name, path) in [("client", "/whep"), ("sfu", "/whep"), ("sfu", "/whip")] {
        let server = Server::start(name, &["--link"]);
        let session = post(&server, path, SDP, &offer(1)).location;
        let (control, link) = (format!("{session}/control"), format!("{session}/link"));
        let mut routes = vec![
            ("POST", path, SDP, offer(1), 201),
            ("POST", &control, JSON, "{}".to_owned(), 200),
            ("POST", &link, JSON, "{}".to_owned(), if path == "/whep" { 200 } else { 404 }),
            ("GET", &session, SDP, String::new(), 204),
            ("DELETE", &session, SDP, String::new(), 200),
        ];
        routes.extend((name == "sfu").then(|| ("GET", "/metrics", SDP, String::new(), 200)));
        for (method, path, kind, body, expected) in routes {
            let status = |header| {
                request(&server, method, path, &[("Content-Type", kind), header], &body).status
            };
            let right = format!("bearer {}", server.token());
            let headers =
                [("Accept", "*/*"), ("Authorization", "Bearer wrong"), ("Authorization", &right)];
            assert_eq!(headers.map(status), [401, 401, expected], "{name}: {method} {path}");
        }
        let page = request(&server, "GET", "/", &[], "");
        assert!(page.status == 200 && !page.body.contains(server.token()));
    }
}

#[test]
fn the_token_is_the_flag_or_the_variable_or_made_up() {
    let token = |variable: &str, flags: &[&str]| {
        let server = Server::run(example("sfu").env("FSE_TOKEN", variable).args(flags));
        assert_eq!(post(&server, "/whep", SDP, &offer(1)).status, 201);
        server.token().to_owned()
    };
    assert_eq!(token("variable", &["--token", "flag"]), "flag");
    assert_eq!(token("variable\r", &[]), "variable");
    assert_eq!(token("variable", &["--no-auth"]), "");
    let made_up = [token("", &[]), token("", &[])];
    assert!(made_up[0].len() == 32 && made_up[0] != made_up[1], "{made_up:?}");
}

#[test]
fn the_token_is_in_no_log_help_or_error() {
    let mut sfu = example("sfu");
    let server =
        Server::run(sfu.env("FSE_TOKEN", "s3cret").env("RUST_LOG", "trace").stderr(Stdio::piped()));
    assert_eq!(post(&server, "/whep", SDP, &offer(1)).status, 201);
    let mut client = server.publisher("/whip#token=s3cret");
    let refused = failure(client.env("FSE_TOKEN", "other-s3cret").env("RUST_LOG", "trace"));
    let help = example("sfu").env("FSE_TOKEN", "s3cret").arg("--help").output().unwrap().stdout;
    let help = String::from_utf8(help).unwrap();
    let invalid = failure(example("sfu").args(["--token", "s3cret!"]));
    assert!(refused.contains("401") && help.contains("FSE_TOKEN") && invalid.contains("letters"));
    for text in [server.process.log(), refused, help, invalid] {
        assert!(!text.contains("s3cret"), "{text}");
    }
}

#[test]
#[ignore = "needs Chromium"]
fn a_refused_page_points_to_the_printed_url_which_then_gets_in() {
    let _turn = alone();
    let server = Server::start("sfu", &[]);
    let mut page = Browser::chromium(&server.url("/"));
    page.wait_for(
        "document.getElementById('problem').textContent.includes('URL that the server printed')",
    );
    page.open(&server.page);
    page.wait_for("window.viewing?.connectionState == 'connected'");
}
