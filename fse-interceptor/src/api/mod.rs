//! What the application sees, and the state that it shares with the engine.

pub(crate) mod algorithm;
pub(crate) mod bounds;
pub(crate) mod budget;
pub(crate) mod builder;
pub(crate) mod clock;
pub(crate) mod config;
pub(crate) mod control;
pub(crate) mod dscp;
pub(crate) mod error;
pub(crate) mod external;
pub(crate) mod feedback;
pub(crate) mod flush;
pub(crate) mod group;
pub(crate) mod handle;
pub(crate) mod layers;
pub(crate) mod limit;
pub(crate) mod mechanism;
mod record;
mod serial;
pub(crate) mod shared;
pub(crate) mod stats;
pub(crate) mod step;
pub(crate) mod suspension;
pub(crate) mod traffic_class;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Every value behind these locks is valid between any two statements, so poison means nothing.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
