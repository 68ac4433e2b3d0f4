//! What both pages say, and that it stays true when the server goes and comes back.

use std::process::Command;
use std::time::Duration;

use crate::browser::Browser;
use crate::programs::{Server, alone, example};

const LIVE: &str = "!shown('#problem') && /: [1-9]\\d+ kbit.s/.test(shown('.legend')) \
    && !document.getElementById('capacity_kbps').matches(':disabled') && (await measure(500))[0]?.frames > 3";
const GONE: &str = "shown('#problem').includes('Disconnected') && !shown('.live') \
    && document.getElementById('capacity_kbps').matches(':disabled')";

fn start(name: &str, address: &str, token: &str) -> Server {
    Server::listening(
        example(name).args(["--link", "2Mbit", "--listen", address]).env("FSE_TOKEN", token),
    )
}

/// A server, and its page with two moving pictures.
fn open(name: &str) -> (Server, Browser) {
    let server = start(name, "127.0.0.1:0", "first");
    let mut page = Browser::chromium(&server.page);
    if name == "sfu" {
        page.run("publishAs('ann'); publishAs('bob')");
    }
    page.wait_for(LIVE);
    (server, page)
}

fn signal(server: &Server, name: &str) {
    let kill = format!("kill -{name} {}", server.process.0.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

#[test]
#[ignore = "needs Chromium"]
fn a_page_says_when_its_server_has_gone_and_plays_again_when_it_is_back() {
    let _turn = alone();
    for name in ["client", "sfu"] {
        let (server, mut page) = open(name);
        signal(&server, "STOP");
        page.wait_long_for(GONE, Duration::from_secs(5));
        signal(&server, "CONT");
        page.wait_for(LIVE);

        let address = server.url("").replace("http://", "");
        drop(server);
        page.wait_long_for(GONE, Duration::from_secs(5));
        let other = start(name, &address, "second");
        page.wait_for("shown('#problem').includes('URL that the server printed')");
        drop(other);
        let _server = start(name, &address, "first");
        page.wait_for(&format!("{LIVE} && (await measure(500)).length == 2"));
    }
}

#[test]
#[ignore = "needs Chromium"]
fn the_figures_go_on_after_a_failed_request_and_an_error_goes_with_its_cause() {
    let _turn = alone();
    let (_server, mut page) = open("sfu");
    page.run(
        "const send = fetch; window.failures = 9;
        window.fetch = (url, options) => url.includes('control') && failures-- > 0 ? Promise.reject(new TypeError('no')) : send(url, options)",
    );
    page.wait_for("failures < 0");
    page.run("window.before = Number(document.getElementById('state').dataset.reports)");
    page.wait_for(&format!(
        "document.getElementById('state').dataset.reports > before + 10 && {LIVE}"
    ));

    page.run(
        "navigator.mediaDevices.getUserMedia = () => Promise.reject(new Error('Permission denied'));
        document.getElementById('name').value = 'cy';
        document.getElementById('camera').click()",
    );
    page.wait_for("shown('#problem').includes('Permission denied')");
    page.run("publishAs('cy')");
    page.wait_for("!shown('#problem') && shown('.legend').includes('cy')");
}

#[test]
#[ignore = "needs Chromium"]
fn a_long_delay_leaves_no_error_above_a_page_that_plays() {
    let _turn = alone();
    let server = Server::start("client", &["--link", "2Mbit,1500ms"]);
    let mut page = Browser::chromium(&server.page);
    page.run("window.said = ''; setInterval(() => said += shown('#problem'), 100)");
    page.wait_long_for(
        "!shown('#problem') && (await measure(1000))[0]?.frames > 3",
        Duration::from_secs(60),
    );
    assert_eq!(page.run("return said.includes('Firefox')"), false);
}

#[test]
#[ignore = "needs Chromium"]
fn rates_of_four_to_one_are_drawn_and_told_so_in_plain_words_even_on_a_phone() {
    let _turn = alone();
    let (_server, mut page) = open("client");
    page.resize(375);
    page.run("window.height = line => 1 - document.querySelector(`.plot path.colour-${line}`).getAttribute('d').split(' ').at(-1)");
    page.wait_for("Math.abs(height(0) / height(1) - 4) < 0.5 && /Due by priority: 4 : 1. Reached: [34](.\\d)? : 1/.test(shown('#ratios'))");
    let text = page.run("return document.body.innerText");
    let words = text.as_str().unwrap();
    assert!(
        ["Twcc", "share ", "limited by", "Limited", "_"].iter().all(|it| !words.contains(it)),
        "{words}"
    );
    assert!(["30 s ago", "Track 2: ", "four times"].iter().all(|it| words.contains(it)), "{words}");
    let fits = "const sizes = [...document.querySelectorAll('.plot span')].map(it => parseFloat(getComputedStyle(it).fontSize));
        return innerWidth == 375 && document.documentElement.scrollWidth <= 375 && Math.min(...sizes) >= 12";
    assert_eq!(page.run(fits), true);
}
