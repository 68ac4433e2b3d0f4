//! Unit tests of the estimator. Bare times are milliseconds, and bare rates are kbit/s.

mod base;
mod compete;
mod decision;
mod drain;
mod estimator;
mod fallback;
mod fit;
mod fixture;
mod full;
mod gaps;
mod loss;
mod margin;
mod outlook;
mod phases;
mod probe;
mod prober;
mod round;
mod steering;
mod window;
