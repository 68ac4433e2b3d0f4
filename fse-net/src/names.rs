//! The controllers and coupling algorithms that scenarios and flags can name.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use fse_core::{Active, Conservative, Passive};
use fse_interceptor::{Algorithm, Builder};

use crate::Error;
use crate::simple::Simple;
use crate::values::one_of;

macro_rules! names {
    ($(#[$doc:meta])* $name:ident { $($(#[$attribute:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name { $($(#[$attribute])* $variant,)* }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                one_of(text, &[$(($text, Self::$variant)),*]).map_err(Error::Invalid)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $text,)* })
            }
        }
    };
}

names! {
    /// A congestion controller, by the name that files and flags use.
    ControllerName {
        /// `nada`: NADA, tuned.
        #[default]
        Nada = "nada",
        /// `gcc`: GCC, tuned.
        Gcc = "gcc",
        /// `nada-rfc`: NADA as in RFC 8698.
        NadaRfc = "nada-rfc",
        /// `gcc-draft`: GCC as in its draft.
        GccDraft = "gcc-draft",
        /// `simple`: the lab's example of a controller of your own.
        Simple = "simple",
    }
}

names! {
    /// A coupling algorithm, by the name that files and flags use.
    CouplingName {
        /// `active`
        #[default]
        Active = "active",
        /// `conservative`
        Conservative = "conservative",
        /// `passive`
        Passive = "passive",
        /// `off`: every flow on its own.
        Off = "off",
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
