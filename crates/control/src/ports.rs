//! The ports that gateways open for buckets and for discovery.

use std::net::SocketAddr;

use memdeck_model::problem::{Problem, in_range};
use sqlx::PgConnection;
use tokio::net::TcpListener;

use crate::{Control, Result, store::OrProblem};

impl Control {
    /// The port that results from changing `current` as `wanted` says, once it is known to be free.
    pub(crate) async fn claim_port(
        &self,
        db: &mut PgConnection,
        field: &str,
        current: Option<u16>,
        wanted: Option<Option<i64>>,
    ) -> Result<Option<u16>> {
        let port: u16 = match wanted {
            None => return Ok(current),
            Some(None) => return Ok(None),
            Some(Some(port)) => in_range(field, port, 1..=u16::MAX)?,
        };
        if current == Some(port) {
            return Ok(current);
        }
        let owner: Option<String> = sqlx::query_scalar(
            "select 'the bucket ' || name from buckets where port = $1
             union all select 'discovery for the cluster ' || name from clusters where discovery_port = $1",
        )
        .bind(i32::from(port))
        .fetch_optional(db)
        .await
        .or_problem()?;
        let gateway = self.gateway_address();
        let owner =
            owner.or((port == gateway.port()).then(|| "the gateway's shared port".to_owned()));
        let cause = match (owner, TcpListener::bind(SocketAddr::new(gateway.ip(), port)).await) {
            (Some(owner), _) => format!("is in use by {owner}"),
            (None, Ok(_)) => return Ok(Some(port)),
            (None, Err(error)) if error.kind() == std::io::ErrorKind::AddrInUse => {
                "is in use by another program".to_owned()
            }
            (None, Err(error)) => format!("cannot be opened: {}", error.kind()),
        };
        Err(Problem::conflict(field, format!("Port {port} {cause}. Choose another.")))
    }
}
