//! The server functions of tenants.

use crate::{action::actions, features::prelude::*};

actions! {
    Caller { control, actor, .. } =>

    "create-tenant" fn create_tenant(tenant: NewTenant) -> Tenant {
        control.tenants.create(&actor, tenant).await
    }

    "change-tenant" fn change_tenant(name: String, change: TenantChange) -> Tenant {
        control.tenants.update(&actor, &name, change).await
    }

    "flush-tenant" fn flush_tenant(name: String) -> Applied {
        control.buckets.flush_tenant(&actor, &name).await
    }

    "delete-tenant" fn delete_tenant(name: String) -> () {
        control.tenants.delete(&actor, &name).await
    }
}
