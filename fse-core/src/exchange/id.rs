/// Names a flow within its [`FlowGroup`](crate::FlowGroup). Never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowId(pub(super) u64);
