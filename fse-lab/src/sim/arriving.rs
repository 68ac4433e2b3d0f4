//! Carries a datagram's ECN field past the stack, to the receiver's feedback.

use std::sync::{Arc, Mutex, PoisonError};

use fse_net::link;
use rtc::rtcp::transport_feedbacks::cc_feedback_report::Ecn;

/// The ECN field of the datagram that is being read. The stack clears it before the interceptors.
#[derive(Clone, Default)]
pub(crate) struct Arriving(Arc<Mutex<link::Ecn>>);

impl Arriving {
    pub(super) fn set(&self, ecn: link::Ecn) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = ecn;
    }

    pub(super) fn get(&self) -> Ecn {
        match *self.0.lock().unwrap_or_else(PoisonError::into_inner) {
            link::Ecn::NotCapable => Ecn::NotEct,
            link::Ecn::Capable => Ecn::Ect0,
            link::Ecn::Scalable => Ecn::Ect1,
            link::Ecn::Marked => Ecn::Ce,
        }
    }
}
