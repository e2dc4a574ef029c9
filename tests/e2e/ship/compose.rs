//! `docker-compose.yml`, validated by Compose, with each service run as a local process.

use std::collections::BTreeMap;
use std::fs;
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::store::cluster::Cluster;
use crate::support::{
    Mock, Process, Reply, Run, http, program, python, repository, skip, tallylog, wait_for,
};

/// What `config` prints differs between versions of Compose, so the file itself is read, with each
/// variable at its default.
const TO_JSON: &str = r"
import json, re, sys, yaml
text = re.sub(r'\$\{\w+:-([^}]+)\}', r'\1', open(sys.argv[1]).read())
print(json.dumps(yaml.safe_load(text)))";

/// The services of some profiles. Only their paths, host names and ports differ from the file's.
struct Stack {
    services: BTreeMap<String, Value>,
    /// The one port on which a service listens, and the local port that stands for it.
    ports: BTreeMap<String, (String, u16)>,
    running: BTreeMap<String, Process>,
    volumes: TempDir,
}

#[test]
fn the_peers_cosign_for_the_log_with_no_manual_step_and_after_a_restart() {
    let Some(mut stack) = Stack::read(&[None]) else { return };
    for round in ["1", "2"] {
        stack.up();
        stack.register("log", round);
        let mut audit = stack.client("log", "audit");
        audit.arg("--trust").arg(stack.volume("log-key").join("trust.json"));
        for peer in ["witness-a", "witness-b"] {
            audit.arg("--witness").arg(stack.volume(&format!("{peer}-key")).join("witness.vkey"));
            let size = || {
                Reply::to(http().get(stack.url(peer) + "/status")).json()["logs"][0]["size"].take()
            };
            wait_for("a peer to follow", || (size() == stack.size("log")).then_some(()));
        }
        let report = wait_for("cosignatures", || {
            let report = audit.run().json();
            (report["counts"]["DENY"] == round.parse::<u64>().unwrap()).then_some(report)
        });
        assert_eq!(report["verdict"], "complete");
        assert_eq!(report["witnesses"].as_array().unwrap().len(), 2);
        stack.down();
    }

    // A volume that two services mount has one writer, and holds public keys only.
    let mut mounted = BTreeMap::<_, Vec<_>>::new();
    for [volume, _, mode] in stack.services.values().flat_map(mounts) {
        mounted.entry(volume).or_default().push(mode);
    }
    for (volume, modes) in mounted.iter().filter(|(_, modes)| modes.len() > 1) {
        assert_eq!(modes.iter().filter(|mode| **mode == "rw").count(), 1, "{volume}");
        for file in fs::read_dir(stack.volume(volume)).unwrap() {
            let name = file.unwrap().file_name();
            assert!(name == "trust.json" || name == "witness.vkey", "{name:?} in {volume}");
        }
    }
}

#[test]
fn the_postgres_profile_runs_one_log_on_two_servers() {
    let Some(mut stack) = Stack::read(&[Some("postgres")]) else { return };
    let Some(cluster) = Cluster::start().or_else(|| skip("PostgreSQL")) else { return };
    // What the database's image does with its variables.
    let [user, password, name] = ["USER", "PASSWORD", "DB"]
        .map(|name| text(&stack.services["db"]["environment"][format!("POSTGRES_{name}")]));
    cluster.sql("postgres", &format!("ALTER ROLE {user} PASSWORD '{password}'"));
    cluster.database(name);
    let rules = "host postgres all 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n";
    cluster.write("data/pg_hba.conf", rules);
    cluster.restart();
    stack.ports.insert("db".into(), ("5432".into(), cluster.port));

    stack.up();
    let servers = ["postgres-log-1", "postgres-log-2"];
    servers.iter().for_each(|server| stack.register(server, server));
    for server in servers {
        assert_eq!(stack.client(server, "audit").run().ok().json()["counts"]["DENY"], 2);
        let figures = stack.url(server) + "/dashboard/figures";
        let counted = || Reply::to(http().get(&figures)).is(200).json()["counted"].take();
        wait_for("the dashboard", || (counted() == stack.size(server)).then_some(()));
    }
    stack.down();
}

#[test]
fn the_gateway_profile_records_with_a_key_of_its_own() {
    let Some(mut stack) = Stack::read(&[None, Some("gateway")]) else { return };
    let refuses = async || r#"{"choices": [{"finish_reason": "content_filter"}]}"#;
    let model = Mock::serve(axum::Router::new().fallback(refuses));
    let mut gateway = stack.services.remove("gateway").unwrap();
    gateway["environment"]["TALLYLOG_UPSTREAM"] = model.url.clone().into();
    let issuer = text(&gateway["environment"]["TALLYLOG_ISSUER"]).to_owned();
    stack.up();

    // The manual's pipe: the gateway's container makes the key, and the log's lists its public half.
    stack.services.insert("gateway".into(), gateway);
    fs::create_dir(stack.volume("gateway-data")).unwrap();
    let made = tallylog(["key", "new", &stack.local("gateway", "/data/issuer.pem")]).run().ok();
    assert!(!made.stdout.contains("PRIVATE"));
    fs::write(stack.volume("piped"), made.stdout).unwrap();
    let mut listing =
        tallylog(["issuer", "add", &issuer, "--key", "-", "--url", &stack.url("log")]);
    listing.env("TALLYLOG_DATA", stack.local("log", "/data"));
    listing.stdin(fs::File::open(stack.volume("piped")).unwrap()).run().ok();

    stack.up();
    Reply::to(http().post(stack.url("gateway") + "/v1/chat/completions").body("{}")).is(200);
    stack.running.remove("gateway").unwrap().stop().ok();
    let report = stack.client("log", "audit").args(["--issuer", &issuer]).run().ok().json();
    assert_eq!(report["counts"]["DENY"], 1);
    stack.down();
}

impl Stack {
    fn read(profiles: &[Option<&str>]) -> Option<Self> {
        let (compose, python, _) = (program("docker-compose")?, python()?, program("curl")?);
        let volumes = TempDir::new().unwrap();
        let path = repository().join("docker-compose.yml");
        let validate = ["--profile", "postgres", "--profile", "gateway", "config", "--quiet"];
        Command::new(compose).arg("--file").arg(&path).args(validate).run().ok();
        let file = Command::new(python).args(["-c", TO_JSON]).arg(path).run().ok().json();

        let mut services: BTreeMap<String, Value> =
            serde_json::from_value(file["services"].clone()).unwrap();
        services.retain(|_, service| profiles.contains(&service["profiles"][0].as_str()));
        let published = services.iter().filter_map(|(name, service)| {
            let port = service["ports"][0].as_str()?;
            assert!(port.starts_with("127.0.0.1:") && service["ports"][1].is_null(), "{name}");
            let inner = port.rsplit(':').next()?.to_owned();
            Some((name.clone(), inner, TcpListener::bind("127.0.0.1:0").unwrap()))
        });
        // All the sockets are open at once, so that no two get one port.
        let ports = Vec::from_iter(published).into_iter();
        let ports =
            ports.map(|(name, inner, free)| (name, (inner, free.local_addr().unwrap().port())));
        Some(Self { ports: ports.collect(), services, running: BTreeMap::new(), volumes })
    }

    /// Starts each service once those that it depends on are as it asks, until all are healthy.
    fn up(&mut self) {
        let mut ready = BTreeMap::new();
        wait_for("the services", || {
            for (name, service) in self.services.clone() {
                let mut needs = service["depends_on"].as_object().into_iter().flatten();
                let may_start =
                    needs.all(|(other, how)| ready.get(other) == Some(&text(&how["condition"])));
                if may_start && !ready.contains_key(&name) {
                    ready.extend(self.advance(&name).map(|condition| (name, condition)));
                }
            }
            (ready.len() == self.services.len()).then_some(())
        });
    }

    fn advance(&mut self, name: &str) -> Option<&'static str> {
        let service = &self.services[name];
        if service["restart"] == "no" {
            self.command(name).run().ok();
            return Some("service_completed_successfully");
        }
        if service["build"] == "." {
            if !self.running.contains_key(name) {
                self.running.insert(name.to_owned(), self.command(name).start());
            }
            assert!(self.running.get_mut(name)?.is_running(), "{name} has ended");
        }
        let test = self.words(name, &service["healthcheck"]["test"]);
        assert_eq!(test[0], "CMD");
        (Command::new(&test[1]).args(&test[2..]).run().code == 0).then_some("service_healthy")
    }

    fn down(&mut self) {
        while let Some((_, mut process)) = self.running.pop_first() {
            process.stop().ok();
        }
    }

    /// The service's command, in the surroundings that the Dockerfile gives it.
    fn command(&self, name: &str) -> Command {
        let image = fs::read_to_string(repository().join("Dockerfile")).unwrap();
        let said =
            |word: &str| image.lines().rev().find_map(|line| line.strip_prefix(word)).unwrap();
        assert_eq!((said("ENTRYPOINT "), said("USER ")), (r#"["tallylog"]"#, "10001:10001"));
        let (service, owned) = (&self.services[name], said("    && install -d -o tallylog "));
        for [volume, folder, _] in mounts(service) {
            assert!(owned.split(' ').any(|own| own == folder), "root would own {folder}");
            fs::create_dir_all(self.volume(volume)).unwrap();
        }
        let own = service["environment"].as_object().into_iter().flatten();
        let variables = said("ENV ").split_once('=').into_iter();
        let variables = variables.chain(own.map(|(key, value)| (key.as_str(), text(value))));
        let mut command = tallylog(self.words(name, &service["command"]));
        command.envs(variables.map(|(key, value)| (key, self.local(name, value))));
        command.current_dir(&self.volumes);
        command
    }

    fn words(&self, name: &str, list: &Value) -> Vec<String> {
        list.as_array().unwrap().iter().map(|word| self.local(name, text(word))).collect()
    }

    /// An argument of service `name`, for this machine. It may name only what that service has.
    fn local(&self, name: &str, word: &str) -> String {
        let mut word = word.to_owned();
        for (host, (inner, port)) in &self.ports {
            let own = if host == name { &["0.0.0.0", "127.0.0.1"][..] } else { &[] };
            for known in own.iter().chain([&host.as_str()]) {
                word = word.replace(&format!("{known}:{inner}"), &format!("127.0.0.1:{port}"));
            }
            if host == name && word == format!("--port={inner}") {
                word = format!("--port={port}");
            }
        }
        let mut hosts = word.split("://").skip(1).map(|rest| rest.rsplit('@').next().unwrap());
        assert!(hosts.all(|host| host.starts_with("127.0.0.1:")), "{name} has no host for {word}");
        assert!(!word.contains("0.0.0.0"), "{name} does not publish {word}");

        let part = |part: &str| {
            let is_under = |[_, folder, _]: &[&str; 3]| part.starts_with(folder);
            match mounts(&self.services[name]).find(is_under) {
                Some([volume, folder, _]) => {
                    part.replacen(folder, self.volume(volume).to_str().unwrap(), 1)
                }
                // The container's own folder, which is empty.
                None if part == "/data" => self.volume(name).display().to_string(),
                None if part.starts_with('/') => panic!("{name} has no volume for {part}"),
                None => part.to_owned(),
            }
        };
        Vec::from_iter(word.split('=').map(part)).join("=")
    }

    fn volume(&self, name: &str) -> PathBuf {
        self.volumes.path().join(name)
    }

    fn url(&self, name: &str) -> String {
        format!("http://127.0.0.1:{}", self.ports[name].1)
    }

    fn size(&self, name: &str) -> Value {
        Reply::to(http().get(self.url(name) + "/healthz")).is(200).json()["size"].take()
    }

    /// As `docker compose exec NAME tallylog VERB --json`.
    fn client(&self, name: &str, verb: &str) -> Command {
        let mut command = tallylog([verb, "--json", "--url", &self.url(name)]);
        command.env("TALLYLOG_DATA", self.local(name, "/data"));
        command
    }

    fn register(&self, name: &str, file: &str) {
        let attempt = crate::support::attempt(crate::support::TRIAL);
        let lines =
            format!("{}\n{}\n", attempt.to_json(), attempt.deny().build().unwrap().to_json());
        let file = self.volume(&format!("{file}.jsonl"));
        fs::write(&file, lines).unwrap();
        self.client(name, "register").arg(file).current_dir(&self.volumes).run().ok();
    }
}

/// Each mount's volume, folder and mode.
fn mounts(service: &Value) -> impl Iterator<Item = [&str; 3]> {
    let listed = service["volumes"].as_array().into_iter().flatten();
    listed.map(|mount| {
        let mut parts = text(mount).split(':');
        [(); 3].map(|()| parts.next().unwrap_or("rw"))
    })
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}
