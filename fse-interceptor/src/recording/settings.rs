//! Converts the application's settings to their stored form and back.

use std::time::Duration;

use fse_core::{Active, Bitrate, Conservative, Passive, Weight};
use strum::IntoEnumIterator;

use super::format::{AlgorithmName, CouplingName, FlowSettings, Negotiated, Settings};
use crate::api::mechanism::{Mechanism, Switches};
use crate::engine::{NameIds, Stream, Track};
use crate::{Algorithm, Builder, Dscp, Error, Feedback, FlowConfig, Layers, Step};

impl AlgorithmName {
    fn of(algorithm: &Algorithm) -> Self {
        let mut known = [Self::Nada, Self::Gcc, Self::NadaRfc8698, Self::GccDraft02].into_iter();
        known.find(|name| name.algorithm().as_ref() == Some(algorithm)).unwrap_or(Self::Custom)
    }

    fn algorithm(self) -> Option<Algorithm> {
        match self {
            Self::Custom => None,
            Self::Nada => Some(Algorithm::nada()),
            Self::Gcc => Some(Algorithm::gcc()),
            Self::NadaRfc8698 => Some(Algorithm::nada_rfc8698()),
            Self::GccDraft02 => Some(Algorithm::gcc_draft02()),
        }
    }
}

impl Settings {
    pub(crate) fn of(builder: &Builder) -> Self {
        let off = Mechanism::iter().filter(|&it| !builder.switches.is_on(it));
        Self {
            release: env!("CARGO_PKG_VERSION").to_owned(),
            algorithm: AlgorithmName::of(&builder.algorithm),
            coupling: match () {
                _ if !builder.coupled => CouplingName::Off,
                _ if builder.couples_by::<Active>() => CouplingName::Active,
                _ if builder.couples_by::<Conservative>() => CouplingName::Conservative,
                _ if builder.couples_by::<Passive>() => CouplingName::Passive,
                _ => CouplingName::Custom,
            },
            rfc8888: builder.feedback == Feedback::Rfc8888,
            start_rate: builder.start_rate.as_bps(),
            max_rate: builder.max_rate.as_bps(),
            ecn: builder.ecn,
            l4s: builder.l4s,
            dscp_coupled: (builder.dscp != Dscp::Off).then_some(builder.dscp == Dscp::Coupled),
            without: off.map(|it| it.to_string()).collect(),
        }
    }

    /// A controller or coupling that was the application's own becomes the default.
    pub(super) fn builder(&self) -> Result<Builder, Error> {
        let mut builder = match self.coupling {
            CouplingName::Custom | CouplingName::Active => Builder::new(),
            CouplingName::Off => Builder::new().uncoupled(),
            CouplingName::Conservative => Builder::new().coupling(Conservative::new()),
            CouplingName::Passive => Builder::new().coupling(Passive::new()),
        }
        .controller(self.algorithm.algorithm().unwrap_or_default())
        .feedback(if self.rfc8888 { Feedback::Rfc8888 } else { Feedback::Twcc })
        .start_rate(Bitrate::bps(self.start_rate))
        .max_rate(Bitrate::bps(self.max_rate))
        .dscp(match self.dscp_coupled {
            None => Dscp::Off,
            Some(false) => Dscp::CoupledByMeasurement,
            Some(true) => Dscp::Coupled,
        });
        (builder.ecn, builder.l4s) = (self.ecn, self.l4s);
        let off = self.without.iter().filter_map(|name| name.parse::<Mechanism>().ok());
        builder.switches = off.fold(builder.switches, Switches::without);
        builder.validate().map(|()| builder)
    }
}

impl FlowSettings {
    /// `track` is `None` for an external flow.
    pub(crate) fn of(id: u64, track: Option<&Track>, config: &FlowConfig) -> Self {
        let layers = config.layers.iter().flat_map(|layers| {
            (0..layers.len()).map(|layer| layers.declared(layer).map(Bitrate::as_bps))
        });
        Self {
            id,
            ssrc: track.map(|track| track.media.ssrc),
            audio: track.is_some_and(|track| track.audio),
            weight: config.weight.get(),
            min: config.min.map(Bitrate::as_bps),
            max: config.max.map(Bitrate::as_bps),
            desired: config.desired.map(Bitrate::as_bps),
            deadline: config.deadline.map(|deadline| deadline.as_nanos() as u64),
            paused: config.paused,
            algorithm: config.algorithm.as_ref().map(AlgorithmName::of),
            layers: layers.collect(),
            new_layers: true,
            highest_step: config.highest_step.map(|it| (it.layer as u64, it.temporal as u64)),
            encoding_of: config.track,
        }
    }

    /// `layers` are those that the flow had before.
    pub(super) fn config(&self, layers: Option<Layers>) -> Result<FlowConfig, Error> {
        let index = |index: u64| usize::try_from(index).unwrap_or(usize::MAX);
        let config = FlowConfig {
            weight: Weight::new(self.weight)?,
            min: self.min.map(Bitrate::bps),
            max: self.max.map(Bitrate::bps),
            desired: self.desired.map(Bitrate::bps),
            deadline: self.deadline.map(Duration::from_nanos),
            paused: self.paused,
            algorithm: self.algorithm.and_then(AlgorithmName::algorithm),
            layers: match (&self.layers[..], layers.filter(|_| !self.new_layers)) {
                ([], _) => None,
                (_, Some(layers)) => Some(layers),
                (rates @ [None, ..], _) => Some(Layers::measured(rates.len())?),
                (rates, _) => Some(Layers::new(rates.iter().flatten().copied().map(Bitrate::bps))?),
            },
            highest_step: (self.highest_step)
                .map(|(layer, temporal)| Step { layer: index(layer), temporal: index(temporal) }),
            track: self.encoding_of,
        };
        config.validate().map(|()| config)
    }
}

impl Negotiated {
    pub(crate) fn of(track: &Track) -> Self {
        let pair = |stream: Stream| (stream.ssrc, stream.payload_type);
        let NameIds { mid, rid, repaired_rid } = track.names;
        let (media, rtx, fec) = (pair(track.media), track.rtx.map(pair), track.fec.map(pair));
        Self { media, rtx, fec, transport_cc: track.extension, mid, rid, repaired_rid }
    }

    #[cfg(feature = "webrtc-021")]
    pub(super) fn track(self, audio: bool) -> Track {
        let Self { media, rtx, fec, transport_cc: extension, mid, rid, repaired_rid } = self;
        let stream = |(ssrc, payload_type)| Stream { ssrc, payload_type };
        let (media, rtx, fec) = (stream(media), rtx.map(stream), fec.map(stream));
        let names = NameIds { mid, rid, repaired_rid };
        Track { media, rtx, fec, audio, extension, names, ..Track::default() }
    }
}
