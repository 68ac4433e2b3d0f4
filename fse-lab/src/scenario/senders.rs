/// Whose congestion control a connection's sender runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SenderName {
    #[default]
    Ours,
    /// The stock interceptors: no congestion control and no pacer.
    None,
    StockGcc,
    GoogCc,
    Str0m,
}

impl SenderName {
    pub(crate) const ALL: [(&str, Self); 5] = [
        ("fse", Self::Ours),
        ("none", Self::None),
        ("stock-gcc", Self::StockGcc),
        ("goog_cc", Self::GoogCc),
        ("str0m", Self::Str0m),
    ];
}
