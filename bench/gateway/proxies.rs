//! The three proxies: ours, nginx, and LiteLLM's with our callback.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::Command;

use serde_json::json;

use super::upstream::API_KEY;
use crate::support::{
    Log, Process, Reply, Run, TRIAL, block_on, http, program, repository, wait_for,
};
use crate::system;

pub struct Proxy {
    pub url: String,
    pub processes: Vec<Process>,
}

impl Proxy {
    /// With its default settings.
    pub fn gateway(log: &Log, upstream: &str) -> Self {
        let mut process =
            log.command(["gateway", "--listen=127.0.0.1:0", "--upstream", upstream]).start();
        Self { url: process.listening().unwrap(), processes: vec![process] }
    }

    /// With a worker for each core, pooled connections, no buffering and no access log.
    pub fn nginx(folder: &Path, upstream: &str) -> Option<Self> {
        let debians =
            Some("/usr/sbin/nginx".into()).filter(|path: &std::path::PathBuf| path.exists());
        let nginx = debians.or_else(|| program("nginx"))?;
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path temp;"));
        let settings = format!(
            "daemon off; pid nginx.pid; error_log stderr; worker_processes {};
             events {{ worker_connections 4096; }}
             http {{
               access_log off; keepalive_requests 100000000; {}
               upstream model {{ server {}; keepalive 512; keepalive_requests 100000000; }}
               server {{
                 listen {address} reuseport backlog=4096;
                 location / {{
                   proxy_pass http://model; proxy_http_version 1.1;
                   proxy_set_header Connection ''; proxy_buffering off;
                 }}
               }}
             }}",
            system::cores(),
            folders.concat(),
            upstream.trim_start_matches("http://")
        );
        fs::write(folder.join("nginx.conf"), settings).unwrap();
        let process = Command::new(nginx)
            .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
            .arg(folder)
            .start();
        wait_for("nginx", || TcpStream::connect(address).ok());
        Some(Self { url: format!("http://{address}"), processes: vec![process] })
    }

    /// With a process for each core, started as the Python tests start it: held to loopback.
    pub fn litellm(python: &Path, log: &Log, upstream: &str) -> Self {
        let callback = format!(
            "import os, tallylog\nfrom tallylog.adapters.litellm import TallylogCallback\n\
             callback = TallylogCallback(tallylog.Recorder({:?}, issuer={TRIAL:?}, key={:?}, trust={:?}, \
             outbox=f'litellm-outbox-{{os.getpid()}}'))\n",
            log.url,
            log.data().trial_key(),
            log.data().trust_file()
        );
        log.write("audit_log.py", callback);
        let model =
            json!({"model": "openai/m", "api_base": format!("{upstream}/v1"), "api_key": "none"});
        let settings = json!({
            "model_list": [{"model_name": "m", "litellm_params": model}],
            "general_settings": {"master_key": API_KEY},
            "litellm_settings": {"callbacks": "audit_log.callback"},
        });
        let settings = log.write("litellm.yaml", settings.to_string());

        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        // uvicorn does not set this on a socket that it is handed.
        socket.set_nodelay(true).unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let listener = block_on(async { socket.listen(4096)?.into_std() }).unwrap();
        let start = |_| {
            let mut command = Command::new(python);
            command.arg(repository().join("python/tests/proxy.py")).arg(&settings).arg("0");
            command.env_clear().env("HOME", log.dir.path()).current_dir(&log.dir);
            command.stdin(OwnedFd::from(listener.try_clone().unwrap())).start()
        };
        let mut processes = Vec::from_iter((0..system::cores()).map(start));
        for process in &mut processes {
            wait_for("LiteLLM", || {
                assert!(process.is_running());
                process.stderr().contains("startup complete").then_some(())
            });
        }
        Self { url: format!("http://{}", listener.local_addr().unwrap()), processes }
    }

    /// Waits until the log has all of a gateway's events.
    pub fn await_delivery(&self) {
        let health = format!("{}/.tallylog/healthz", self.url);
        let pending = || Reply::to(http().get(&health)).is(200).json()["logs"][0]["pending"].take();
        wait_for("the delivery", || (pending() == 0).then_some(()));
    }

    /// A field of `/proc/PID/status`, in MiB.
    pub fn memory(&self, field: &str) -> f64 {
        system::proc_field(self.processes[0].id(), "status", field).unwrap() / 1024.0
    }
}

impl Drop for Proxy {
    /// A killed nginx would leave its workers behind.
    fn drop(&mut self) {
        self.processes.iter_mut().for_each(|process| drop(process.stop()));
    }
}
