//! Keeps the core's modules in layers, and its types in few files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// A module may import only those after it.
const LAYERS: &str = "pool paging policy prefetch reclaim placement load forecast qos order hints accounts \
    memory compressed swap model journal host stats device stall process_map ids average named arch";
const MOST_FILES: usize = 3;

/// Each file under `src` but the unit tests' own, with its text.
fn sources() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut paths, mut files) = (vec![root.clone()], Vec::new());
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(path.read_dir().unwrap().map(|own| own.unwrap().path()));
        } else if !path.ends_with("tests.rs") {
            let text = std::fs::read_to_string(&path).unwrap();
            files.push((path.strip_prefix(&root).unwrap().to_owned(), text));
        }
    }
    files
}

fn first_word(text: &str) -> &str {
    let mut words = text.split(|own: char| !own.is_alphanumeric() && own != '_');
    words.next().unwrap_or_default()
}

#[test]
fn modules_import_only_from_below() {
    let layer = |module: &str| LAYERS.split_whitespace().position(|own| own == module);
    let mut imports = 0;
    for (path, text) in sources().iter().filter(|own| !own.0.ends_with("lib.rs")) {
        let own = layer(first_word(path.to_str().unwrap()));
        assert!(own.is_some(), "{} is in no layer", path.display());
        let code = text.lines().filter(|line| !line.trim().starts_with("//"));
        for used in code.flat_map(|line| line.split("crate::").skip(1)) {
            let used = first_word(used);
            imports += usize::from(layer(used).is_some());
            assert!(
                layer(used).is_none_or(|used| Some(used) >= own),
                "{} imports {used}",
                path.display()
            );
        }
    }
    assert!(imports > 100);
}

#[test]
fn no_type_has_its_methods_in_more_than_three_files() {
    let sources = sources();
    let mut files = BTreeMap::<_, BTreeSet<_>>::new();
    for (path, text) in &sources {
        for line in text.lines().filter(|line| line.starts_with("impl")) {
            let name = first_word(line.trim_end_matches(" {").rsplit(' ').next().unwrap());
            files.entry(name).or_default().insert(path);
        }
    }
    assert!(files.contains_key("Pool"));
    files.retain(|_, files| files.len() > MOST_FILES);
    assert!(files.is_empty(), "{files:#?}");
}
