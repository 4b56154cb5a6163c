//! Generates the code that has one case for each capability.
//!
//! A macro does this, in place of trait objects, so that a fresh instance costs no allocation or
//! lookup for each kind, and so that the derived comparisons cannot miss one.

macro_rules! capabilities {
    ($($kind:ident, $key:ident: $capability:ty;)*) => {
        /// A kind of grant.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum GrantKind {
            $(#[doc = concat!("`", stringify!($key), "`.")] $kind,)*
        }

        impl GrantKind {
            /// Every kind, in the order in which they are stored and shown.
            pub const ALL: &[Self] = &[$(Self::$kind),*];

            /// Its key in stored grants, in `allow` and in a bundle's manifest.
            pub fn key(self) -> &'static str {
                match self { $(Self::$kind => stringify!($key),)* }
            }

            /// The command-line flag that grants it.
            pub fn flag(self) -> &'static str {
                match self { $(Self::$kind => <$capability>::FLAG,)* }
            }

            /// The value of [the flag](Self::flag) that meets a need, such as `data=PATH` for `data`.
            pub fn flag_value(self, need: &str) -> String {
                match self { $(Self::$kind => <$capability>::flag_value(need),)* }
            }

            /// What an argument of a standard plugin's step needs of this kind, if anything.
            pub fn need(self, argument: StepArgument<'_>) -> Option<Need> {
                match self { $(Self::$kind => <$capability>::need(argument),)* }
            }

            /// Removes the needs that others in the set imply.
            pub fn simplify_needs(self, needs: &mut BTreeSet<String>) {
                match self { $(Self::$kind => <$capability>::simplify_needs(needs),)* }
            }

            fn is_kept_if_unlisted(self) -> bool {
                match self { $(Self::$kind => <$capability>::KEPT_IF_UNLISTED,)* }
            }

            fn is_stored_if_empty(self) -> bool {
                match self { $(Self::$kind => <$capability>::STORED_IF_EMPTY,)* }
            }

            fn parse(self, text: &str) -> Result<AnyGrant, GrantError> {
                match self { $(Self::$kind => <$capability>::parse(text).map(AnyGrant::$kind),)* }
            }

            fn narrow(self, grants: &Grants, allowed: &[String]) -> Result<Vec<AnyGrant>, GrantError> {
                match self {
                    $(Self::$kind => {
                        let granted = grants.of::<$capability>().cloned().collect();
                        let left = <$capability>::narrow(granted, allowed)?;
                        Ok(left.into_iter().map(AnyGrant::$kind).collect())
                    })*
                }
            }

            /// Reads the list that follows this kind's key in stored grants.
            fn read_list<'de, M: MapAccess<'de>>(self, map: &mut M) -> Result<Vec<AnyGrant>, M::Error> {
                match self {
                    $(Self::$kind => {
                        let list: Vec<_> = map.next_value()?;
                        Ok(list.into_iter().map(AnyGrant::$kind).collect())
                    })*
                }
            }
        }

        /// One grant of any kind.
        #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
        #[serde(untagged)]
        pub(crate) enum AnyGrant {
            $($kind(<$capability as Capability>::Grant),)*
        }

        impl AnyGrant {
            fn name(&self) -> Cow<'_, str> {
                match self { $(Self::$kind(grant) => <$capability>::name(grant),)* }
            }
        }

        $(impl Registered for $capability {
            const KIND: GrantKind = GrantKind::$kind;

            fn downcast(grant: &AnyGrant) -> Option<&<Self as Capability>::Grant> {
                match grant {
                    AnyGrant::$kind(grant) => Some(grant),
                    _ => None,
                }
            }
        })*

        /// Each capability's [`Capability::Opened`]. It is `None` where nothing is granted.
        #[derive(Default, PartialEq)]
        struct Opened {
            $($key: Option<<$capability as Capability>::Opened>,)*
        }

        impl Opened {
            fn new(grants: &Grants, connections: &Connections) -> Result<Self, GrantError> {
                Ok(Self {
                    $($key: match grants.of::<$capability>().next() {
                        Some(_) => Some(<$capability>::open(grants, connections)?),
                        None => None,
                    },)*
                })
            }
        }

        /// Each capability's [`Capability::PerInstance`].
        #[allow(dead_code, reason = "a capability that has no such state never reads its field")]
        struct PerInstance {
            $($key: <$capability as Capability>::PerInstance,)*
        }

        impl PerInstance {
            fn new(opened: &Opened, wasi: &mut WasiCtx) -> Self {
                Self { $($key: <$capability>::instantiate(opened.$key.as_ref(), wasi),)* }
            }
        }

        /// Each capability's [`Capability::PerCall`].
        #[derive(Default)]
        struct PerCall {
            $($key: <$capability as Capability>::PerCall,)*
        }

        impl PerCall {
            fn new(call: &Call) -> Self {
                Self { $($key: <$capability>::begin_call(call),)* }
            }

            fn mark_doubt(&self, failure: &mut Failure) {
                $(<$capability>::mark_doubt(&self.$key, failure);)*
            }

            fn is_idle(&self) -> bool {
                $(<$capability>::is_idle(&self.$key))&&*
            }
        }

        fn infer_denials(data: &StoreData, failure: &Failure) -> Vec<String> {
            [$(<$capability>::infer_denial(data, failure)),*].into_iter().flatten().collect()
        }

        fn link_all(linker: &mut Linker<StoreData>) -> wasmtime::Result<()> {
            $(<$capability>::link(linker)?;)*
            Ok(())
        }
    };
}

pub(super) use capabilities;
