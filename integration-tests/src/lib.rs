//! Compiles the code in the manual. The tests themselves are in `tests/`.

#[cfg(doctest)]
#[doc = include_str!("../../docs/guide.md")]
struct Guide;

#[cfg(doctest)]
#[doc = include_str!("../../docs/groups.md")]
struct Groups;
