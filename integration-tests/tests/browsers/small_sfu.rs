//! The guide's SFU, with clients that are not the examples' pages.

use std::time::Duration;

use crate::browser::Browser;
use crate::programs::{Server, alone, example};

#[test]
fn the_guide_has_the_whole_program_in_at_most_70_lines() {
    let program = include_str!("../../../examples/small_sfu.rs");
    assert!(
        program.lines().count() <= 70 && include_str!("../../../docs/guide.md").contains(program)
    );
}

/// A blank page of the server's origin.
fn open(server: &Server) -> Browser {
    let mut page = Browser::chromium("data:text/html,<script>viewing = 1</script>");
    page.open(&server.url("/lab.css"));
    page.run(&format!("window.token = {:?}; {}", server.token(), include_str!("stats.js")));
    page
}

fn small_sfu() -> Server {
    Server::listening(example("small-sfu").arg("127.0.0.1:0"))
}

const PLAYS: &str = "await measure(1000).then(([video]) => video?.height == 540 && video.frames >= 10) && (await measure(500, 'audio'))[0]?.packets";

#[test]
#[ignore = "needs Chromium"]
fn it_forwards_sound_and_the_largest_layer_and_forgets_those_who_leave() {
    let _turn = alone();
    let server = small_sfu();
    let mut page = open(&server);
    page.run("window.viewing = await session('/whep', token)");
    // The viewer has one slot of each kind, which the second publisher needs.
    for _ in 0..2 {
        page.run("window.publishing = await session('/whip', token)");
        page.wait_for(PLAYS);
        page.run("publishing.close()");
        page.wait_long_for("!await publishing.exists()", Duration::from_secs(5));
    }
    assert_eq!(
        page.run("const exists = await viewing.exists(); viewing.close(); return exists"),
        true
    );
    page.wait_long_for("!await viewing.exists()", Duration::from_secs(5));
}

#[test]
#[ignore = "needs Chromium"]
fn a_publisher_that_falls_silent_gives_up_its_slot() {
    let _turn = alone();
    let server = small_sfu();
    let mut page = open(&server);
    page.run("window.viewing = await session('/whep', token); window.first = await session('/whip', token)");
    page.wait_for(PLAYS);
    page.run("await session('/whip', token); for (const sender of first.getSenders()) await sender.replaceTrack(null)");
    page.wait_for("!(await measure(500))[0].frames");
    page.wait_long_for("(await measure(300))[0].frames", Duration::from_secs(5));
}

#[test]
#[ignore = "needs Chromium"]
fn vp8_that_is_encrypted_whole_plays() {
    let _turn = alone();
    let server = small_sfu();
    let mut page = open(&server);
    page.run(
        "const encrypt = end => (transceiver, kind) => {
            if (kind != 'video') return;
            const wanted = it => it.uri.includes('dependency-descriptor') ? { ...it, direction: 'sendrecv' } : it;
            transceiver.setHeaderExtensionsToNegotiate(transceiver.getHeaderExtensionsToNegotiate().map(wanted));
            tap(transceiver[end], (frame, pass) => {
                frame.data = new Uint8Array(frame.data).map(byte => ~byte).buffer;
                pass();
            });
        };
        await session('/whip', token, encrypt('sender'));
        window.viewing = await session('/whep', token, encrypt('receiver'))",
    );
    page.wait_for("(await inbound('video'))[0]?.framesDecoded > 150");
    page.wait_for(PLAYS);
    assert!(page.run("return (await inbound('video'))[0].keyFramesDecoded").as_u64() <= Some(6));
}

#[test]
#[ignore = "needs Chromium"]
fn a_viewer_holds_the_sound_back_for_video_that_reaches_the_sfu_late_on_both_lines() {
    let _turn = alone();
    for server in [small_sfu(), Server::start("sfu", &["--webrtc-017"])] {
        let mut page = open(&server);
        page.run(
            "await session('/whip', token, ({ sender }, kind) => kind == 'video' && tap(sender, (_, pass) => setTimeout(pass, 250)));
            window.viewing = await session('/whep', token);
            window.buffered = async kind => {
                const [[before], , [after]] = [await inbound(kind), await sleep(1000), await inbound(kind)];
                return 1000 * (after?.jitterBufferDelay - before?.jitterBufferDelay) / (after?.jitterBufferEmittedCount - before?.jitterBufferEmittedCount);
            }",
        );
        let took = page.wait_long_for(
            "Math.abs(await buffered('audio') - await buffered('video') - 250) <= 80",
            Duration::from_secs(45),
        );
        println!("in step after {took:?}");
    }
}
