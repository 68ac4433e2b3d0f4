//! The `sfu` example with loss on one leg.

use std::time::Duration;

use crate::browser::Browser;
use crate::programs::{Server, alone};

type Start = fn(&str) -> Browser;

/// The publisher's uplink loses 5%. Without a `viewer`, its own page watches.
fn plays_through_loss(mode: &str, flags: &[&str], publisher: Start, viewer: Option<Start>) {
    let _turn = alone();
    let server = Server::start("sfu", &[&["--uplink", "4Mbit,25ms,5%"], flags].concat());
    let mut pages =
        Vec::from_iter([publisher].into_iter().chain(viewer).map(|start| start(&server.page)));
    pages[0]
        .run(&format!("document.getElementById('mode').value = {mode:?}; publishAs('speaker')"));
    let page = pages.last_mut().unwrap();
    page.wait_for("(await inbound('video'))[0]?.framesDecoded > 45");
    // Each layer is repaired by itself, and a loss at the start keeps the largest back for a while.
    page.wait_long_for("(await inbound('video'))[0].frameHeight == 540", Duration::from_secs(90));
    // The browsers may have to wait for the processor too.
    let mut windows = (0..3).map(|_| page.run("return frozen(25)").as_f64().unwrap());
    assert!(windows.any(|frozen| {
        println!("{mode} {flags:?}: frozen for {frozen:.2} s of 25");
        frozen <= 1.0
    }));
}

fn without_rtx(url: &str) -> Browser {
    let mut page = Browser::chromium(url);
    page.run("const { codecs } = RTCRtpReceiver.getCapabilities('video');
        RTCRtpReceiver.getCapabilities = () => ({ codecs: codecs.filter(it => it.mimeType != 'video/rtx') })");
    page
}

macro_rules! cases {
    ($($name:ident = $case:expr,)*) => {$(
        #[test]
        #[ignore = "needs Chromium and Firefox"]
        fn $name() {
            let (mode, flags, publisher, viewer): (_, &[&str], Start, Option<Start>) = $case;
            plays_through_loss(mode, flags, publisher, viewer);
        }
    )*};
}

cases! {
    vp8_plays = ("VP8 simulcast", &[], Browser::chromium, None),
    h264_plays = ("H264 simulcast", &[], Browser::chromium, None),
    vp9_plays = ("VP9 L3T3_KEY", &[], Browser::chromium, None),
    av1_plays = ("AV1 L3T3_KEY", &[], Browser::chromium, None),
    h264_plays_without_rtx = ("H264 simulcast", &[], without_rtx, None),
    vp8_plays_on_0_17 = ("VP8 simulcast", &["--webrtc-017"], Browser::chromium, None),
    vp8_plays_from_firefox = ("VP8 simulcast", &[], Browser::firefox, Some(Browser::chromium)),
    vp8_plays_in_firefox = ("VP8 simulcast", &[], Browser::chromium, Some(Browser::firefox)),
}

#[test]
#[ignore = "needs Chromium"]
fn red_keeps_a_voice_whole_for_a_viewer_who_loses_15_percent() {
    let _turn = alone();
    let server = Server::start("sfu", &["--link", "4Mbit,25ms,15%"]);
    let mut page = Browser::chromium(&server.page);
    page.run("publishAs('speaker')");
    page.wait_for("(await inbound('audio'))[0]?.packetsReceived > 400");
    let concealed = "const [before] = await inbound('audio'); await sleep(20000); const [after] = await inbound('audio');
        return (after.concealedSamples - before.concealedSamples) / (after.totalSamplesReceived - before.totalSamplesReceived)";
    let concealed = page.run(concealed).as_f64().unwrap();
    println!("{:.1}% is concealed", 100.0 * concealed);
    assert!(concealed <= 0.03, "{concealed}");
}
