/// An RTCP packet of any type, as `rtc` 0.21 passes them around.
pub(super) type BoxedRtcp = Box<dyn rtc::rtcp::Packet>;
