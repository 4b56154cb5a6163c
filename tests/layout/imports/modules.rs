//! Parses a crate into its modules, each with the names that it defines, imports and mentions.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ExprLit, Item, ItemMod, ItemUse, Lit, Meta, UseTree};

/// An index into [`Crate::modules`]. The root is 0.
pub type ModuleId = usize;

/// A path as it was written, such as `["crate", "a", "B"]`.
pub type Segments = Vec<String>;

type Read<'a> = &'a dyn Fn(&Path) -> Option<String>;

pub struct Crate {
    pub modules: Vec<Module>,
}

#[derive(Default)]
pub struct Module {
    pub name: String,
    pub file: PathBuf,
    pub parent: Option<ModuleId>,
    pub children: BTreeMap<String, ModuleId>,
    /// The names of its items, other than modules.
    pub items: BTreeSet<String>,
    /// What each `use` imports, with the name that it gets here.
    pub imports: Vec<(String, Segments)>,
    /// The paths before each `::*`.
    pub globs: Vec<Segments>,
    /// The paths in its code, outside `use` items.
    pub mentions: BTreeSet<Segments>,
}

impl Crate {
    pub fn load(root: &Path, read: Read) -> Self {
        let mut this = Self {
            modules: Vec::new(),
        };
        let module = Module {
            file: root.into(),
            ..Module::default()
        };
        this.add(module, &parse(root, read), root.parent().unwrap(), read);
        this
    }

    /// Adds a module and those inside it, whose files are in `folder`.
    fn add(&mut self, module: Module, items: &[Item], folder: &Path, read: Read) -> ModuleId {
        let id = self.modules.len();
        self.modules.push(module);
        for item in items {
            let (name, attributes) = name_and_attributes(item);
            if attributes.iter().any(is_cfg_test) {
                continue;
            }
            if let Item::Mod(child) = item {
                self.add_child(id, child, folder, read);
            } else {
                self.modules[id].items.extend(name.map(ToString::to_string));
                self.modules[id].visit_item(item);
            }
        }
        id
    }

    fn add_child(&mut self, parent: ModuleId, item: &ItemMod, folder: &Path, read: Read) {
        let name = item.ident.to_string();
        let (mut file, mut folder) = (self.modules[parent].file.clone(), folder.join(&name));
        let parsed;
        let items = if let Some((_, items)) = &item.content {
            items
        } else {
            if let Some(path) = item.attrs.iter().find_map(path_attribute) {
                file.set_file_name(path);
                folder = file.parent().unwrap().into();
            } else if read(&folder.join("mod.rs")).is_some() {
                file = folder.join("mod.rs");
            } else {
                file = folder.with_extension("rs");
            }
            parsed = parse(&file, read);
            &parsed
        };
        let module = Module {
            name: name.clone(),
            file,
            parent: Some(parent),
            ..Module::default()
        };
        let id = self.add(module, items, &folder, read);
        self.modules[parent].children.insert(name, id);
    }
}

fn parse(file: &Path, read: Read) -> Vec<Item> {
    let text = read(file).unwrap_or_else(|| panic!("cannot read {}", file.display()));
    let parsed = syn::parse_file(&text);
    parsed
        .unwrap_or_else(|error| panic!("{}: {error}", file.display()))
        .items
}

fn name_and_attributes(item: &Item) -> (Option<&syn::Ident>, &[Attribute]) {
    match item {
        Item::Const(it) => (Some(&it.ident), &it.attrs),
        Item::Enum(it) => (Some(&it.ident), &it.attrs),
        Item::Fn(it) => (Some(&it.sig.ident), &it.attrs),
        Item::Impl(it) => (None, &it.attrs),
        Item::Macro(it) => (it.ident.as_ref(), &it.attrs),
        Item::Mod(it) => (Some(&it.ident), &it.attrs),
        Item::Static(it) => (Some(&it.ident), &it.attrs),
        Item::Struct(it) => (Some(&it.ident), &it.attrs),
        Item::Trait(it) => (Some(&it.ident), &it.attrs),
        Item::Type(it) => (Some(&it.ident), &it.attrs),
        Item::Union(it) => (Some(&it.ident), &it.attrs),
        Item::Use(it) => (None, &it.attrs),
        _ => (None, &[]),
    }
}

fn is_cfg_test(attribute: &Attribute) -> bool {
    matches!(&attribute.meta, Meta::List(it) if it.path.is_ident("cfg") && it.tokens.to_string() == "test")
}

/// The value of `#[path = "…"]`.
fn path_attribute(attribute: &Attribute) -> Option<String> {
    let pair = attribute.meta.require_name_value().ok()?;
    match &pair.value {
        Expr::Lit(ExprLit {
            lit: Lit::Str(text),
            ..
        }) if pair.path.is_ident("path") => Some(text.value()),
        _ => None,
    }
}

impl Module {
    fn add_use(&mut self, tree: &UseTree, prefix: &[String]) {
        let joined = |name: &syn::Ident| {
            let mut path = prefix.to_vec();
            // `a::{self}` imports `a`.
            if name != "self" || prefix.is_empty() {
                path.push(name.to_string());
            }
            path
        };
        match tree {
            UseTree::Path(it) => self.add_use(&it.tree, &joined(&it.ident)),
            UseTree::Name(it) => {
                let path = joined(&it.ident);
                self.imports.push((path[path.len() - 1].clone(), path));
            }
            UseTree::Rename(it) => self
                .imports
                .push((it.rename.to_string(), joined(&it.ident))),
            UseTree::Glob(_) => self.globs.push(prefix.to_vec()),
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.add_use(tree, prefix);
                }
            }
        }
    }

    /// Finds the paths in the arguments of a macro or an attribute, which syn leaves unparsed.
    fn scan(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Segments::new(), 0);
        for token in tokens {
            match token {
                TokenTree::Punct(it) if it.as_char() == ':' => {
                    colons += 1;
                    continue;
                }
                TokenTree::Ident(name) if colons == 2 => {
                    // An empty first segment stands for a leading `::`, and resolves to nothing.
                    if path.is_empty() {
                        path.push(String::new());
                    }
                    path.push(name.to_string());
                }
                other => {
                    self.mentions.insert(std::mem::take(&mut path));
                    match other {
                        TokenTree::Ident(name) => path.push(name.to_string()),
                        TokenTree::Group(group) => self.scan(group.stream()),
                        _ => {}
                    }
                }
            }
            colons = 0;
        }
        self.mentions.insert(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &ItemUse) {
        if item.leading_colon.is_none() {
            self.add_use(&item.tree, &[]);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.mentions.insert(
                path.segments
                    .iter()
                    .map(|it| it.ident.to_string())
                    .collect(),
            );
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.scan(call.tokens.clone());
        visit::visit_macro(self, call);
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.scan(list.tokens.clone());
        // serde and schemars take paths as strings.
        for token in list.tokens.clone() {
            if let Ok(text) = syn::parse2::<syn::LitStr>(token.into())
                && let Ok(path) = text.parse::<syn::Path>()
                && path.segments.len() > 1
            {
                self.visit_path(&path);
            }
        }
    }
}
