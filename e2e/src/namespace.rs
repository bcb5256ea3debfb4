//! A scenario's own namespace, and `kubectl` in it.

use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::{Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use serde_json::{Value, json};

use crate::secrets::ClientTls;

/// Scenarios share the hosts and the operator, unless they are going to break them.
static KUBERNETES: RwLock<()> = RwLock::new(());

enum Access {
    Shared { _lock: RwLockReadGuard<'static, ()> },
    Sole { _lock: RwLockWriteGuard<'static, ()> },
}

/// It enforces the `restricted` Pod Security level. It is deleted when dropped, and printed first if the test failed.
pub struct Namespace {
    pub name: String,
    pub(crate) client_tls: Mutex<Option<ClientTls>>,
    _access: Access,
}

impl Namespace {
    pub fn shared(name: &str) -> Self {
        Self::create(name, Access::Shared { _lock: KUBERNETES.read().unwrap_or_else(PoisonError::into_inner) })
    }

    /// No other scenario runs while it exists.
    pub fn alone(name: &str) -> Self {
        Self::create(name, Access::Sole { _lock: KUBERNETES.write().unwrap_or_else(PoisonError::into_inner) })
    }

    fn create(name: &str, access: Access) -> Self {
        let namespace =
            Self { name: format!("{name}-{}", std::process::id()), client_tls: Mutex::default(), _access: access };
        let metadata = json!({"name": namespace.name, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}});
        namespace.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})).unwrap();
        namespace
    }

    /// `words` are split at spaces.
    #[track_caller]
    pub fn kubectl(&self, words: &str) -> String {
        self.try_kubectl(words, "").unwrap()
    }

    pub fn try_kubectl(&self, words: &str, input: &str) -> Result<String, String> {
        kubectl(&self.name, words, input)
    }

    /// A RedisCluster gets a memory limit, unless its spec has one or says `null` for it.
    pub fn apply(&self, object: &Value) -> Result<String, String> {
        let mut object = object.clone();
        if object["kind"] == "RedisCluster" {
            limit_memory(&mut object["spec"]["resources"]);
        }
        self.try_kubectl("apply --filename -", &object.to_string())
    }

    #[track_caller]
    pub fn get(&self, what: &str) -> Value {
        serde_json::from_str(&self.kubectl(&format!("get {what} --output json"))).unwrap()
    }

    /// One field of each object of some kinds, such as `.metadata.name` of `pods`.
    #[track_caller]
    pub fn each(&self, kinds: &str, path: &str) -> Vec<String> {
        let fields = self.kubectl(&format!("get {kinds} --output jsonpath={{.items[*]{path}}}"));
        fields.split_whitespace().map(str::to_owned).collect()
    }

    fn print(&self) {
        let show = |words: &str| println!("$ kubectl {words}\n{}", self.try_kubectl(words, "").unwrap_or_else(|e| e));
        show("get rdc --output yaml");
        show("get pods,pvc --output wide");
        show("events");
        show("logs --selector slotwise.dev/cluster --prefix --tail 40 --ignore-errors --max-log-requests 50");
        let log = kubectl(OPERATOR_NAMESPACE, OPERATOR_LOGS, "").unwrap_or_else(|error| error);
        log.lines().filter(|line| line.contains(&self.name)).for_each(|line| println!("{line}"));
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.print();
        }
        if let Err(error) = self.try_kubectl(&format!("delete namespace {} --wait=false", self.name), "") {
            println!("{error}");
        }
    }
}

fn limit_memory(resources: &mut Value) {
    match resources["limits"].get("memory") {
        None => resources["limits"]["memory"] = json!("512Mi"),
        Some(Value::Null) => _ = resources["limits"].as_object_mut().unwrap().remove("memory"),
        Some(_) => {}
    }
    // The request would otherwise equal the limit, and a small machine could not schedule all the pods.
    if resources["requests"].is_null() {
        resources["requests"] = json!({"memory": "16Mi"});
    }
}

const OPERATOR_NAMESPACE: &str = "slotwise-system";
pub(crate) const OPERATOR_LOGS: &str =
    "logs --selector app.kubernetes.io/name=slotwise-operator --tail -1 --ignore-errors";

/// A field of the operator's pod that holds the Lease, such as `.spec.nodeName`.
#[track_caller]
pub fn leader(path: &str) -> String {
    crate::eventually("an operator leads", || {
        let name = operator("get lease/slotwise-operator --output jsonpath={.spec.holderIdentity}");
        kubectl(OPERATOR_NAMESPACE, &format!("get pod/{name} --output jsonpath={{{path}}}"), "")
    })
}

/// Runs `kubectl` in the operator's namespace.
#[track_caller]
pub fn operator(words: &str) -> String {
    kubectl(OPERATOR_NAMESPACE, words, "").unwrap()
}

/// Runs `helm` in the operator's namespace.
#[track_caller]
pub fn helm(words: &str) -> String {
    let mut command = Command::new("helm");
    output(command.args(words.split(' ')).args(["--namespace", OPERATOR_NAMESPACE]).current_dir("/"), "").unwrap()
}

fn kubectl(namespace: &str, words: &str, input: &str) -> Result<String, String> {
    output(Command::new("kubectl").args(["--namespace", namespace]).args(words.split(' ')), input)
}

/// What a command printed or, if it failed, all that is known of why.
pub fn output(command: &mut Command, input: &str) -> Result<String, String> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let done = child.wait_with_output().unwrap();
    let (out, errors) = (String::from_utf8_lossy(&done.stdout), String::from_utf8_lossy(&done.stderr));
    if done.status.success() { Ok(out.trim().into()) } else { Err(format!("{:?}: {out}{errors}", command.get_args())) }
}
