//! The controllers and coupling algorithms that scenarios and flags can name.

use std::str::FromStr;
use std::sync::LazyLock;

use fse_core::{Active, Conservative, Passive};
use fse_interceptor::{Algorithm, Builder};
use strum::{Display, VariantArray, VariantNames};

use crate::Error;
use crate::simple::Simple;
use crate::values::one_of;

/// A congestion controller, by the name that files and flags use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Display, VariantArray, VariantNames)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum ControllerName {
    /// `nada`: NADA, tuned.
    #[default]
    Nada,
    /// `gcc`: GCC, tuned.
    Gcc,
    /// `nada-rfc`: NADA as in RFC 8698.
    NadaRfc,
    /// `gcc-draft`: GCC as in its draft.
    GccDraft,
    /// `simple`: the lab's example of a controller of your own.
    Simple,
}

/// A coupling algorithm, by the name that files and flags use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Display, VariantArray, VariantNames)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum CouplingName {
    /// `active`
    #[default]
    Active,
    /// `conservative`
    Conservative,
    /// `passive`
    Passive,
    /// `off`: every flow on its own.
    Off,
}

/// Unlike strum's own parser, this has an error that lists the names.
fn parse<T: Copy + VariantArray + VariantNames>(text: &str) -> Result<T, Error> {
    let names = <T as VariantNames>::VARIANTS.iter().copied();
    let choices: Vec<_> = names.zip(<T as VariantArray>::VARIANTS.iter().copied()).collect();
    one_of(text, &choices).map_err(Error::Invalid)
}

impl FromStr for ControllerName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse(text)
    }
}

impl FromStr for CouplingName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse(text)
    }
}

impl ControllerName {
    /// The controller of that name.
    pub fn algorithm(self) -> Algorithm {
        match self {
            Self::Nada => Algorithm::nada(),
            Self::Gcc => Algorithm::gcc(),
            Self::NadaRfc => Algorithm::nada_rfc8698(),
            Self::GccDraft => Algorithm::gcc_draft02(),
            Self::Simple => {
                // Only clones are equal, and a flow restarts its controller when given another.
                static SHARED: LazyLock<Algorithm> =
                    LazyLock::new(|| Algorithm::new(Simple::default()));
                SHARED.clone()
            }
        }
    }
}

impl CouplingName {
    /// Sets the algorithm of that name.
    pub fn apply(self, builder: Builder) -> Builder {
        match self {
            Self::Active => builder.coupling(Active::new()),
            Self::Conservative => builder.coupling(Conservative::new()),
            Self::Passive => builder.coupling(Passive::new()),
            Self::Off => builder.uncoupled(),
        }
    }
}
