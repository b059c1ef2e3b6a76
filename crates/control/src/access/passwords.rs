//! Argon2id, one hash at a time, off the async threads.

use std::{sync::Arc, time::Duration};

use argon2::{
    Argon2, Params,
    password_hash::{PasswordHasher, PasswordVerifier, phc::PasswordHash},
};
use memdeck_model::{
    names::Secret,
    problem::{Problem, ProblemKind},
};
use memdeck_store::{Result, internal};
use tokio::{sync::Mutex, time::timeout};

/// Above OWASP's 19 MiB, and above the 32 MiB up to which glibc would keep the freed block.
const MEMORY_KIB: u32 = 33 * 1024;
const PASSES: u32 = 2;
const QUEUE_WAIT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct PasswordHashing {
    running: Arc<Mutex<()>>,
}

impl PasswordHashing {
    pub async fn hash(&self, password: &Secret) -> Result<String> {
        let password = password.clone();
        self.run(move || {
            let argon2 = Argon2::from(Params::new(MEMORY_KIB, PASSES, 1, None).map_err(internal)?);
            Ok(argon2.hash_password(password.expose().as_bytes()).map_err(internal)?.to_string())
        })
        .await
    }

    /// Without a `stored` hash it does the same work, so that time tells no one who is a user.
    pub async fn verify(&self, password: &Secret, stored: Option<String>) -> Result<bool> {
        let Some(stored) = stored else {
            return self.hash(password).await.map(|_| false);
        };
        let password = password.clone();
        self.run(move || {
            let stored = PasswordHash::new(&stored).map_err(internal)?;
            Ok(Argon2::default().verify_password(password.expose().as_bytes(), &stored).is_ok())
        })
        .await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let busy = |_| Problem::new(ProblemKind::Throttled, "Too many logins at once. Try again.");
        let running = timeout(QUEUE_WAIT, self.running.clone().lock_owned()).await.map_err(busy)?;
        let exclusively = move || {
            let _running = running;
            work()
        };
        tokio::task::spawn_blocking(exclusively).await.map_err(internal)?
    }
}
