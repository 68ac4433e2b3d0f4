//! Inputs that have broken other congestion controllers, at the interceptor chain.

mod alone;
mod any_order;
mod api;
mod application;
mod budget;
mod cost;
mod dscp;
mod endings;
mod external;
mod feedback;
mod groups;
mod layers;
mod limits;
mod loss;
mod metrics;
mod negotiation;
mod pacer;
mod protection;
mod recording;
mod reports;
mod silence;
mod simulcast;
mod soak;
mod streams;
