//! Keeps the fuzz targets working between runs of the fuzzer.

#[path = "../../../fuzz/src/mod.rs"]
mod targets;

use crate::support::{repository, skip};

#[test]
fn each_target_passes_on_its_seeds_and_on_a_changed_bit() {
    let manifest = std::fs::read_to_string(repository().join("fuzz/.crate/Cargo.toml")).unwrap();
    for targets::Target { name, check, seeds } in targets::TARGETS {
        assert!(manifest.contains(&format!("name = \"{name}\"")), "{name} has no binary");
        let (seeds, mut good) = (seeds(), 0);
        if *name == "rows" && seeds.is_empty() {
            skip::<()>("PostgreSQL");
            continue;
        }
        for (number, mut seed) in seeds.into_iter().enumerate() {
            println!("{name}, seed {number}");
            good += usize::from(check(&seed));
            let middle = seed.len() / 2;
            seed.iter_mut().skip(middle).take(1).for_each(|byte| *byte ^= 1);
            check(&seed);
        }
        assert!(good >= 2, "only {good} seeds of {name} get past its parsers");
        assert!(!check(b"\xff\x02\x00\x00\x00"), "{name} takes anything for good");
    }
}
