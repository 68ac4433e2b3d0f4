//! Unit tests of the estimator. Bare times are milliseconds, and bare rates are kbit/s.

mod base;
mod compete;
mod decision;
mod drain;
mod fallback;
mod fit;
mod fixture;
mod probe;
mod prober;
mod round;
mod window;
