//! Reaching the database as its own manual says: with its certificates, and through PgBouncer.

use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::copies::is_live;
use super::model::Model;
use super::outside::program;
use super::{cluster, fails, wait_until};
use crate::open_postgres;

/// The commands under "Creating Certificates" in PostgreSQL's manual, and some that go wrong.
const RECIPES: &str = "
    echo 'basicConstraints = critical, CA:true' > ca.cnf
    (cat ca.cnf; echo 'nameConstraints = permitted;DNS:example.com') > narrow.cnf
    request() { openssl req -new -nodes -text -out $1.csr -keyout $1.key -subj /CN=$2; }
    root() { request $1 root; openssl x509 -req -in $1.csr -text -days 3650 -extfile $2 -signkey $1.key -out $1.crt; }
    sign() { name=$1 by=$2; shift 2; openssl x509 -req -in $name.csr -text -CA $by.crt -CAkey $by.key -CAcreateserial -out $name.crt $@; }
    openssl req -new -x509 -days 365 -nodes -text -out own.crt -keyout own.key -subj /CN=localhost
    root root ca.cnf; root namesake ca.cnf; root narrow narrow.cnf
    request signed localhost; sign signed root -days 365
    request client tallylog; sign client root -days 365
    request middle middle; sign middle root -days 1825 -extfile ca.cnf
    request deep localhost; sign deep middle -days 365; cat middle.crt >> deep.crt
    request outside localhost; sign outside narrow -days 365
    request expired localhost; sign expired root -days 0; sleep 1";

#[test]
fn the_certificates_of_postgresqls_manual_connect_and_no_others() {
    let (Some(_), Some(cluster)) = (program("openssl"), cluster()) else { return };
    let dir = tempfile::tempdir().unwrap();
    let made = Command::new("sh").args(["-ec", RECIPES]).current_dir(&dir).output().unwrap();
    assert!(made.status.success(), "{made:?}");
    let read = |name: &str| std::fs::read_to_string(dir.path().join(name)).unwrap();
    cluster.write("data/root.crt", &read("root.crt"));
    cluster.write("data/pg_hba.conf", "hostssl all all 127.0.0.1/32 cert\n");
    cluster.configure("ssl = on\nssl_ca_file = 'root.crt'");
    let serve = |name: &str| {
        cluster.write("data/server.crt", &read(&format!("{name}.crt")));
        cluster.write("data/server.key", &read(&format!("{name}.key")));
        cluster.restart();
    };
    let open = |host: &str, mode: &str, root: &str| {
        let (port, dir) = (cluster.port, dir.path().display());
        let root = if root == "system" { root.into() } else { format!("{dir}/{root}.crt") };
        open_postgres(&format!(
            "postgres://tallylog@{host}:{port}/postgres?hostaddr=127.0.0.1&sslmode={mode}&\
             sslrootcert={root}&sslcert={dir}/client.crt&sslkey={dir}/client.key"
        ))
    };

    for (name, root) in [("own", "own"), ("signed", "root"), ("deep", "middle")] {
        serve(name);
        open("localhost", "verify-full", root).unwrap();
        open("127.0.0.1", "verify-ca", root).unwrap();
        fails(open("127.0.0.1", "verify-full", root), "NotValidForName");
        fails(open("localhost", "verify-ca", "namesake"), "invalid peer certificate");
        fails(open("localhost", "verify-ca", "system"), "invalid peer certificate");
    }
    serve("outside");
    fails(open("localhost", "verify-full", "narrow"), "invalid peer certificate");
    serve("expired");
    fails(open("localhost", "verify-ca", "root"), "Expired");
}

struct KillOnDrop(Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

#[test]
fn pgbouncer_works_in_session_mode_and_is_refused_in_any_other() {
    let debian = Some(Path::new("/usr/sbin/pgbouncer").to_owned()).filter(|path| path.exists());
    let Some(pgbouncer) = debian.or_else(|| program("pgbouncer")) else { return };
    let Some(cluster) = cluster() else { return };
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let databases = ["session", "transaction", "statement"].map(|mode| {
        format!("{mode} = host=127.0.0.1 port={} dbname=postgres pool_mode={mode}\n", cluster.port)
    });
    let users = cluster.write("users", "\"tallylog\" \"\"\n");
    let settings = format!(
        "[databases]\n{}[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
         unix_socket_dir =\nauth_type = trust\nauth_file = {}\n",
        databases.concat(),
        users.display()
    );
    let mut command = Command::new(pgbouncer);
    // It refuses to run as root.
    if tempfile::tempfile().unwrap().metadata().unwrap().uid() == 0 {
        command.args(["-u", "nobody"]);
    }
    command.arg(cluster.write("pgbouncer.ini", &settings)).stderr(Stdio::null());
    let _running = KillOnDrop(command.spawn().unwrap());
    wait_until(|| TcpStream::connect(("127.0.0.1", port)).is_ok());

    let open = |mode| open_postgres(&format!("postgres://tallylog@127.0.0.1:{port}/{mode}"));
    for mode in ["transaction", "statement"] {
        fails(open(mode), "pool_mode = session");
    }
    is_live(&*open("session").unwrap(), &mut Model::default());
}
