//! Each crate reads one way: no modules with the same parent use each other, however indirectly.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use crate::support::repository;

type Name = Vec<String>;

/// The words and marks of `source`, without comments, literals and a closing test module.
fn tokens(source: &str) -> Vec<&str> {
    let mut rest = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let mut tokens = Vec::new();
    while let Some(first) = rest.chars().next() {
        let through = |from: usize, end: &str| from + rest[from..].find(end).unwrap() + end.len();
        let word = rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len());
        let length = match () {
            () if rest.starts_with("//") => through(0, "\n"),
            () if rest.starts_with("r#\"") || rest.starts_with("br#\"") => through(4, "\"#"),
            () if rest.starts_with("r\"") => through(2, "\""),
            () if rest.starts_with("'\"'") => 3,
            () if rest.starts_with("'\\") => through(3, "'"),
            () if first == '"' => {
                let mut is_escaped = true;
                let is_end = |c| {
                    !std::mem::replace(&mut is_escaped, false) && {
                        is_escaped = c == '\\';
                        c == '"'
                    }
                };
                rest.find(is_end).unwrap() + 1
            }
            () if first.is_whitespace() => first.len_utf8(),
            () => {
                let length = if rest.starts_with("::") { 2 } else { word.max(first.len_utf8()) };
                tokens.push(&rest[..length]);
                length
            }
        };
        rest = &rest[length..];
    }
    tokens
}

/// Reads a path or a tree of them, such as `super::{a, b::C}`, that starts from `name`.
fn paths(tokens: &mut &[&str], mut name: Name, found: &mut Vec<Name>) {
    loop {
        match *tokens.split_off_first().unwrap() {
            "{" => {
                while tokens[0] != "}" {
                    paths(tokens, name.clone(), found);
                    *tokens =
                        &tokens[tokens.iter().position(|t| [",", "}"].contains(t)).unwrap()..];
                    *tokens = tokens.strip_prefix(&[","]).unwrap_or(tokens);
                }
                *tokens = &tokens[1..];
                return;
            }
            "crate" => name.clear(),
            "super" => drop(name.pop()),
            "self" => {}
            part => name.push(part.into()),
        }
        match tokens.strip_prefix(&["::"]) {
            Some(rest) => *tokens = rest,
            None => return found.push(name),
        }
    }
}

/// A line for each use that is part of a cycle.
fn cycles(sources: &BTreeMap<Name, String>) -> BTreeSet<String> {
    let (mut named, mut imports) = (Vec::new(), BTreeMap::new());
    for (module, source) in sources {
        let tokens = tokens(source);
        for (at, three) in tokens.windows(3).enumerate() {
            let is_own = ["crate", "super", "self"].contains(&three[1])
                || sources.contains_key(&[&module[..], &[three[1].into()]].concat());
            if is_own && three[0] != "::" && three[2] == "::" {
                let mut found = Vec::new();
                paths(&mut &tokens[at + 1..], module.clone(), &mut found);
                for path in found {
                    if three[0] == "use" {
                        imports.insert((module.clone(), path.last().cloned()), path.clone());
                    }
                    named.push((module, path));
                }
            }
        }
    }
    let mut edges = BTreeMap::<Name, BTreeMap<Name, String>>::new();
    for (user, mut path) in named {
        // A name leads to the module that defines it, through any that only pass it on.
        let owner = loop {
            let length = (0..=path.len()).rfind(|at| sources.contains_key(&path[..*at])).unwrap();
            match imports.get(&(path[..length].to_vec(), path.get(length).cloned())) {
                Some(origin) if length < path.len() && *origin != path => path = origin.clone(),
                _ => break &path[..length],
            }
        };
        if let Some(at) = user.iter().zip(owner).position(|(a, b)| a != b) {
            let line = format!("{} uses {}", user.join("::"), path.join("::"));
            edges.entry(user[..=at].to_vec()).or_default().insert(owner[..=at].to_vec(), line);
        }
    }
    let reaches = |from: &Name, to: &Name| {
        let (mut seen, mut next) = (BTreeSet::new(), vec![from]);
        while let Some(module) = next.pop() {
            next.extend(
                edges.get(module).into_iter().flat_map(BTreeMap::keys).filter(|m| seen.insert(*m)),
            );
        }
        seen.contains(to)
    };
    let all = edges.iter().flat_map(|(from, uses)| uses.iter().map(move |edge| (from, edge)));
    all.filter(|(from, (to, _))| reaches(to, from)).map(|(_, (_, line))| line.clone()).collect()
}

fn read(folder: &Path, module: &Name, sources: &mut BTreeMap<Name, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let is_own = ["mod", "lib", "main"].contains(&stem);
        let name = [module.clone(), Vec::from_iter((!is_own).then(|| stem.into()))].concat();
        if stem != "tests" && path.is_dir() {
            read(&path, &name, sources);
        } else if stem != "tests" && path.extension().is_some_and(|end| end == "rs") {
            sources.entry(name).or_default().push_str(&fs::read_to_string(path).unwrap());
        }
    }
}

#[test]
fn no_crate_has_a_cycle_of_modules() {
    let manifest = fs::read_to_string(repository().join("Cargo.toml")).unwrap();
    let manifest: toml::Table = manifest.parse().unwrap();
    let mut found = Vec::new();
    for member in manifest["workspace"]["members"].as_array().unwrap() {
        let (member, mut sources) = (member.as_str().unwrap(), BTreeMap::new());
        read(&repository().join(member).join("src"), &Vec::new(), &mut sources);
        found.extend(cycles(&sources).iter().map(|line| format!("{member}: {line}")));
    }
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

#[test]
fn a_cycle_is_found_through_a_re_export_but_not_in_words() {
    let with = |last: &str| {
        let sources = [
            (&[][..], "mod a; mod b; pub use a::{A, B as C};"),
            (&["a"], "use super::b::{self, inner::Deep};"),
            (&["b"], "mod inner;"),
            (&["b", "inner"], last),
        ];
        let owned = |name: &[&str]| name.iter().map(ToString::to_string).collect();
        Vec::from_iter(cycles(&sources.map(|(name, text)| (owned(name), text.into())).into()))
    };
    assert_eq!(with("fn f(_: crate::A) {}"), ["a uses b::inner::Deep", "b::inner uses a::A"]);
    assert!(with("// crate::A\nconst T: (char, &str) = ('\"', \"\\\" crate::A\");").is_empty());
}
