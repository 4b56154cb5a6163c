//! Follows a path, through imports, re-exports and globs, to the module that defines it.

use super::modules::{Crate, ModuleId, Segments};

/// What a name stands for. It can stand for both, since modules and functions have separate
/// namespaces.
#[derive(Clone, Copy)]
enum Target {
    Module(ModuleId),
    /// An item that this module defines.
    Item(ModuleId),
}

impl Target {
    fn module(self) -> ModuleId {
        let (Self::Module(id) | Self::Item(id)) = self;
        id
    }
}

/// The modules that `from` uses, each with a path that shows it.
pub fn modules_used_by(krate: &Crate, from: ModuleId) -> Vec<(ModuleId, &Segments)> {
    let module = &krate.modules[from];
    let mut resolver = Resolver {
        krate,
        in_progress: Vec::new(),
    };
    let imports = module
        .imports
        .iter()
        .map(|(_, path)| path)
        .chain(&module.globs);
    let (bare, qualified): (Vec<_>, Vec<_>) =
        module.mentions.iter().partition(|path| path.len() < 2);
    let mut used = Vec::new();
    for path in imports.chain(qualified) {
        // Every prefix counts: `a::B` uses `a`, even if `a` only re-exports `B`.
        for length in 1..=path.len() {
            let targets = resolver.path(from, &path[..length]);
            used.extend(targets.into_iter().map(|target| (target.module(), path)));
        }
    }
    for path in bare {
        // A bare name may be an item from a glob. If it matches a module, it is only a variable.
        for target in resolver.path(from, path) {
            if let Target::Item(id) = target {
                used.push((id, path));
            }
        }
    }
    used
}

struct Resolver<'a> {
    krate: &'a Crate,
    /// The lookups that are under way, so that globs which import each other come to an end.
    in_progress: Vec<(ModuleId, String)>,
}

impl Resolver<'_> {
    /// Empty for a path into another crate.
    fn path(&mut self, from: ModuleId, path: &[String]) -> Vec<Target> {
        let Some((last, prefix)) = path.split_last() else {
            return Vec::new();
        };
        if prefix.is_empty() {
            return self.name(from, last);
        }
        let targets = self.path(from, prefix);
        match targets.iter().find(|it| matches!(it, Target::Module(_))) {
            Some(module) => self.name(module.module(), last),
            // The rest is a variant or an associated item.
            None => targets,
        }
    }

    fn name(&mut self, id: ModuleId, name: &str) -> Vec<Target> {
        match name {
            "crate" => return vec![Target::Module(0)],
            "self" => return vec![Target::Module(id)],
            "super" => return Vec::from_iter(self.krate.modules[id].parent.map(Target::Module)),
            _ => {}
        }
        let lookup = (id, name.to_owned());
        if self.in_progress.contains(&lookup) {
            // In `mod a; use a::a;`, the import is resolved through the module of the same name.
            let child = self.krate.modules[id].children.get(name);
            return Vec::from_iter(child.copied().map(Target::Module));
        }
        self.in_progress.push(lookup);
        let targets = self.look_up(id, name);
        self.in_progress.pop();
        targets
    }

    fn look_up(&mut self, id: ModuleId, name: &str) -> Vec<Target> {
        let module = &self.krate.modules[id];
        let mut targets = Vec::from_iter(module.children.get(name).copied().map(Target::Module));
        if module.items.contains(name) {
            targets.push(Target::Item(id));
        }
        let mut is_imported = false;
        for (_, path) in module.imports.iter().filter(|(alias, _)| alias == name) {
            is_imported = true;
            targets.extend(self.path(id, path));
        }
        // Any other meaning of a name shadows that from a glob.
        if targets.is_empty() && !is_imported {
            for glob in &module.globs {
                for source in self.path(id, glob) {
                    if let Target::Module(source) = source {
                        targets.extend(self.name(source, name));
                    }
                }
            }
        }
        targets
    }
}
