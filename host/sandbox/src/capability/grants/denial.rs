//! Says what was denied and how to allow it. A flag always ends its line, ready to be pasted.

use super::{Capability, Grants};

/// The parts of a denial that differ between capabilities.
pub(crate) struct Denial<'a> {
    /// What was denied, such as "the folder /data".
    pub what: &'a str,
    /// The flag's value that would grant it, or `None` if the operator has granted it already.
    pub flag_value: Option<&'a str>,
    /// The entry that would allow it in the plugin's `allow`.
    pub allow_entry: &'a str,
    /// Whether a list of `allow` entries permits it.
    pub is_allowed_by: &'a dyn Fn(&[String]) -> bool,
}

impl Grants {
    /// Tells the reader to add a flag, to edit the workflow's `allow`, or to do both.
    pub(crate) fn denial<C: Capability>(&self, denial: Denial<'_>) -> String {
        let (what, entry, key) = (denial.what, denial.allow_entry, C::KIND.key());
        let edit = format!("add `{entry}` to the plugin's `allow.{key}` in the workflow");
        let workflow_allows = self
            .narrowings()
            .all(|narrowing| narrowing.allowed(C::KIND).is_none_or(denial.is_allowed_by));
        match denial.flag_value.map(flag_hint::<C>) {
            Some(flag) if workflow_allows => format!("{what} is not granted; allow it with {flag}"),
            Some(flag) => format!("{what} is not granted; {edit}, and allow it with {flag}"),
            None => format!("{what} is granted, but the workflow's `allow:` leaves it out; {edit}"),
        }
    }

    /// The denial for a capability whose grants are plain names. `noun` is like "secret".
    pub(crate) fn denial_of_name<C: Capability<Grant = String>>(
        &self,
        noun: &str,
        name: &str,
    ) -> String {
        self.denial::<C>(Denial {
            what: &format!("the {noun} {name}"),
            flag_value: (!self.operator().has::<C>(name)).then_some(name),
            allow_entry: name,
            is_allowed_by: &|allowed| allowed.iter().any(|entry| entry == name),
        })
    }
}

/// A capability's flag with its value. The value is quoted for the shell, since a plugin chose part of it.
pub(crate) fn flag_hint<C: Capability>(value: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-./:=".contains(c);
    if value.chars().all(is_plain) {
        format!("{} {value}", C::FLAG)
    } else {
        format!("{} '{}'", C::FLAG, value.replace('\'', r"'\''"))
    }
}
