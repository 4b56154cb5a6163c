//! The kinds of [`Step`](super::Step), which decide the methods that it has.

macro_rules! kinds {
    ($($name:ident: $key:literal,)*) => {$(
        #[doc = concat!("A `", $key, "` step.")]
        #[derive(Clone, Debug)]
        pub enum $name {}

        impl sealed::Sealed for $name {
            const KEY: &str = $key;
        }

        impl Kind for $name {}
    )*};
}

kinds! {
    Uses: "uses",
    Collect: "collect",
    Template: "template",
    Log: "debug",
    Flunk: "flunk",
    Sleep: "sleep",
    Interrupt: "interrupt",
    Switch: "switch",
    Map: "map",
    Compose: "compose",
    Spawn: "spawn",
    Recurse: "recurse",
    Group: "group",
    Around: "around",
}

mod sealed {
    pub trait Sealed {
        /// The key that makes a step this kind.
        const KEY: &str;
    }
}

/// Any kind of step.
pub trait Kind: sealed::Sealed {}

/// The kinds that call a plugin, and so can be undone.
pub trait Calling: Kind {}

impl Calling for Uses {}
impl Calling for Around {}

/// The kinds with one body of steps.
pub trait Nesting: Kind {}

impl Nesting for Map {}
impl Nesting for Recurse {}
impl Nesting for Group {}
impl Nesting for Around {}

/// The kinds that take `retry` and `compensate`.
pub trait Recoverable: Kind {}

impl Recoverable for Uses {}
impl Recoverable for Switch {}
impl Recoverable for Map {}
impl Recoverable for Compose {}
impl Recoverable for Recurse {}
impl Recoverable for Group {}
impl Recoverable for Around {}
