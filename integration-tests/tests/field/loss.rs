//! Repairs: when they leave, and how many.

use std::cell::Cell;
use std::rc::Rc;

use fse_interceptor::{Builder, DataSize, FlowConfig};
use fse_net::link::LinkConfig;
use integration_tests::rig::{AUDIO, Reports, Rig, Sent, Source, VIDEO, link, tamper};
use rtc::rtcp::transport_feedbacks::transport_layer_nack::TransportLayerNack;

/// The path has been lossy and is now clean, and the receiver's NACKs never arrive.
fn without_nacks() -> Rig {
    let mut rig = Rig::settled(link(2000).loss(0.03), Reports::Twcc);
    rig.forward.reconfigure(link(2000)).unwrap();
    rig.tamper = tamper(|_, _: TransportLayerNack| Vec::new());
    rig.run(0.5);
    rig
}

/// Loses the next media packet that ends a frame, and so many of its repairs. Returns its number.
fn lose_a_frames_end(rig: &mut Rig, mut repairs: usize) -> Rc<Cell<Option<u16>>> {
    let number = Rc::new(Cell::new(None));
    let lost = number.clone();
    rig.lose = Box::new(move |packet| match lost.get() {
        None if packet.header.ssrc == VIDEO && packet.header.marker => {
            lost.set(Some(packet.header.sequence_number));
            true
        }
        Some(lost) if packet.header.ssrc == VIDEO + 1 && repairs > 0 => {
            let is_its = packet.payload.starts_with(&lost.to_be_bytes());
            repairs -= usize::from(is_its);
            is_its
        }
        _ => false,
    });
    number
}

/// When each of a packet's repairs left, in ms after the packet.
fn repairs_of(rig: &Rig, number: Option<u16>) -> Vec<u128> {
    let is_original = |sent: &&Sent| Some(sent.header.sequence_number) == number;
    let sent = rig.recent(VIDEO..VIDEO + 1, 2.0).find(is_original).unwrap().at;
    let repairs = rig.recent(VIDEO + 1..VIDEO + 2, 2.0).filter(|repair| repair.lead == number);
    repairs.map(|repair| (repair.at - sent).as_millis()).collect()
}

#[test]
fn feedback_alone_brings_a_repair_in_two_copies_when_there_is_no_time_for_another() {
    let mut rig = without_nacks();
    let number = lose_a_frames_end(&mut rig, 0);
    rig.run(1.0);
    let repairs = repairs_of(&rig, number.get());
    assert!(matches!(repairs[..], [50..200, second] if second >= repairs[0] + 5), "{repairs:?}");
}

#[test]
fn a_repair_whose_copies_are_all_lost_is_sent_again_until_one_arrives() {
    let mut rig = without_nacks();
    let number = lose_a_frames_end(&mut rig, 2);
    rig.run(1.5);
    let repairs = repairs_of(&rig, number.get());
    assert!(repairs.len() == 4 && repairs[2] - repairs[1] < 200, "{repairs:?}");
}

#[test]
fn the_last_packet_before_a_pause_is_repaired_though_nothing_shows_its_loss() {
    let mut rig = Rig::new(link(2000));
    rig.add(VIDEO, FlowConfig::new());
    rig.track(VIDEO).source = Source::Fixed(0);
    let slide = |rig: &mut Rig| {
        rig.write_frame(VIDEO, 20_000);
        rig.run(1.5);
    };
    (0..5).for_each(|_| slide(&mut rig));
    let number = lose_a_frames_end(&mut rig, 0);
    slide(&mut rig);
    let repairs = repairs_of(&rig, number.get());
    assert!(matches!(repairs[..], [..700]), "{repairs:?}");
}

#[test]
fn repairs_go_before_waiting_media() {
    let mut rig = Rig::settled(link(2000), Reports::Twcc);
    let mut left = 8;
    rig.lose = Box::new(move |_| {
        left -= 1;
        left >= 0
    });
    rig.write_frame(VIDEO, 80_000);
    rig.run(0.3);
    let order: Vec<_> = rig.recent(VIDEO..VIDEO + 2, 0.3).map(|sent| sent.header.ssrc).collect();
    assert!(order.windows(8).any(|run| run == [VIDEO + 1; 8]), "{order:?}");
}

#[test]
fn repairs_and_their_copies_come_out_of_the_flows_share_and_are_counted() {
    let mut rig = Rig::settled(link(2000).loss(0.05), Reports::Twcc);
    let repair = |rig: &Rig| rig.control.stats().flows[0].repair;
    let before = repair(&rig);
    rig.run(20.0);
    let repairs = rig.recent(VIDEO + 1..VIDEO + 2, 20.0).filter(|sent| sent.payload_len > 0);
    // The stats are as of the last report.
    let counted = (repair(&rig) - before) / repairs.map(|sent| sent.size).sum::<DataSize>();
    assert!((0.98..1.02).contains(&counted), "{counted}");
    let [media, repairs] = [VIDEO, VIDEO + 1].map(|ssrc| rig.kbps(ssrc, 20.0));
    assert!((1750..2000).contains(&(media + repairs)) && repairs < media / 5, "{media} {repairs}");
}

#[test]
fn an_audio_flow_is_told_the_loss_with_or_without_transport_feedback() {
    for reports in [Reports::Twcc, Reports::ReceiverReportsOnly] {
        let mut rig = Rig::with(Builder::new(), link(2000), reports);
        rig.extension_on_audio = reports == Reports::Twcc;
        let flow = rig.add(AUDIO, FlowConfig::new());
        let mut mean_under = |link: LinkConfig| {
            rig.forward.reconfigure(link).unwrap();
            rig.run(40.0);
            let each = (0..20).map(|_| {
                rig.run(1.0);
                u32::from(flow.loss_percent())
            });
            each.sum::<u32>().div_ceil(20)
        };
        assert_eq!(mean_under(link(2000)), 0);
        let lossy = mean_under(link(2000).loss(0.06));
        assert!((5..=8).contains(&lossy), "{lossy}");
        assert_eq!(mean_under(link(2000)), 0);
        assert!(rig.control.stats().flows[0].protection == DataSize::ZERO);
    }
}
