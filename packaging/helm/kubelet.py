"""Stands in for the scheduler, a kubelet and cluster DNS in the chart's trial.

Each pod's container runs as a local process, with the command, variables, user, probes and preStop
hook that the API server has for it. Pods share one network, so two things are changed: 0.0.0.0
becomes the pod's address, and a volume's path becomes a folder under the current one.
"""

import base64
import itertools
import json
import os
import re
import socket
import ssl
import subprocess
import threading
import time
import traceback
import urllib.error
import urllib.request
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

Json = dict[str, Any]

NAMESPACE = "cache"
CORE = f"/api/v1/namespaces/{NAMESPACE}"
TICK_SECONDS = 0.5
TLS = ssl.create_default_context(cafile="certs/apiserver.crt")


def api(path: str, method: str = "GET", body: Json | None = None) -> Json:
    kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
    headers = {"Authorization": f"Bearer {os.environ['KUBE_TOKEN']}", "Content-Type": kind}
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(f"https://127.0.0.1:6443{path}", data, headers, method=method)
    with urllib.request.urlopen(request, timeout=60, context=TLS) as answer:
        return json.load(answer)


def report_fault(text: str) -> None:
    """The trial fails once this file has a line."""
    with open("faults", "a") as faults:
        print(text, file=faults)


class Pod:
    def __init__(self, pod: Json, address: str) -> None:
        self.name: str = pod["metadata"]["name"]
        self.uid: str = pod["metadata"]["uid"]
        self.path = f"{CORE}/pods/{self.name}"
        self.spec: Json = pod["spec"]
        [self.container] = self.spec["containers"]
        self.address = address
        self.deleted = threading.Event()
        self.variables: dict[str, str] = {}
        self.replacements = {"0.0.0.0": address}

    def expand(self, text: str) -> str:
        for old, new in self.replacements.items():
            text = text.replace(old, new)
        return re.sub(r"\$\((\w+)\)", lambda found: self.variables.get(found[1], found[0]), text)

    def value_of(self, variable: Json) -> str:
        match variable:
            case {"value": value}:
                return self.expand(value)
            case {"valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}:
                return self.address
            case {"valueFrom": {"secretKeyRef": {"name": name, "key": key}}}:
                return base64.b64decode(api(f"{CORE}/secrets/{name}")["data"][key]).decode()
        raise ValueError(f"cannot give {variable}")

    def start(self, command: list[str]) -> subprocess.Popen[bytes]:
        user: Json = self.spec["securityContext"]
        as_user = ["unshare", f"--map-user={user['runAsUser']}", f"--map-group={user['runAsGroup']}"]
        command = [self.expand(word) for word in command]
        variables = {"PATH": os.environ["PATH"], "RESOLV_MULTI": "on", **self.variables}
        with open(f"logs/{self.name}", "a") as log:
            print("$", *command, file=log, flush=True)
            return subprocess.Popen(as_user + command, env=variables, stdout=log, stderr=log)

    def passes(self, name: str) -> bool:
        probe: Json | None = self.container.get(name)
        if probe is None:
            return True
        check: Json = probe.get("httpGet") or probe["tcpSocket"]
        ports = {port["name"]: port["containerPort"] for port in self.container["ports"]}
        port: int = ports[check["port"]]
        try:
            if "path" in check:
                urllib.request.urlopen(f"http://{self.address}:{port}{check['path']}", timeout=5).close()
            else:
                socket.create_connection((self.address, port), timeout=5).close()
        except OSError:
            return False
        return True

    def set_status(self, phase: str, ready: bool) -> None:
        now = datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")
        condition = {"type": "Ready", "status": str(ready), "lastTransitionTime": now}
        status = {"phase": phase, "podIP": self.address, "conditions": [condition]}
        api(f"{self.path}/status", "PATCH", {"status": status})

    def stop(self, process: subprocess.Popen[bytes]) -> None:
        deadline = time.monotonic() + self.spec["terminationGracePeriodSeconds"]
        if hook := self.container.get("lifecycle", {}).get("preStop"):
            self.start(hook["exec"]["command"]).wait(deadline - time.monotonic())
        process.terminate()
        process.wait(deadline - time.monotonic())

    def run(self) -> None:
        binding = {"metadata": {"name": self.name}, "target": {"kind": "Node", "name": "trial"}}
        api(f"{self.path}/binding", "POST", binding)
        volumes = {volume["name"]: volume for volume in self.spec.get("volumes", [])}
        for mount in self.container.get("volumeMounts", []):
            claim: str = volumes[mount["name"]]["persistentVolumeClaim"]["claimName"]
            folder = Path("volumes", api(f"{CORE}/persistentvolumeclaims/{claim}")["metadata"]["uid"])
            folder.mkdir(parents=True, exist_ok=True)
            self.replacements[mount["mountPath"]] = str(folder.resolve())
        for variable in self.container.get("env", []):
            self.variables[variable["name"]] = self.value_of(variable)

        process = self.start(self.container["command"] + self.container.get("args", []))
        self.set_status("Running", False)
        probes = ["startupProbe", "livenessProbe", "readinessProbe"]
        while process.poll() is None and not self.deleted.wait(TICK_SECONDS):
            if probes and all(map(self.passes, probes)):
                probes = []
                self.set_status("Running", True)
        if process.poll() is None:
            self.stop(process)
        elif self.spec["restartPolicy"] == "Always":
            raise RuntimeError("it ended by itself")
        if process.returncode != 0:
            raise RuntimeError(f"it ended with {process.returncode}")
        self.set_status("Succeeded", False)
        self.deleted.wait()
        try:
            api(self.path, "DELETE", {"gracePeriodSeconds": 0, "preconditions": {"uid": self.uid}})
        except urllib.error.HTTPError as error:
            # The API server deletes a pod that has ended without waiting for its kubelet.
            if error.code not in (404, 409):
                raise


def hosts_file() -> str:
    """Each Service's name, with the addresses of its ready pods."""
    lines = ["127.0.0.1 localhost"]
    for group in api(f"/apis/discovery.k8s.io/v1/namespaces/{NAMESPACE}/endpointslices")["items"]:
        service: str = group["metadata"]["labels"]["kubernetes.io/service-name"]
        ready = [it for it in group["endpoints"] or [] if it["conditions"]["ready"]]
        lines += [f"{it['addresses'][0]} {service}.{NAMESPACE}.svc.cluster.local" for it in ready]
    # Always the same length, so that one write replaces all of it.
    return "\n".join(lines).ljust(4095, "\n") + "\n"


def main() -> None:
    threading.excepthook = lambda it: report_fault(f"{it.thread and it.thread.name}: {it.exc_value!r}")
    api("/api/v1/nodes", "POST", {"metadata": {"name": "trial"}})
    addresses = (f"10.244.0.{number}" for number in itertools.count(10))
    pods: dict[str, Pod] = {}
    while True:
        listed = {it["metadata"]["uid"]: it for it in api(f"{CORE}/pods")["items"]}
        for uid, pod in listed.items():
            if uid not in pods:
                pods[uid] = Pod(pod, next(addresses))
                threading.Thread(target=pods[uid].run, name=pods[uid].name, daemon=True).start()
            if "deletionTimestamp" in pod["metadata"]:
                pods[uid].deleted.set()
        with open("hosts", "r+") as hosts:
            hosts.write(hosts_file())
        time.sleep(TICK_SECONDS)


if __name__ == "__main__":
    try:
        main()
    except Exception:
        report_fault(traceback.format_exc())
