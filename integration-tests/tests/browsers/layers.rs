//! Each codec and mode that Chromium publishes, through the `sfu` example.

use std::time::Duration;

use crate::browser::Browser;
use crate::programs::{Process, Server, alone};

/// Waits until the picture has this height, as encoders round it, and a frame rate in this range.
fn expect(page: &mut Browser, height: u32, rates: std::ops::Range<u32>) {
    let (least, most) = (rates.start * 3 / 2, rates.end * 3 / 2);
    page.wait_for(&format!(
        "await measure(1500).then(([video]) => Math.abs(video?.height - {height}) <= 2 && video.frames >= {least} && video.frames < {most})"
    ));
}

/// The page's pattern has 15 frames a second.
fn every_switch_decodes(mode: &str) {
    let _turn = alone();
    let server = Server::start("sfu", &["--link", "4Mbit"]);
    let mut page = Browser::chromium(&server.page);
    page.run(&format!("document.getElementById('mode').value = {mode:?}; publishAs('speaker')"));
    page.wait_long_for("(await inbound('video'))[0]?.frameHeight == 540", Duration::from_secs(60));
    expect(&mut page, 540, 10..20);
    let codec = "const all = await viewing.getStats(); return all.get((await inbound('video'))[0].codecId).mimeType";
    assert!(mode.starts_with(page.run(codec).as_str().unwrap().trim_start_matches("video/")));
    let requests = "return (await inbound('video'))[0].pliCount";
    let requests_before = page.run(requests);
    page.run(
        "window.seen = []; (async () => { for (;;) seen.push((await measure(1500))[0].frames) })()",
    );

    for (cap, rates) in [("4", 2..6), ("8", 6..10), ("", 10..20)] {
        page.run(&format!("setCap('frame-rate', '{cap}')"));
        expect(&mut page, 540, rates);
    }
    for (cap, height) in [(180, 135), (360, 270)].into_iter().filter(|_| !mode.ends_with("L1T3")) {
        page.run(&format!("setCap('height', '{cap}')"));
        expect(&mut page, height, 10..20);
    }
    page.run("setCap('height', '')");
    expect(&mut page, 540, 10..20);

    // The link then takes the place of the caps.
    page.run("window.full = (await measure(2000))[0].kbps; setCapacity(100 + 0.7 * full)");
    page.wait_for("await measure(2000).then(([video]) => video.frames && (video.height < 540 || video.frames < 20))");
    page.run("setCapacity(4000)");
    expect(&mut page, 540, 12..20);

    let seen: Vec<u64> = serde_json::from_value(page.run("return seen")).unwrap();
    println!("{mode}: frames in each 1.5 s {seen:?}");
    assert!(seen.iter().all(|&frames| frames > 0), "{seen:?}");
    assert_eq!(page.run(requests), requests_before, "the viewer could not decode something");
}

macro_rules! modes {
    ($($name:ident = $mode:literal,)*) => {$(
        #[test]
        #[ignore = "needs Chromium"]
        fn $name() {
            every_switch_decodes($mode);
        }
    )*};
}

modes! {
    vp8_simulcast_decodes_through_every_switch = "VP8 simulcast",
    h264_simulcast_decodes_through_every_switch = "H264 simulcast",
    vp9_l1t3_decodes_through_every_switch = "VP9 L1T3",
    vp9_l3t3_key_decodes_through_every_switch = "VP9 L3T3_KEY",
    av1_l1t3_decodes_through_every_switch = "AV1 L1T3",
    av1_l3t3_key_decodes_through_every_switch = "AV1 L3T3_KEY",
}

#[test]
#[ignore = "needs Chromium"]
fn a_viewer_without_the_dependency_descriptor_gets_the_lowest_layer_of_av1() {
    let _turn = alone();
    let server = Server::start("sfu", &[]);
    let mut page = Browser::chromium(&server.page);
    page.run("document.getElementById('mode').value = 'AV1 L3T3_KEY'; publishAs('speaker')");
    expect(&mut page, 540, 5..20);
    page.run(
        "window.viewing = new RTCPeerConnection();
        viewing.addTransceiver('video', { direction: 'recvonly' });
        await (await import('./lab.js')).connect('whep', viewing)",
    );
    expect(&mut page, 135, 10..20);
    page.run("await sleep(3000)");
    expect(&mut page, 135, 10..20);
}

#[test]
#[ignore = "needs Chromium"]
fn a_publisher_stops_the_layers_that_nobody_watches_and_starts_them_again() {
    let _turn = alone();
    let server = Server::start("sfu", &[]);
    let mut page = Browser::chromium(&server.page);
    page.run("publishAs('speaker')");
    page.wait_for("document.querySelector('.name')?.textContent");
    page.run("setCap('height', '180')");
    page.wait_for("publications[0].connection.getSenders()[0].getParameters().encodings.map(it => +it.active).join() == '1,0,0'");
    expect(&mut page, 135, 10..20);
    page.run("setCap('height', '')");
    expect(&mut page, 540, 10..20);
}

#[test]
#[ignore = "needs Chromium"]
fn each_encoding_of_the_clients_simulcast_decodes() {
    let _turn = alone();
    let server = Server::start("sfu", &[]);
    let mut page = Browser::chromium(&server.page);
    let _client =
        Process::start(server.publisher("/whip").args(["--simulcast", "--track", "high:1Mbit"]));
    page.wait_for("document.querySelector('.name')?.textContent");
    for (cap, height) in [("", 272), ("100", 68), ("180", 136)] {
        page.run(&format!("setCap('height', '{cap}')"));
        expect(&mut page, height, 15..40);
    }
}

#[test]
#[ignore = "needs Chromium"]
fn a_player_on_another_origin_connects_only_if_that_is_allowed() {
    let _turn = alone();
    // The examples' own pages may not fetch from elsewhere, so this serves an empty one.
    let home = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let origin = format!("http://{}", home.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in home.incoming().flatten() {
            std::thread::spawn(move || {
                let _ = std::io::Read::read(&mut stream, &mut [0; 4096]);
                let reply = "HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n<p id=problem></p><script>viewing = 1</script>";
                let _ = std::io::Write::write_all(&mut stream, reply.as_bytes());
            });
        }
    });
    let mut page = Browser::chromium(&origin);
    for (allowed, outcome) in [("https://example.com", "TypeError"), (&origin, "200")] {
        let server = Server::start("client", &["--allow-origin", allowed, "--token", "t"]);
        let script = "
            window.viewing = new RTCPeerConnection();
            viewing.addTransceiver('video', { direction: 'recvonly' });
            await viewing.setLocalDescription();
            const headers = { 'Content-Type': 'application/sdp', Authorization: 'Bearer t' };
            try {
                const reply = await fetch(url, { method: 'POST', headers, body: viewing.localDescription.sdp });
                await viewing.setRemoteDescription({ type: 'answer', sdp: await reply.text() });
                while (!(await inbound('video'))[0]?.framesDecoded) await sleep(100);
                return `${(await fetch(new URL(reply.headers.get('Location'), url), { method: 'DELETE', headers })).status}`;
            } catch (error) {
                return error.name;
            }";
        assert_eq!(page.run(&format!("const url = {:?}; {script}", server.url("/whep"))), outcome);
    }
}
