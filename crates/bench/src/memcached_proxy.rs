//! memcached's own proxy, from a binary that was configured with `--enable-proxy`.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, Result, ensure};
use memdeck_local::Memcached;
use tempfile::NamedTempFile;
use tokio::{process::Command, time};

use crate::load::REPLY_LIMIT;

/// The least that routes every key to one pool. It has twemproxy's timeout, and each worker thread
/// talks to the nodes itself.
const SETTINGS: &str = "
function mcp_config_pools()
    mcp.backend_read_timeout(5)
    mcp.backend_use_iothread(false)
    local nodes = {}
    for place, port in ipairs({PORTS}) do
        nodes[place] = mcp.backend('node' .. place, '127.0.0.1', port)
    end
    return mcp.pool(nodes)
end

function mcp_config_routes(pool)
    local route = mcp.funcgen_new()
    local handle = route:new_handle(pool)
    route:ready({ f = function(context)
        return function(request) return context:enqueue_and_wait(request, handle) end
    end })
    mcp.attach(mcp.CMD_ANY_STORAGE, route)
end
";

/// A memcached binary that has the proxy.
#[derive(Debug)]
pub struct MemcachedProxyProgram {
    path: PathBuf,
    /// As `memcached 1.6.45`.
    pub version: String,
}

impl MemcachedProxyProgram {
    pub async fn check(path: &Path) -> Result<Self> {
        let path: PathBuf = std::path::absolute(path)?;
        let printed = async |flag: &str| {
            let mut command = Command::new(&path);
            let running = command.arg(flag).stdin(Stdio::null()).kill_on_drop(true).output();
            let output = time::timeout(REPLY_LIMIT, running).await??;
            anyhow::Ok(String::from_utf8_lossy(&output.stdout).into_owned())
        };
        let cannot_run = || format!("cannot run {}, given as --memcached-proxy", path.display());
        ensure!(
            printed("--help").await.with_context(cannot_run)?.contains("proxy_config"),
            "{} has no proxy. --memcached-proxy needs a memcached built with --enable-proxy",
            path.display()
        );
        let version: String = printed("--version").await.with_context(cannot_run)?.trim().into();
        Ok(Self { path, version })
    }

    /// Starts it before `nodes` with one worker thread. It needs the file until it answers.
    pub fn start(&self, nodes: &[Memcached]) -> Result<(Memcached, NamedTempFile)> {
        let ports: Vec<String> = nodes.iter().map(|node| node.port().to_string()).collect();
        let settings = NamedTempFile::new()?;
        fs::write(&settings, SETTINGS.replace("PORTS", &ports.join(", ")))?;
        let option: String = format!("proxy_config={}", settings.path().display());
        let proxy = Memcached::builder().program(self.path.clone()).args(["-o", &option]).start();
        Ok((proxy.with_context(|| format!("the proxy of {} failed", self.version))?, settings))
    }
}

#[cfg(test)]
mod tests {
    use memdeck_local::find_program;

    use super::*;

    #[tokio::test]
    async fn a_program_without_the_proxy_is_refused_by_name() {
        let error =
            async |path: &Path| MemcachedProxyProgram::check(path).await.unwrap_err().to_string();
        let other = find_program("memcaslap").unwrap();
        assert!(error(&other).await.contains("memcaslap has no proxy"));
        assert!(error(Path::new("/no/such/file")).await.starts_with("cannot run /no/such/file"));
    }
}
