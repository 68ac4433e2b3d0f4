use super::FlowId;
use crate::{Bitrate, Error, Weight};

/// What a flow asks of its group.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand {
    weight: Weight,
    min: Bitrate,
    desired: Bitrate,
    protected: bool,
}

impl Demand {
    /// A flow with this priority or weight that takes any rate.
    pub fn new(weight: impl Into<Weight>) -> Self {
        Self { weight: weight.into(), min: Bitrate::ZERO, desired: Bitrate::MAX, protected: false }
    }

    /// Asks for at least `min`, or else suspension, and at most `desired`.
    pub fn with_limits(self, min: Bitrate, desired: Bitrate) -> Result<Self, Error> {
        if min > desired {
            return Err(Error::Limits { min, max: desired });
        }
        Ok(Self { min, desired, ..self })
    }

    /// A protected flow, such as audio, is the last to be suspended whatever its weight.
    #[must_use]
    pub fn with_protection(self, protected: bool) -> Self {
        Self { protected, ..self }
    }

    /// P(f).
    pub fn weight(&self) -> Weight {
        self.weight
    }

    /// The least that the flow can work with.
    pub fn min(&self) -> Bitrate {
        self.min
    }

    /// DR(f): the application's limit, not the controller's rate as in section 5.2, under which
    /// priorities would have no effect.
    pub fn desired(&self) -> Bitrate {
        self.desired
    }

    /// Whether the flow is the last to be suspended.
    pub fn is_protected(&self) -> bool {
        self.protected
    }
}

/// One flow's row in the [`Table`](crate::Table).
#[derive(Clone, Debug)]
pub struct Entry {
    pub(super) id: FlowId,
    pub(super) demand: Demand,
    pub(super) fse_r: Bitrate,
    pub(super) cc_r: Option<Bitrate>,
}

impl Entry {
    /// The flow.
    pub fn id(&self) -> FlowId {
        self.id
    }

    /// What it asks for.
    pub fn demand(&self) -> &Demand {
        &self.demand
    }

    /// CC_R(f), if the flow takes part in the current update.
    pub fn calculated(&self) -> Option<Bitrate> {
        self.cc_r
    }

    /// FSE_R(f). Zero, under a minimum above zero, means that the flow is suspended.
    pub fn share(&self) -> Bitrate {
        self.fse_r
    }
}
