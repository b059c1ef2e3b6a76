//! Routes for tenants.

use memdeck_model::{
    gateways::Applied,
    page::{Page, PageRequest},
    tenants::{NewTenant, Tenant, TenantChange},
};

use super::handler::api_routes;

api_routes! {
    fn routes(control, actor);

    /// List tenants.
    #[route(get, "/tenants", OK)]
    async fn list_tenants(Query(page: PageRequest)) -> Page<Tenant> {
        page.cut(control.tenants.list(&actor).await?, |tenant| tenant.name.clone())
    }

    /// Create a tenant.
    #[route(post, "/tenants", CREATED)]
    async fn create_tenant(Body(new: NewTenant)) -> Tenant {
        control.tenants.create(&actor, new).await?
    }

    /// Read a tenant.
    #[route(get, "/tenants/{name}", OK)]
    async fn get_tenant(Path(name: String)) -> Tenant {
        control.tenants.get(&actor, &name).await?
    }

    /// Change a tenant.
    #[route(patch, "/tenants/{name}", OK)]
    async fn change_tenant(Path(name: String), Body(change: TenantChange)) -> Tenant {
        control.tenants.update(&actor, &name, change).await?
    }

    /// Delete a tenant that has no buckets.
    #[route(delete, "/tenants/{name}", NO_CONTENT)]
    async fn delete_tenant(Path(name: String)) {
        control.tenants.delete(&actor, &name).await?;
    }

    /// Flush all of a tenant's buckets.
    #[route(post, "/tenants/{name}/flush", OK)]
    async fn flush_tenant(Path(name: String)) -> Applied {
        control.buckets.flush_tenant(&actor, &name).await?
    }
}
