//! A pack that was unzipped, and perhaps zipped again.

use std::fs;
use std::io::{Cursor, Write};

use zip::write::SimpleFileOptions;

use super::files::Pack;
use super::forged::{Forged, START};

fn packed() -> (Forged, Pack) {
    let log = Forged::new();
    log.commit(START, log.pair("a", START));
    log.cli("pack --out pack.zip").ok();
    let pack = Pack::open(log.read("pack.zip"));
    (log, pack)
}

#[test]
fn an_unzipped_pack_verifies_if_its_folder_holds_nothing_else() {
    let (log, pack) = packed();
    let outer = tempfile::tempdir().unwrap();
    let folder = outer.path().join("pack");
    fs::create_dir_all(outer.path().join("__MACOSX/pack")).unwrap();
    fs::create_dir(&folder).unwrap();
    let verify = |flags: &str| log.cli(format!("verify {} {flags}", folder.display()).trim());
    verify("").exits(2).says("not an unzipped pack");
    pack.0.iter().for_each(|(name, bytes)| fs::write(folder.join(name), bytes).unwrap());
    fs::write(folder.join(".DS_Store"), "x").unwrap();
    assert_eq!(verify("--json").ok().json(), log.cli("verify pack.zip --json").json());
    log.cli(&format!("verify {}", outer.path().display())).ok();
    verify("--kind record").exits(1);
    verify("--content pack.zip").exits(2).says("does not apply");

    fs::write(folder.join("approved.txt"), "x").unwrap();
    verify("").exits(2).says("approved.txt").says("move it out");
    fs::remove_file(folder.join("approved.txt")).unwrap();
    for name in ["events.csv", "README.txt", "statements.cbor"] {
        let mut bytes = fs::read(folder.join(name)).unwrap();
        let whole = bytes.clone();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(folder.join(name), bytes).unwrap();
        verify("").exits(1).says(name);
        fs::remove_file(folder.join(name)).unwrap();
        verify("").exits(1).says("is missing");
        fs::write(folder.join(name), whole).unwrap();
    }
    #[cfg(unix)]
    {
        fs::remove_file(folder.join("head.cose")).unwrap();
        std::os::unix::fs::symlink("heads.cbor", folder.join("head.cose")).unwrap();
        verify("").exits(2).says("head.cose");
    }
}

#[test]
fn a_folder_that_was_zipped_again_verifies_and_hides_nothing() {
    let (log, pack) = packed();
    let verify = |top: &str, more: &[&str]| {
        let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
        zip.add_directory(top, SimpleFileOptions::default()).unwrap();
        let files = pack.0.iter().map(|(name, bytes)| (format!("{top}/{name}"), &bytes[..]));
        for (name, bytes) in files.chain(more.iter().map(|name| (name.to_string(), &b"x"[..]))) {
            zip.start_file(name, SimpleFileOptions::default()).unwrap();
            zip.write_all(bytes).unwrap();
        }
        log.write("again.zip", zip.finish().unwrap().into_inner());
        log.cli("verify again.zip")
    };
    verify("März", &["März/.DS_Store", "__MACOSX/März/._head.cose", "__MACOSX/._März"]).ok();
    verify("a", &["result.json"]).exits(1).says("outside the archive's top folder");
    verify("a", &["__MACOSX/a/result.json"]).exits(1).says("outside the archive's top folder");
    verify("a", &["a/b/result.json"]).exits(1).says("no file of a pack");
    verify("..", &[]).exits(1).says("not allowed");
}
