//! Every rival gives one estimate per connection, and leaves dividing it to the application. The
//! lab does that for them by weight, and takes off the headers, as a careful application would.

use std::collections::BTreeMap;
use std::time::Duration;

use fse_core::{Bitrate, Demand, FlowGroup, FlowId};

use crate::scenario::Track;
use crate::{Error, Scenario};

/// IP, UDP, SRTP and RTP with its extension.
const HEADER_BITS: f64 = 8.0 * 64.0;
const PAYLOAD_BITS: f64 = 8.0 * 1180.0;
const DEFAULT_MIN: Bitrate = Bitrate::kbps(30);
const DEFAULT_MAX: Bitrate = Bitrate::mbps(100);
const VOICE_MAX: Bitrate = Bitrate::kbps(64);

pub(super) struct Split<'a> {
    group: FlowGroup,
    tracks: BTreeMap<usize, (FlowId, &'a Track)>,
    floors: Bitrate,
}

fn headers(track: &Track, rate: Bitrate, bits_per_packet: f64) -> Bitrate {
    let interval = track.cadence.interval;
    let packets = ((rate * interval).as_bits_f64() / bits_per_packet).ceil();
    Bitrate::saturating_from_bps(packets * HEADER_BITS / interval.as_secs_f64())
}

/// On the wire.
fn limits(track: &Track) -> [Bitrate; 2] {
    let max = track.max.unwrap_or(
        if track.audio { VOICE_MAX } else { DEFAULT_MAX }.max(track.min.unwrap_or_default()),
    );
    [track.min.unwrap_or(DEFAULT_MIN).min(max), max]
        .map(|rate| rate + headers(track, rate, PAYLOAD_BITS))
}

impl<'a> Split<'a> {
    pub(super) fn new(scenario: &'a Scenario, connection: usize) -> Result<Self, Error> {
        let mut group = FlowGroup::new();
        let register = |(index, track): (usize, &'a Track)| {
            (
                index,
                (
                    group.register(Demand::new(track.weight.at(Duration::ZERO)), Bitrate::ZERO),
                    track,
                ),
            )
        };
        let tracks = scenario.tracks_of(connection).map(register).collect();
        let mut split = Self { group, tracks, floors: Bitrate::ZERO };
        split.configure(Duration::ZERO)?;
        Ok(split)
    }

    /// The least and the most that the estimate needs to be.
    pub(super) fn limits(&self) -> (Bitrate, Bitrate) {
        let each = || self.tracks.values().map(|(_, track)| limits(track));
        let min = each().map(|[min, _]| min).max().unwrap_or_default().max(DEFAULT_MIN);
        (min, each().map(|[_, max]| max).sum::<Bitrate>().max(min))
    }

    pub(super) fn configure(&mut self, time: Duration) -> Result<(), Error> {
        for &(id, track) in self.tracks.values() {
            let [min, max] = if track.is_on(time) { limits(track) } else { [Bitrate::ZERO; 2] };
            let demand =
                Demand::new(track.weight.at(time)).with_limits(min, max).map_err(Error::stack)?;
            self.group.set_demands([(id, demand)]).map_err(Error::stack)?;
        }
        self.floors = self.group.entries().iter().map(|entry| entry.demand().min()).sum();
        Ok(())
    }

    pub(super) fn target(&mut self, track: usize, estimate: Bitrate) -> Bitrate {
        self.group.set_aggregate(estimate.max(self.floors));
        let (id, track) = self.tracks[&track];
        let share = self.group.share(id).unwrap_or_default();
        share - headers(track, share, PAYLOAD_BITS + HEADER_BITS)
    }
}
