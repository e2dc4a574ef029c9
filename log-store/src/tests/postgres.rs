//! What only a database can do wrong. The cases share clusters, which are slow to make.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tallylog_merkle::{Frontier, leaf_hash};

use super::cluster::Cluster;
use super::copies::{fill, is_held, is_live};
use super::model::{Model, entry, subject};
use super::{checked, cluster, fails, wait_until};
use crate::Location::{Local, Postgres};
use crate::{Error, Head, IndexState, Store, backup, migrate, open_local, open_postgres};

#[test]
fn faults_in_one_database() {
    let Some(cluster) = cluster() else { return };
    a_commit_without_an_answer_is_looked_up(&cluster);
    a_database_that_went_back_stops_every_server(&cluster);
    changed_rows_are_errors_and_check_names_them(&cluster);
    a_later_format_is_refused_untouched(&cluster);
    a_busy_server_lets_slower_ones_write(&cluster);
    a_log_moves_to_the_database_and_back(&cluster);
    forgotten_rows_raise_the_format_and_move_with_the_log(&cluster);
}

#[test]
fn faults_in_the_whole_cluster() {
    let Some(cluster) = cluster() else { return };
    the_store_comes_back_after_an_outage(&cluster);
    a_commit_that_no_standby_has_is_not_released(&cluster);
    settings_that_lose_commits_are_refused(&cluster);
    tls_verifies_the_server(&cluster);
}

#[test]
fn a_bad_url_is_explained_without_its_password() {
    for (url, text) in [
        ("mysql://u:secret@127.0.0.1/db", "must have the form"),
        ("postgres://u:secret@127.0.0.1:port/db", "port"),
        ("postgres://u:secret@127.0.0.1/db?colour=red", "colour"),
        ("postgres://u:secret@127.0.0.1/db?sslmode=allow", "sslmode"),
        ("postgres://u:secret@127.0.0.1/db?trust_storage=1", "true or false"),
        ("postgres://u:secret@127.0.0.1/db?sslrootcert=/absent.pem", "/absent.pem"),
        ("postgres://u:secret@127.0.0.1/db?sslrootcert=Cargo.toml", "no PEM certificate"),
        ("postgres://u:secret@127.0.0.1/db?sslkey=key.pem", "go together"),
    ] {
        assert!(!fails(open_postgres(url), text).to_string().contains("secret"));
    }
}

/// A database of this name with some entries.
fn filled(cluster: &Cluster, name: &str) -> (Arc<dyn Store>, Model) {
    let (store, mut model) = (open_postgres(&cluster.database(name)).unwrap(), Model::default());
    fill(&*store, &mut model);
    (store, model)
}

const PASS: u8 = 0;
const DROP_REQUEST: u8 = 1;
const DROP_ANSWER: u8 = 2;

/// Relays to `port`, and cuts one connection as `order` says at the next statement that it sees.
fn relay(port: u16, order: Arc<AtomicU8>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let own_port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut server = TcpStream::connect(("127.0.0.1", port)).unwrap();
            let (mut from, mut to) = (server.try_clone().unwrap(), client.try_clone().unwrap());
            let (order, fate) = (order.clone(), Arc::new(AtomicU8::new(PASS)));
            let answer_fate = fate.clone();
            std::thread::spawn(move || {
                let mut bytes = [0; 65536];
                while let Ok(count @ 1..) = from.read(&mut bytes) {
                    if answer_fate.load(SeqCst) != PASS || to.write_all(&bytes[..count]).is_err() {
                        break;
                    }
                }
                to.shutdown(Shutdown::Both).ok();
            });
            std::thread::spawn(move || {
                let mut bytes = [0; 65536];
                while let Ok(count @ 1..) = client.read(&mut bytes) {
                    if bytes[..count].windows(8).any(|text| text == b"head of ") {
                        fate.store(order.swap(PASS, SeqCst), SeqCst);
                    }
                    if fate.load(SeqCst) == DROP_REQUEST
                        || server.write_all(&bytes[..count]).is_err()
                    {
                        break;
                    }
                }
                server.shutdown(Shutdown::Both).ok();
            });
        }
    });
    own_port
}

fn a_commit_without_an_answer_is_looked_up(cluster: &Cluster) {
    let (direct, mut model) = filled(cluster, "unknown");
    let order = Arc::new(AtomicU8::new(PASS));
    let port = relay(cluster.port, order.clone());
    let store = open_postgres(&format!("postgres://tallylog@127.0.0.1:{port}/unknown")).unwrap();

    order.store(DROP_REQUEST, SeqCst);
    assert!(matches!(model.clone().append(&*store, 3), Err(Error::Unavailable(_))));
    model.compare(&*direct).unwrap();

    order.store(DROP_ANSWER, SeqCst);
    model.append(&*store, 3).unwrap();
    assert_eq!(order.load(SeqCst), PASS);
    is_live(&*store, &mut model);
}

fn a_database_that_went_back_stops_every_server(cluster: &Cluster) {
    for (name, overtaken) in [("behind", false), ("forked", true)] {
        let (store, stale) = filled(cluster, name);
        cluster.sql(name, "CREATE TABLE saved AS TABLE tallylog_log");
        let mut model = stale.clone();
        model.append(&*store, 2).unwrap();
        cluster.sql(
            name,
            "DELETE FROM tallylog_entries WHERE index >= 24; DELETE FROM tallylog_heads WHERE size > 24;
             DELETE FROM tallylog_log; INSERT INTO tallylog_log TABLE saved",
        );
        let (unaware, mut fork) = (open_postgres(&cluster.url(name)).unwrap(), stale);
        if overtaken {
            fork.append(&*unaware, 5).unwrap();
        }
        assert!(matches!(model.append(&*store, 1), Err(Error::Behind(_))));
        assert!(matches!(store.tip(), Err(Error::Behind(_))));
        is_held(&*unaware, &fork, "lost a head");
    }
}

fn changed_rows_are_errors_and_check_names_them(cluster: &Cluster) {
    let (store, model) = filled(cluster, "rows");
    let url = cluster.url("rows");
    let sound = checked(Postgres(&url));
    assert_eq!((sound.head.as_ref(), sound.flaw), (model.heads.last(), None));
    assert_eq!(sound.index, IndexState::Matches(24));
    let flipped =
        |column: &str| format!("SET {column} = set_bit({column}, 9, 1 - get_bit({column}, 9))");
    for (table, change, entry) in [
        ("entries", flipped("statement") + " WHERE index IN (7, 22)", Some(7)),
        ("entries", flipped("digest") + " WHERE index = 8", Some(8)),
        ("entries", flipped("subject") + " WHERE index = 23", Some(23)),
        ("entries", "SET annex = 'x' WHERE index = 0".into(), Some(0)),
        ("entries", "SET index = 99 WHERE index = 12".into(), Some(12)),
        ("heads", flipped("signed") + " WHERE size = 21", Some(1)),
        ("heads", "SET time = time + 1 WHERE size = 1".into(), Some(0)),
        ("heads", flipped("root") + " WHERE size = 24", Some(21)),
        ("notes", flipped("value"), None),
        ("log", flipped("frontier"), None),
        ("nodes", flipped("hash"), None),
    ] {
        let table = format!("tallylog_{table}");
        cluster
            .sql("rows", &format!("CREATE TABLE saved AS TABLE {table}; UPDATE {table} {change}"));
        assert!(matches!(model.compare(&*store), Err(Error::Damaged(_))), "{table} {change}");
        let report = checked(Postgres(&url));
        match report.flaw {
            Some(flaw) => assert_eq!(flaw.entry, entry, "{table} {change}"),
            None => {
                assert!(table == "tallylog_nodes" && matches!(report.index, IndexState::Damaged(_)))
            }
        }
        let undo =
            format!("DELETE FROM {table}; INSERT INTO {table} TABLE saved; DROP TABLE saved");
        cluster.sql("rows", &undo);
    }
    model.compare(&*store).unwrap();
}

fn a_later_format_is_refused_untouched(cluster: &Cluster) {
    let url = cluster.database("later");
    fails(crate::check(Postgres(&url), &mut |_, _| Ok(())), "holds no log");
    let tables = "SELECT count(*) FROM pg_tables WHERE tablename LIKE 'tallylog%'";
    assert_eq!(cluster.sql("later", tables), "0");
    cluster.sql("later", "CREATE TABLE tallylog_migrations AS SELECT 3 AS version");
    fails(open_postgres(&url), "format version 3");
    assert_eq!(cluster.sql("later", tables), "1");

    cluster.sql("later", "DROP TABLE tallylog_migrations");
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| open_postgres(&url).unwrap());
        }
    });
    assert_eq!(cluster.sql("later", "TABLE tallylog_migrations"), "1");
}

fn a_busy_server_lets_slower_ones_write(cluster: &Cluster) {
    let url = cluster.database("turns");
    let wins = [0, 1, 2].map(|_| AtomicU8::new(0));
    let is_done = || wins.iter().all(|wins| wins.load(SeqCst) >= 5);
    let write = |writer: usize| {
        let (store, mut tree) = (open_postgres(&url).unwrap(), Frontier::default());
        for attempt in (0..3000).take_while(|_| !is_done()) {
            let new = entry(format!("{writer} {attempt}").into(), subject(0));
            tree.push(leaf_hash(&new.digest));
            // The time that a slower server needs between reading the head and sending its batch.
            std::thread::sleep(Duration::from_millis(20 * writer as u64));
            let head = Head { size: tree.size(), time: 1, root: tree.root(), signed: "".into() };
            match store.append(&[new], &head) {
                Ok(()) => wins[writer].store(wins[writer].load(SeqCst).saturating_add(1), SeqCst),
                lost => {
                    fails(lost, "moved on");
                    let size = store.tip().unwrap().unwrap().head.size;
                    tree =
                        Frontier::new(size, store.nodes(&Frontier::nodes(size)).unwrap()).unwrap();
                }
            }
        }
        is_done()
    };
    std::thread::scope(|scope| {
        scope.spawn(|| write(1));
        scope.spawn(|| write(2));
        assert!(write(0), "{wins:?}");
    });
}

fn a_log_moves_to_the_database_and_back(cluster: &Cluster) {
    let (folder, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (dir, url, mut model) = (folder.path(), cluster.database("moved"), Model::default());
    fill(&*open_local(dir).unwrap(), &mut model);
    model.append(&*open_local(dir).unwrap(), 4200).unwrap();

    migrate(Local(dir), Postgres(&url)).unwrap();
    is_held(&*open_local(dir).unwrap(), &model, "has moved");
    let store = open_postgres(&url).unwrap();
    fill(&*store, &mut model);
    assert_eq!(checked(Postgres(&url)).index, IndexState::Matches(model.size()));
    assert_eq!(Some(backup(Postgres(&url), copy.path()).unwrap()), model.tip());

    // The database's server goes on writing until the move stops it.
    std::thread::scope(|scope| {
        let moving = scope.spawn(|| migrate(Postgres(&url), Local(dir)).unwrap());
        while !moving.is_finished() {
            let mut next = model.clone();
            match next.append(&*store, 1) {
                Ok(()) => model = next,
                refused => {
                    fails(refused, "has moved");
                    break;
                }
            }
        }
    });
    is_held(&*store, &model, "has moved");
    is_live(&*open_local(dir).unwrap(), &mut model);
}

fn forgotten_rows_raise_the_format_and_move_with_the_log(cluster: &Cluster) {
    let (folder, mut model) = (tempfile::tempdir().unwrap(), Model::default());
    let [first, second] = ["forgets", "arrives"].map(|name| cluster.database(name));
    let version = |name: &str| cluster.sql(name, "SELECT max(version) FROM tallylog_migrations");
    let store = open_postgres(&first).unwrap();
    fill(&*store, &mut model);
    assert_eq!(version("forgets"), "1");
    model.forget(&*store, 1..4).unwrap();
    assert_eq!(version("forgets"), "2");
    let left =
        "SELECT statement || subject || annex = 'stub 2' FROM tallylog_entries WHERE index = 2";
    assert_eq!(cluster.sql("forgets", left), "t");

    migrate(Postgres(&first), Local(folder.path())).unwrap();
    migrate(Local(folder.path()), Postgres(&second)).unwrap();
    assert_eq!(version("arrives"), "2");
    model.compare(&*open_postgres(&second).unwrap()).unwrap();
    assert_eq!(checked(Postgres(&second)).index, IndexState::Matches(model.size()));

    // A row that was only emptied is damage.
    cluster
        .sql("arrives", "UPDATE tallylog_entries SET statement = '', subject = '' WHERE index = 7");
    assert_eq!(checked(Postgres(&second)).flaw.unwrap().entry, Some(7));
}

fn the_store_comes_back_after_an_outage(cluster: &Cluster) {
    // A commit would be lost in the crash if the store did not override this.
    cluster.sql("postgres", "ALTER ROLE tallylog SET synchronous_commit = off");
    cluster.configure("wal_writer_delay = 10s");
    cluster.restart();
    let (store, mut model) = filled(cluster, "outage");
    cluster.crash();
    assert!(matches!(store.tip(), Err(Error::Unavailable(_))));
    assert!(matches!(model.clone().append(&*store, 1), Err(Error::Unavailable(_))));
    fails(open_postgres(&cluster.url("outage")), "Check that it runs");
    cluster.resume();
    is_live(&*store, &mut model);
}

fn a_commit_that_no_standby_has_is_not_released(cluster: &Cluster) {
    // This would hide the warning by which alone PostgreSQL tells of it.
    cluster.sql("postgres", "ALTER ROLE tallylog SET client_min_messages = error");
    let (store, mut model) = filled(cluster, "standby");
    let reader = open_postgres(&cluster.url("standby")).unwrap();
    cluster.configure("synchronous_standby_names = 'absent'");
    cluster.restart();
    let cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    std::thread::scope(|scope| {
        let asking = scope.spawn(|| {
            fails(model.append(&*store, 1), "did not confirm");
            assert_eq!(cluster.sql("standby", "SELECT size FROM tallylog_log"), "25");
            fails(reader.tip(), "did not confirm");
            fails(reader.head_covering(25), "did not confirm");
        });
        wait_until(|| {
            cluster.sql("postgres", cancel);
            asking.is_finished()
        });
    });
    cluster.configure("synchronous_standby_names = ''");
    cluster.restart();
    is_live(&*store, &mut model);
}

fn settings_that_lose_commits_are_refused(cluster: &Cluster) {
    let (store, model) = filled(cluster, "settings");
    let url = cluster.url("settings");
    cluster.sql("settings", "ALTER TABLE tallylog_heads SET UNLOGGED");
    fails(open_postgres(&url), "unlogged");
    cluster.configure("fsync = off");
    cluster.sql("settings", "ALTER TABLE tallylog_heads SET LOGGED");
    cluster.restart();
    fails(open_postgres(&url), "fsync = off");
    assert!(!fails(model.clone().append(&*store, 1), "fsync = off").is_transient());
    fails(model.clone().tick(&*store), "fsync = off");
    model.compare(&*store).unwrap();
    is_live(&*open_postgres(&format!("{url}?trust_storage=true")).unwrap(), &mut model.clone());
    cluster.configure("fsync = on");
}

fn tls_verifies_the_server(cluster: &Cluster) {
    let url = cluster.url("postgres");
    fails(open_postgres(&format!("{url}?sslmode=require")), "does not support TLS");

    let [authority, stranger] = ["authority", "stranger"].map(|name| {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
    });
    let issue = |file: &str, name: &str| {
        let (key, mut params) =
            (KeyPair::generate().unwrap(), CertificateParams::new([name.into()]).unwrap());
        params.distinguished_name.push(DnType::CommonName, name);
        let certificate = params.signed_by(&key, &authority).unwrap().pem();
        [("crt", certificate), ("key", key.serialize_pem())]
            .map(|(end, pem)| cluster.write(&format!("{file}.{end}"), &pem).display().to_string())
    };
    issue("data/server", "127.0.0.1");
    let [chain, key] = issue("client", "tallylog");
    let root =
        cluster.write("root.pem", &format!("\u{feff}{}", authority.pem().replace('\n', "\r\n")));
    let other_root = cluster.write("other.pem", &stranger.pem());
    cluster.write("data/root.crt", &authority.pem());
    cluster.write("data/pg_hba.conf", "hostssl all all 127.0.0.1/32 cert\n");
    cluster.configure("ssl = on\nssl_ca_file = 'root.crt'");
    cluster.restart();

    let with = |url: &str, root: &std::path::Path| {
        open_postgres(&format!("{url}?sslrootcert={}&sslcert={chain}&sslkey={key}", root.display()))
    };
    is_live(&*with(&url, &root).unwrap(), &mut Model::default());
    fails(with(&url, &other_root), "UnknownIssuer");
    fails(with(&url.replace("127.0.0.1", "localhost"), &root), "not valid for name");
    fails(open_postgres(&url), "no encryption");
}
