//! What to run: links, connections, tracks and cross traffic.

pub(crate) mod builtin;
pub(crate) mod family;
mod fields;
mod load;
mod model;
mod names;
mod parse;
pub(crate) mod streams;
mod text;
mod traces;
pub(crate) mod values;

pub use model::Scenario;
pub(crate) use model::{Connection, Cross, CrossKind, Groups, Hop, Route, Track};
pub(crate) use names::SenderName;
pub use names::{ControllerName, CouplingName};
