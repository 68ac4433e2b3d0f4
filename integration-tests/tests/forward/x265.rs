//! Two real H.265 encodings, of which FFmpeg decodes what is forwarded.

use std::process::Command;

use fse_forward::{Cap, Codec, Packet, Publisher};
use fse_interceptor::FlowConfig;
use integration_tests::rig::link;

use crate::call::Call;
use crate::encoder::Layout;

const START: [u8; 3] = [0, 0, 1];
const DELIMITER: u8 = 35;
const FRAGMENT: u8 = 49;

fn run(program: &str, words: &str, file: &std::path::Path) -> Vec<u8> {
    let words = words
        .split_whitespace()
        .map(|it| if it == "FILE" { file.as_os_str() } else { it.as_ref() });
    let output = Command::new(program).args(["-v", "error"]).args(words).output().unwrap();
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    output.stdout
}

/// Each picture's payloads (RFC 7798), with a key frame each second.
fn encode(size: &str) -> std::vec::IntoIter<Vec<Vec<u8>>> {
    let settings =
        "log-level=none:keyint=30:min-keyint=30:open-gop=0:bframes=0:aud=1:repeat-headers=1:info=0";
    let words = format!(
        "-f lavfi -i testsrc2={size}:rate=30 -t 12 -c:v libx265 -preset ultrafast -x265-params {settings} -f hevc -"
    );
    let (stream, mut pictures) =
        (run("ffmpeg", &words.replace("testsrc2=", "testsrc2=size="), "".as_ref()), Vec::new());
    let starts: Vec<_> = (0..stream.len())
        .filter(|&at| stream[at..].starts_with(&START))
        .chain([stream.len()])
        .collect();
    for pair in starts.windows(2) {
        let unit = &stream[pair[0] + START.len()..pair[1]];
        let (unit, kind) = (unit.strip_suffix(&[0]).unwrap_or(unit), unit[0] >> 1);
        let parts = unit[2..].chunks(1100);
        let last = parts.len() - 1;
        let fragment = |(at, part)| {
            [
                &[
                    FRAGMENT << 1,
                    unit[1],
                    u8::from(at == 0) << 7 | u8::from(at == last) << 6 | kind,
                ][..],
                part,
            ]
            .concat()
        };
        match (kind, last) {
            (DELIMITER, _) => pictures.push(Vec::new()),
            (_, 0) => pictures.last_mut().unwrap().push(unit.to_vec()),
            _ => pictures.last_mut().unwrap().extend(parts.enumerate().map(fragment)),
        }
    }
    pictures.into_iter()
}

#[test]
#[ignore = "needs FFmpeg with x265"]
fn ffmpeg_decodes_every_picture_across_layer_switches() {
    let mut call = Call::idle(Codec::Vp8, Layout::Simulcast, link(10_000));
    call.publisher = Publisher::new(Codec::H265, 2).unwrap();
    call.encoders.truncate(2);
    let (mut encodings, mut sequences) = ([encode("640x360"), encode("320x180")], [0, 9000]);
    call.uplink = Box::new(move |encoding, clock| {
        let payloads = encodings[encoding].next().unwrap();
        let (count, sequence) = (payloads.len(), &mut sequences[encoding]);
        let packet = |(payload, place): (Vec<u8>, _)| {
            *sequence += 1;
            Packet::new(*sequence, clock[0].timestamp, place == count, payload.into())
        };
        payloads.into_iter().zip(1..).map(packet).collect()
    });
    call.subscribe(FlowConfig::new());
    for height in [180, 360, 180] {
        call.subscriber.set_cap(Cap::new().height(height)).unwrap();
        call.run(120);
    }

    let (mut stream, file) = (Vec::new(), tempfile::NamedTempFile::new().unwrap());
    for packet in call.forwarded.values() {
        match packet.payload[..] {
            [] => {}
            [first, second, header, ref rest @ ..] if first >> 1 == FRAGMENT => {
                stream.extend(
                    [&START[..], &[(header & 0x3F) << 1, second]]
                        .concat()
                        .iter()
                        .filter(|_| header >> 7 == 1)
                        .chain(rest),
                );
            }
            ref unit => stream.extend(START.iter().chain(unit)),
        }
    }
    std::fs::write(&file, stream).unwrap();
    let heights = run(
        "ffprobe",
        "-err_detect explode -f hevc -show_entries frame=height -of default=nw=1:nk=1 FILE",
        file.path(),
    );
    let mut heights: Vec<_> = std::str::from_utf8(&heights).unwrap().lines().collect();
    assert!(
        heights.len() >= 330
            && heights.len()
                == call.forwarded.values().filter(|it| it.marker && !it.payload.is_empty()).count()
    );
    heights.dedup();
    assert!(heights.ends_with(&["180", "360", "180"]), "{heights:?}");
}
