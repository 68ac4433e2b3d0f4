//! Header extensions, and the dependency descriptor's rules for a forwarder.

use fse_forward::{Cap, Codec, DEPENDENCY_DESCRIPTOR_URI, Extension, Negotiated, Packet};
use fse_interceptor::FlowConfig;
use integration_tests::rig::link;
use rtc::shared::marshal::{Marshal, Unmarshal};

use crate::call::Call;
use crate::encoder::Layout;
use crate::{expect, vp8};

#[test]
fn extensions_reach_each_viewer_under_its_own_ids() {
    let values: [&[u8]; 4] = [&[30], &[1], &[0, 0, 5], &[9; 16]];
    let ids = |first: u8, count| {
        Extension::ALL
            .iter()
            .zip(first..)
            .take(count)
            .fold(Negotiated::new(), |all, (it, id)| all.extension(it.uri(), id))
    };
    let mut call = vp8();
    call.uplink = Box::new(move |_, packets| {
        let sent = |mut packet: Packet| {
            Extension::ALL
                .iter()
                .zip(values)
                .for_each(|(&it, value)| packet.set_extension(it, value).unwrap());
            Packet::from_rtp(packet.into_rtp(1, 96, ids(1, 4)), ids(1, 4))
        };
        packets.into_iter().map(sent).collect()
    });
    call.run(2);
    // The last viewer's ids need the two-byte form.
    for (first, count) in [(7, 4), (2, 1), (13, 4)] {
        let mut wire = call.last().clone().into_rtp(1, 96, ids(first, count)).marshal().unwrap();
        let got = rtc::rtp::Packet::unmarshal(&mut wire).unwrap();
        let found = got.header.extensions.iter().map(|it| (it.id, &it.payload[..]));
        assert!(
            found.eq((first..).zip(values).take(count)) && got.payload == call.last().payload,
            "{got:?}"
        );
    }
}

#[test]
fn a_payload_that_is_encrypted_whole_is_forwarded_untouched_by_its_descriptor() {
    let mut call = Call::idle(Codec::Av1, Layout::Simulcast, link(10_000));
    call.publisher = fse_forward::Publisher::new(Codec::Vp8, 3).unwrap();
    let ciphertext = |packet: &Packet| {
        packet.payload[packet.payload.len() - 14..]
            .iter()
            .fold(1u64, |it, &byte| (it ^ u64::from(byte)).wrapping_mul(0x9E37_79B9_7F4A_7C15))
            .to_be_bytes()
    };
    call.uplink = Box::new(move |_, mut packets| {
        packets
            .iter_mut()
            .for_each(|it| it.payload = [&ciphertext(it)[..], &it.payload[8..]].concat().into());
        packets
    });
    call.subscribe(FlowConfig::new());
    call.run(180);
    assert_eq!(expect(&mut call, Cap::new().height(360).frame_rate(15.0), 1, 15), 1);
    assert_eq!(expect(&mut call, Cap::new(), 2, 30), 1);
    call.assert_plays();
    let viewer = Negotiated::new().extension(DEPENDENCY_DESCRIPTOR_URI, 3);
    let sent =
        call.forwarded.into_values().map(|it| Packet::from_rtp(it.into_rtp(1, 96, viewer), viewer));
    assert!(
        sent.filter(|it| !it.payload.is_empty()).all(|it| it.payload.starts_with(&ciphertext(&it)))
    );
}

fn bits(packet: &Packet) -> String {
    packet.dependency_descriptor.iter().flatten().map(|byte| format!("{byte:08b}")).collect()
}

#[test]
fn another_layers_structure_has_other_template_ids() {
    let mut call = Call::new(Codec::Av1, Layout::Simulcast, link(10_000));
    expect(&mut call, Cap::new().height(360), 1, 30);
    expect(&mut call, Cap::new(), 2, 30);
    let with_structure = call.forwarded.values().map(bits).filter(|it| it.get(24..25) == Some("1"));
    let offsets: Vec<_> =
        with_structure.map(|it| u8::from_str_radix(&it[29..35], 2).unwrap()).collect();
    // Every encoder's four templates begin at 60.
    assert!(offsets.starts_with(&[60, 0, 4]), "{offsets:?}");
}

#[test]
fn the_descriptor_names_the_decode_targets_that_are_left_active() {
    let mut call = Call::new(Codec::Av1, Layout::FullSvc, link(10_000));
    for (cap, layer, frame_rate, mask) in [
        (Cap::new().frame_rate(15.0), 2, 15, "011000000"),
        (Cap::new().height(180), 0, 30, "000000111"),
    ] {
        expect(&mut call, cap, layer, frame_rate);
        let start = call.forwarded.values().rev().map(bits).find(|it| it.starts_with('1')).unwrap();
        assert_eq!((&start[24..29], &start[29..38]), ("01000", mask));
    }
}
