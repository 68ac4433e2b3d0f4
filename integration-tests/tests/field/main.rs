//! Inputs that have broken other congestion controllers, at the interceptor chain.

mod any_order;
mod api;
mod application;
mod budget;
mod cost;
mod external;
mod feedback;
mod groups;
mod layers;
mod limits;
mod loss;
mod negotiation;
mod pacer;
mod protection;
mod silence;
mod simulcast;
mod soak;
mod streams;
