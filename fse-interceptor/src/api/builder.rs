use std::any::{Any, TypeId};
use std::fmt;
use std::sync::Arc;

use fse_core::{Active, Bitrate, Coupling};

use super::mechanism::{Mechanism, Switches};
use crate::{Algorithm, Dscp, Error, Feedback, Group};

/// The least that a connection may start at or be limited to.
const MIN_RATE: Bitrate = Bitrate::kbps(10);

/// Sets up congestion control. The defaults suit most programs.
#[derive(Clone)]
#[must_use]
pub struct Builder {
    pub(crate) algorithm: Algorithm,
    coupling: Arc<dyn Fn() -> Box<dyn Coupling> + Send + Sync>,
    coupling_type: TypeId,
    pub(crate) coupled: bool,
    pub(crate) feedback: Feedback,
    pub(crate) start_rate: Bitrate,
    pub(crate) max_rate: Bitrate,
    pub(crate) group: Option<Group>,
    pub(crate) ecn: bool,
    pub(crate) l4s: bool,
    pub(crate) dscp: Dscp,
    pub(crate) fec: bool,
    pub(crate) switches: Switches,
}

impl Builder {
    /// NADA under the Active FSE, with TWCC feedback, starting at 300 kbit/s.
    pub fn new() -> Self {
        Self {
            algorithm: Algorithm::default(),
            coupling: Arc::new(|| Box::new(Active::new())),
            coupling_type: TypeId::of::<Active>(),
            coupled: true,
            feedback: Feedback::default(),
            start_rate: Bitrate::kbps(300),
            max_rate: Bitrate::mbps(1000),
            group: None,
            ecn: false,
            l4s: false,
            dscp: Dscp::Off,
            fec: true,
            switches: Switches::default(),
        }
    }

    /// The controller for flows that name none.
    pub fn controller(self, algorithm: Algorithm) -> Self {
        Self { algorithm, ..self }
    }

    /// The coupling algorithm: one of those in [`fse_core`], or your own.
    pub fn coupling(self, coupling: impl Coupling + Clone) -> Self {
        let coupling_type = Any::type_id(&coupling);
        let coupling = Arc::new(move || Box::new(coupling.clone()) as _);
        Self { coupling, coupling_type, coupled: true, ..self }
    }

    /// Turns coupling off, as a baseline to compare with. Each flow then runs on its own packets,
    /// with its own start rate and maximum, and priorities have no effect.
    pub fn uncoupled(self) -> Self {
        Self { coupled: false, ..self }
    }

    /// The feedback to negotiate.
    pub fn feedback(self, feedback: Feedback) -> Self {
        Self { feedback, ..self }
    }

    /// The connection's rate on the wire until feedback shows better. If the minimums that its
    /// flows declare add up to more, it starts at their sum.
    pub fn start_rate(self, start_rate: Bitrate) -> Self {
        Self { start_rate, ..self }
    }

    /// The most that the flows' shares add up to on the wire, whatever the receiver claims.
    /// 1 Gbit/s unless set.
    ///
    /// Audio whose minimum does not fit into it is suspended. Packets leave no faster on average,
    /// even those of audio or video that ignores its target.
    pub fn max_rate(self, max_rate: Bitrate) -> Self {
        Self { max_rate, ..self }
    }

    /// Puts the connection into a group. This has no effect with [`uncoupled`](Self::uncoupled).
    pub fn group(self, group: &Group) -> Self {
        Self { group: Some(group.clone()), ..self }
    }

    /// Negotiates RFC 8888, and marks RTP as ECN-capable for as long as the peer's reports show
    /// that the marks arrive. The reports to the peer carry the marks on its packets. Nothing is
    /// marked while any flow has a controller that does not respond to ECN.
    ///
    /// The socket must take part: on tokio by `Control::runtime`, and otherwise by
    /// [`Control::traffic_class`](crate::Control::traffic_class). It has no effect on webrtc 0.17.
    pub fn ecn(self) -> Self {
        Self { ecn: true, ..self }
    }

    /// As [`ecn`](Self::ecn), but for L4S (RFC 9331): packets are marked ECT(1), and the rate falls
    /// in proportion to the marks that they get.
    ///
    /// It responds as `ecn` does while the marks seem to come from a classic queue, and is `ecn`
    /// while no flow's controller accepts assistance.
    pub fn l4s(self) -> Self {
        Self { ecn: true, l4s: true, ..self }
    }

    /// Marks RTP with the DSCP for its track's priority, for as long as transport feedback shows
    /// that such packets arrive. The socket must take part, as for [`ecn`](Self::ecn).
    pub fn dscp(self, dscp: Dscp) -> Self {
        Self { dscp, ..self }
    }

    /// Keeps FlexFEC out of the SDP, and sends no protection unless the application writes FEC
    /// itself. Lost packets are still repaired.
    pub fn without_protection(self) -> Self {
        Self { fec: false, switches: self.switches.without(Mechanism::Protection), ..self }
    }

    pub(crate) fn asks_for_rfc8888(&self) -> bool {
        self.ecn || self.feedback == Feedback::Rfc8888
    }

    pub(crate) fn new_coupling(&self) -> Box<dyn Coupling> {
        (self.coupling)()
    }

    pub(crate) fn couples_by<C: Coupling>(&self) -> bool {
        self.coupling_type == TypeId::of::<C>()
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        Error::check_rate("start_rate", self.start_rate, MIN_RATE)?;
        Error::check_rate("max_rate", self.max_rate, MIN_RATE)
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("controller", &self.algorithm)
            .field("coupling", &self.coupled.then(|| self.new_coupling()))
            .field("feedback", &self.feedback)
            .field("start_rate", &self.start_rate)
            .field("max_rate", &self.max_rate)
            .field("grouped", &self.group.is_some())
            .field("ecn", &self.ecn)
            .field("l4s", &self.l4s)
            .field("dscp", &self.dscp)
            .field("fec", &self.fec)
            .finish()
    }
}
