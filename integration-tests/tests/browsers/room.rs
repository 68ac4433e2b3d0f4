//! What the `sfu` example's page shows of a room.

use crate::browser::Browser;
use crate::programs::{Server, alone};

const TILES: &str = "[...document.querySelectorAll('#videos > div:not([hidden]) .row')]";

#[test]
#[ignore = "needs Chromium"]
fn ones_own_tile_is_one_named_marked_silent_and_can_be_pinned_and_unpinned() {
    let _turn = alone();
    let server = Server::start("sfu", &[]);
    let mut page = Browser::chromium(&server.page);
    page.wait_for(
        "document.getElementById('notes').textContent.includes('publish a test pattern')",
    );
    page.run(
        "navigator.mediaDevices.getUserMedia = async () => {
            const pen = document.createElement('canvas').getContext('2d'), audio = new AudioContext();
            setInterval(() => pen.fillRect(Date.now() % 300, 0, 9, 9), 50);
            const [tone, output] = [new OscillatorNode(audio), new MediaStreamAudioDestinationNode(audio)];
            tone.connect(output);
            tone.start();
            return new MediaStream([...pen.canvas.captureStream().getTracks(), ...output.stream.getTracks()]);
        };
        document.getElementById('name').value = ' ';
        for (const _ of [1, 2]) document.getElementById('camera').click()",
    );
    page.wait_for("(await inbound('video'))[0]?.framesDecoded > 40");
    page.wait_for(&format!("{TILES}.map(it => it.children[0].textContent + it.children[1].textContent).join() == 'guestyou, speaking'"));
    assert_eq!(page.run("return (await inbound('audio')).length"), 0);
    for (label, pinned) in [("Unpin", 1), ("Pin", 0)] {
        page.run("document.querySelector('#videos button').click()");
        page.wait_for(&format!("document.querySelector('#videos button').textContent == '{label}' && document.querySelectorAll('.pinned').length == {pinned}"));
    }
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_says_who_is_hidden_and_why_a_tile_is_off() {
    let _turn = alone();
    let server = Server::start("sfu", &["--link"]);
    let mut page = Browser::chromium(&server.page);
    let publish = |number| {
        crate::programs::Process::start(
            server.publisher(&format!("/whip?name=p{number}")).args(["--track", "low:150kbit"]),
        )
    };
    let mut clients: Vec<_> = (1..=6).map(publish).collect();
    page.wait_for(&format!("{TILES}.length == 6"));
    clients.push(publish(7));
    page.wait_for("document.getElementById('notes').textContent.includes('hidden: p7')");
    page.run("setCapacity(400)");
    page.wait_for(&format!("{TILES}.some(it => it.textContent.includes('no room')) && (await measure(1000)).some(it => it.frames > 20)"));
}
