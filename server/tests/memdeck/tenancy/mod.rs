//! What keeps tenants apart: quotas, roles and the audit log.

mod audit;
mod limits;
mod people;
mod quotas;
mod roles;
mod sharing;
mod subjects;
mod transfer;

use crate::prelude::*;

impl Memdeck {
    /// The API, with a new token of `role`.
    pub(crate) async fn api_as(&self, role: &str, tenant: Option<&str>) -> Api {
        let name = format!("{role} {}", tenant.unwrap_or("token"));
        let token = json!({"name": name, "role": role, "tenant": tenant});
        self.api.with_token(self.api.create("/tokens", token).await["token"].as_str())
    }

    /// The tenant acme has the bucket `shop` and bolt has `store`, both of the application `web`.
    pub(crate) async fn add_two_tenants(&self) -> [Bucket; 2] {
        let add = async |tenant: &str, name: &str| {
            self.api.create("/tenants", json!({"name": tenant, "quota_mb": 20})).await;
            self.create_bucket_with(json!({"name": name, "tenant": tenant, "application": "web"}))
                .await
        };
        [add("acme", "shop").await, add("bolt", "store").await]
    }
}
