//! The shape of the crates: which top-level module may use which. Tests may use anything.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::repository;

const CRATES: [&str; 4] = ["daemon", "emudisk", "raidcore", "raidlab"];

/// Each module may use those in its own row and in the rows before it.
const DAEMON_LAYERS: &[&[&str]] = &[
    &["text", "clock"],
    &["disks", "images"],
    &["guess"],
    &["export"],
    &["nbd", "fuse"],
    &["names", "config", "health"],
    &["monitor"],
    &["service"],
    &["control", "crashtest"],
    &["daemon"],
    &["cli"],
];

const CORE_LAYERS: &[&[&str]] = &[
    &["address", "buffer", "payload", "ranges", "double_buffer", "fair_mutex"],
    &["disk", "overlay", "runtime", "write_log"],
    &["layout", "parity", "sched"],
    &["error", "options", "status", "safeguard"],
    &["format"],
    &["member"],
    &["stripe"],
    &["metadata"],
    &["consistency"],
    &["assembly"],
    &["maintenance"],
    &["array"],
    &["collective", "model"],
];

/// For each top-level module, the others that it uses, each with a file that does.
type Graph = BTreeMap<String, BTreeMap<String, PathBuf>>;

#[test]
fn no_top_level_modules_form_a_circle() {
    let circles: Vec<_> =
        CRATES.iter().filter_map(|name| circle(&graph(&repository().join(name)))).collect();
    assert!(circles.is_empty(), "{}", circles.join("\n\n"));
}

#[test]
fn the_daemon_keeps_its_layers() {
    assert_layers("daemon", DAEMON_LAYERS);
}

#[test]
fn the_core_keeps_its_layers() {
    assert_layers("raidcore", CORE_LAYERS);
}

#[test]
fn a_circle_is_found_however_its_paths_are_spelled() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir_all(folder.path().join("src/b")).unwrap();
    let write = |name, text| fs::write(folder.path().join("src").join(name), text).unwrap();
    write("lib.rs", "mod a; mod b; mod c; pub use c::{Other, Thing};");
    write("a.rs", "use crate::{b::{self, inner}, Error};");
    write("b/mod.rs", "// crate::a\n#[cfg(test)]\nmod tests {\n    use crate::a;\n}\n");
    write("b/inner.rs", "use super::a; fn f(_: super::super::Thing) {}");
    write("c.rs", "pub(crate) struct Thing;");
    assert_eq!(circle(&graph(folder.path())), None);
    write("c.rs", "fn f() { super::a::g() }");
    assert_eq!(circle(&graph(folder.path())).unwrap().lines().count(), 3);
}

#[track_caller]
fn assert_layers(name: &str, layers: &[&[&str]]) {
    let layer = |module: &str| {
        let found = layers.iter().position(|layer| layer.contains(&module));
        found.unwrap_or_else(|| panic!("give {name}::{module} a layer in {}", file!()))
    };
    let mut faults = Vec::new();
    for (module, used) in graph(&repository().join(name)) {
        let own = layer(&module);
        for (other, file) in used.iter().filter(|(other, _)| layer(other) > own) {
            faults.push(format!("{} uses {other}, which is built on {module}", file.display()));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

fn circle(graph: &Graph) -> Option<String> {
    // What remains once every module that uses nothing has been peeled off leads into a circle.
    let mut rest = graph.clone();
    while let Some(leaf) =
        rest.iter().find(|(_, used)| used.keys().all(|other| !rest.contains_key(other)))
    {
        rest.remove(&leaf.0.clone());
    }
    let (mut path, mut module) = (Vec::<(&String, String)>::new(), rest.keys().next()?);
    while path.iter().all(|(seen, _)| *seen != module) {
        let (next, file) = rest[module].iter().find(|(other, _)| rest.contains_key(*other))?;
        path.push((module, format!("{module} uses {next} in {}", file.display())));
        module = next;
    }
    let steps = path.into_iter().skip_while(|(seen, _)| *seen != module).map(|(_, step)| step);
    Some(steps.collect::<Vec<_>>().join("\n"))
}

/// `compat` is left out: it only gives released names to items that live elsewhere.
fn graph(package: &Path) -> Graph {
    let source = package.join("src");
    let mut files = Vec::new();
    for file in rust_files(&source) {
        let relative = file.strip_prefix(&source).unwrap().with_extension("");
        let names = relative.iter().map(|name| name.to_str().unwrap().to_owned());
        let path: Vec<_> = names.filter(|name| name != "mod").collect();
        let is_exempt = ["lib", "main", "compat"].contains(&path[0].as_str());
        if !is_exempt && !path.iter().any(|name| name == "tests") {
            files.push((file, path));
        }
    }
    let modules: BTreeSet<_> = files.iter().map(|(_, path)| path[0].clone()).collect();
    let homes = homes(&tokens(&source.join("lib.rs")), &modules);
    let mut graph = Graph::new();
    for (file, path) in &files {
        let used = graph.entry(path[0].clone()).or_default();
        for home in names_at_root(&tokens(file), path.len()).iter().filter_map(|it| homes.get(it)) {
            if *home != path[0] {
                used.insert(home.clone(), file.clone());
            }
        }
    }
    graph
}

/// The module behind each name at the crate's root: itself, or the one that it is exported from.
fn homes(root: &[String], modules: &BTreeSet<String>) -> BTreeMap<String, String> {
    let mut homes = BTreeMap::new();
    for statement in root.split(|token| token == ";") {
        let mut path = statement.iter().skip_while(|token| *token != "use");
        if let Some(module) = path.find(|token| modules.contains(*token)) {
            let names = path.filter(|token| token.starts_with(char::is_alphabetic));
            homes.extend(names.map(|name| (name.clone(), module.clone())));
        }
    }
    homes.extend(modules.iter().map(|module| (module.clone(), module.clone())));
    homes
}

/// The first name of each path that starts at the root, in a module that lies `depth` below it.
fn names_at_root(tokens: &[String], depth: usize) -> Vec<String> {
    let mut names = Vec::new();
    for index in 0..tokens.len() {
        let rest = &tokens[index..];
        let supers = rest.chunks(2).take_while(|pair| *pair == ["super", "::"]).count();
        let after = match rest {
            [first, second, after @ ..] if first == "crate" && second == "::" => after,
            _ if supers == depth => &rest[2 * supers..],
            _ => continue,
        };
        if after[0] != "{" {
            names.push(after[0].clone());
            continue;
        }
        let mut nesting = 0;
        for pair in after.windows(2) {
            nesting += i32::from(pair[0] == "{") - i32::from(pair[0] == "}");
            match (nesting, pair[0].as_str()) {
                (0, _) => break,
                (1, "{" | ",") => names.push(pair[1].clone()),
                _ => {}
            }
        }
    }
    names
}

/// The words and punctuation of a file, up to its tests and without its comments.
fn tokens(file: &Path) -> Vec<String> {
    let text = fs::read_to_string(file).unwrap();
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let mut spaced = String::new();
    for line in code.lines().filter(|line| !line.trim_start().starts_with("//")) {
        for c in line.chars().chain([' ']) {
            if c.is_alphanumeric() || "_:".contains(c) {
                spaced.push(c);
            } else {
                spaced.extend([' ', c, ' ']);
            }
        }
    }
    spaced.replace("::", " :: ").split_whitespace().map(str::to_owned).collect()
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}
