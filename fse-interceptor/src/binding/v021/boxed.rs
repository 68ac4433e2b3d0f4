/// An RTCP packet of any type, as this line passes them around.
pub(super) type BoxedRtcp = Box<dyn rtc::rtcp::Packet>;
