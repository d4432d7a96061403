//! Inside each crate, the top-level modules import one way.

#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// For each top-level module, the others that it uses.
type Imports = BTreeMap<String, BTreeSet<String>>;

/// The crate root, when a module uses something that is defined there.
const ROOT: &str = "the crate root";

/// The code of a file. Comments are no tokens.
fn tokens(path: &Path) -> Vec<TokenTree> {
    without_tests(fs::read_to_string(path).unwrap().parse().unwrap())
}

/// Leaves out the items and statements under `#[cfg(test)]`.
fn without_tests(stream: TokenStream) -> Vec<TokenTree> {
    let mut tokens = stream.into_iter();
    let mut kept = Vec::new();
    while let Some(token) = tokens.next() {
        if token.to_string().replace(' ', "") == "[cfg(test)]" {
            tokens.find(|token| is(token, ";") || braced(token).is_some());
        } else {
            kept.push(token);
        }
    }
    kept
}

fn is(token: &TokenTree, text: &str) -> bool {
    !matches!(token, TokenTree::Group(_)) && token.to_string() == text
}

fn braced(token: &TokenTree) -> Option<Vec<TokenTree>> {
    let TokenTree::Group(group) = token else { return None };
    (group.delimiter() == Delimiter::Brace).then(|| group.stream().into_iter().collect())
}

/// What follows `word::` at the start of `tokens`.
fn after<'a>(word: &str, tokens: &'a [TokenTree]) -> Option<&'a [TokenTree]> {
    match tokens {
        [first, a, b, rest @ ..] if is(first, word) && is(a, ":") && is(b, ":") => Some(rest),
        _ => None,
    }
}

/// The first name of a path, or of each path in braces.
fn first_names(token: &TokenTree) -> Vec<String> {
    let Some(inside) = braced(token) else { return vec![token.to_string()] };
    let paths = inside.split(|token| is(token, ","));
    paths.filter_map(|path| path.first()).flat_map(first_names).collect()
}

/// The names that code takes from the crate root, which lies `depth` times `super` above it.
fn names_from_root(tokens: &[TokenTree], depth: usize) -> Vec<String> {
    let mut names = Vec::new();
    for (at, token) in tokens.iter().enumerate() {
        let rest = &tokens[at..];
        let climbed = (0..depth).try_fold(rest, |rest, _| after("super", rest));
        let path = after("crate", rest).or(climbed);
        names.extend(path.and_then(<[_]>::first).map(first_names).unwrap_or_default());
        if let TokenTree::Group(group) = token {
            let is_inline_module = at >= 2 && is(&tokens[at - 2], "mod");
            let inside = without_tests(group.stream());
            names.extend(names_from_root(&inside, depth + usize::from(is_inline_module)));
        }
    }
    names
}

fn words(token: &TokenTree) -> Vec<String> {
    match token {
        TokenTree::Group(group) => group.stream().into_iter().flat_map(|it| words(&it)).collect(),
        _ => vec![token.to_string()],
    }
}

/// For each name in the root's `use` statements, the module or crate that it comes from.
fn origins(root: &[TokenTree]) -> BTreeMap<String, String> {
    let mut origins = BTreeMap::new();
    for statement in root.split(|token| is(token, ";")) {
        let Some(at) = statement.iter().position(|token| is(token, "use")) else { continue };
        let names = Vec::from_iter(statement[at + 1..].iter().flat_map(words));
        origins.extend(names.iter().map(|name| (name.clone(), names[0].clone())));
    }
    origins
}

fn source_files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.file_stem().unwrap() != "tests");
    let files = paths.flat_map(|path| if path.is_dir() { source_files(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

fn imports(root_file: &Path) -> Imports {
    let folder = root_file.parent().unwrap();
    let root = tokens(root_file);
    let declarations = root.windows(2).filter(|pair| is(&pair[0], "mod"));
    let modules = BTreeSet::from_iter(declarations.map(|pair| pair[1].to_string()));
    let origins = origins(&root);

    let mut imports = Imports::from([(ROOT.into(), modules.clone())]);
    for file in source_files(folder) {
        let place = file.strip_prefix(folder).unwrap().with_extension("");
        let path = Vec::from_iter(place.iter().map(|part| part.to_str().unwrap()));
        if !modules.contains(path[0]) {
            continue;
        }
        let depth = path.iter().filter(|&&part| part != "mod").count();
        for name in names_from_root(&tokens(&file), depth) {
            let used = match origins.get(&name) {
                _ if modules.contains(&name) => name,
                Some(origin) => origin.clone(),
                None => ROOT.into(),
            };
            if used != path[0] {
                imports.entry(path[0].into()).or_default().insert(used);
            }
        }
    }
    imports
}

/// The modules that lie on a circle, or between two: those left when all the ends are taken away.
fn circles(mut imports: Imports) -> Imports {
    loop {
        let before = imports.clone();
        imports.retain(|module, used| {
            used.retain(|other| before.contains_key(other));
            !used.is_empty() && before.values().any(|used| used.contains(module))
        });
        if imports == before {
            return imports;
        }
    }
}

#[test]
fn no_crate_has_a_circle_among_its_top_level_modules() {
    let project = Path::new(env!("CARGO_MANIFEST_DIR"));
    let crates = fs::read_dir(project.join("crates")).unwrap();
    let libraries = crates.map(|entry| entry.unwrap().path().join("src/lib.rs"));
    for root_file in libraries.chain([project.join("src/main.rs")]) {
        let imports = imports(&root_file);
        assert!(imports.len() > 1, "no import was found under {}", root_file.display());
        assert_eq!(circles(imports), Imports::new(), "in {}", root_file.display());
    }
}

#[test]
fn a_circle_is_found_however_the_import_is_written() {
    for (code, is_circle) in [
        ("use crate::high::Thing;", true),
        ("use crate::{Other, Thing};", true),
        ("use super::super::high;", true),
        ("fn f() { crate::Thing::new(); }", true),
        ("use crate::DefinedInTheRoot;", true),
        ("use super::high; use crate::Other;", false),
        ("/// See [`crate::Thing`].\nfn f() {}", false),
        ("#[cfg(test)]\nmod tests { use crate::Thing; }", false),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let write = |name, text| fs::write(folder.path().join(name), text).unwrap();
        fs::create_dir(folder.path().join("low")).unwrap();
        write("lib.rs", "mod high; mod low; pub use high::{Thing}; pub use low::Other;");
        write("high.rs", "use crate::low;");
        write("low/part.rs", code);
        let circles = circles(imports(&folder.path().join("lib.rs")));
        assert_eq!(!circles.is_empty(), is_circle, "{code}");
    }
}
