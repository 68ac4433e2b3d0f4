//! The `sfu` example's page.

use std::time::{Duration, Instant};

use crate::browser::Browser;
use crate::programs::{Process, Server, alone};

/// Every picture moves, at these heights.
fn showing(heights: &str) -> String {
    format!(
        "await measure(400).then(all => all.every(video => video.frames) && all.map(video => video.height).join() == '{heights}')"
    )
}

fn publish(page: &mut Browser, name: &str) {
    page.run(&format!("publishAs({name:?})"));
    page.wait_for(&format!(
        "[...document.querySelectorAll('.name')].some(node => node.textContent == {name:?})"
    ));
}

#[test]
#[ignore = "needs Chromium"]
fn simulcast_layers_follow_a_viewers_link_and_audio_never_stops() {
    let _turn = alone();
    let server = Server::start("sfu", &["--link", "4Mbit"]);
    let mut page = Browser::chromium(&server.page);
    publish(&mut page, "<b>other</b>");
    let start = Instant::now();
    publish(&mut page, "speaker");
    assert_eq!(page.run("return document.querySelectorAll('b').length"), 0);
    page.run("document.querySelectorAll('#videos button')[1].click()");
    page.wait_for(&showing("540,540"));
    page.run(&format!("window.headers = {{ Authorization: 'Bearer {}' }}", server.token()));
    page.wait_for("/^fse_sent_packets_total [1-9]/m.test(await (await fetch('/metrics', { headers })).text())");

    page.run(
        "window.heard = []; (async () => { for (;;) heard.push((await measure(1000, 'audio')).map(audio => audio.packets)) })(); \
         setCapacity(600)",
    );
    let down = page.wait_for("(await inbound('video')).every(video => video.frameHeight < 540)");
    let steady = showing("135,270");
    page.wait_for(&format!(
        "await (async () => {{ for (let i = 0; i < 15; i++) if (!({steady})) return false; return true }})()"
    ));
    page.run("setCapacity(4000)");
    let up = page.wait_for("(await inbound('video'))[1].frameHeight == 540");
    page.wait_for(&showing("540,540"));
    let heard: Vec<[u64; 2]> = serde_json::from_value(page.run("return heard")).unwrap();
    println!("down after {down:?}, up after {up:?}, audio packets by second {heard:?}");
    assert!(up < Duration::from_secs(5), "{up:?}");
    assert!(heard.len() > 5 && heard.iter().flatten().all(|&packets| packets > 0), "{heard:?}");

    // Every packet of a layer that a viewer waits for asks for a key frame, and few get upstream.
    let requests = "const all = [...(await publications[1].connection.getStats()).values()]; \
        return Math.max(...all.map(stats => stats.pliCount ?? 0))";
    let (requests, seconds) = (page.run(requests).as_u64().unwrap(), start.elapsed().as_secs());
    assert!((1..=2 * seconds).contains(&requests), "{requests} in {seconds} s");

    // The first leaves, and a newcomer's pictures decode in its slot.
    page.run("publications.shift().end()");
    page.wait_for("document.querySelector('#videos > div').hidden");
    publish(&mut page, "newcomer");
    page.wait_for(&showing("540,540"));
}

#[test]
#[ignore = "needs Chromium and Firefox"]
fn firefox_sends_feedback_and_a_slow_viewer_does_not_hold_it_back() {
    let _turn = alone();
    let server = Server::start("sfu", &["--link", "4Mbit", "--controller", "gcc"]);
    let (mut slow, mut firefox) = (Browser::chromium(&server.page), Browser::firefox(&server.page));
    slow.wait_for("document.getElementById('capacity_kbps')");
    slow.run("setCapacity(250)");
    publish(&mut slow, "speaker");
    firefox.wait_for(&showing("540"));
    firefox.wait_for("hasFeedback('Twcc')");
    slow.wait_for(&showing("135"));
    firefox.wait_for(&showing("540"));

    // Only its feedback can tell the SFU of this.
    firefox.run("setCapacity(600)");
    firefox.wait_for(&showing("270"));
}

#[test]
#[ignore = "needs Chromium"]
fn the_client_publishes_by_whip_and_a_browser_decodes_it() {
    let _turn = alone();
    let server = Server::start("sfu", &[]);
    let mut page = Browser::chromium(&server.page);
    // The slot carries VP8 first, and then H.264.
    publish(&mut page, "browser");
    page.wait_for("(await inbound('video'))[0]?.framesDecoded > 5");
    page.run("publications.shift().end()");
    page.wait_for("document.querySelector('#videos > div').hidden");

    let client =
        Process::start(server.publisher("/whip?name=client").args(["--track", "high:1Mbit"]));
    // It starts at 300 kbit/s, and gets this far only on the SFU's feedback.
    page.wait_for("await measure(2000).then(([video]) => video.height == 272 && video.frames > 40 && video.kbps > 850)");

    // The client sends no key frame unless it is asked, so a latecomer needs the PLI to get through.
    let mut late = Browser::chromium(&server.page);
    late.wait_for(&showing("272"));
    drop(late);

    // It vanishes without a word, and its place is freed.
    drop(client);
    page.wait_long_for("document.querySelector('#videos > div').hidden", Duration::from_secs(90));
}

#[test]
#[ignore = "needs Chromium"]
fn stopping_while_the_camera_opens_or_the_offer_is_under_way_sends_nothing() {
    let _turn = alone();
    let server = Server::start("sfu", &[]);
    let mut page = Browser::chromium(&server.page);
    // The page's own camera and requests, with a click on "Stop publishing" at the step `stopAt`.
    page.run(
        "const stop = async step => { await sleep(0); if (step == stopAt) document.getElementById('leave').click() };
        navigator.mediaDevices.getUserMedia = async () => {
            await stop('camera');
            const video = document.createElement('canvas').captureStream();
            const audio = new AudioContext().createMediaStreamDestination().stream;
            return window.stream = new MediaStream([...video.getTracks(), ...audio.getTracks()]);
        };
        const send = fetch;
        window.fetch = async (url, options) => {
            const response = await send(url, options);
            if (url.includes('whip')) {
                requests.push(`${options.method} ${response.status}`);
                await stop('offer');
            }
            return response;
        }",
    );
    for (step, requests) in [("camera", ""), ("offer", "POST 201,DELETE 200")] {
        page.run(&format!(
            "Object.assign(window, {{ stopAt: '{step}', requests: [], stream: null }}); document.getElementById('camera').click()"
        ));
        page.wait_for(&format!(
            "stream?.getTracks().every(track => track.readyState == 'ended') && requests.join() == '{requests}'"
        ));
        assert_eq!(page.run("return document.getElementById('problem').textContent"), "");
    }
    page.run("stopAt = null");
    publish(&mut page, "afterwards");
}
