//! Roles in words, and the fields that choose one.

use crate::features::prelude::*;

/// A role's name, and what it may do.
fn describe(role: Role) -> (&'static str, &'static str) {
    match role {
        Role::Admin => ("Admin", "everything"),
        Role::Operator => ("Operator", "manages nodes and buckets"),
        Role::Viewer => ("Viewer", "sees nodes and buckets"),
        Role::TenantAdmin => ("Tenant admin", "manages one tenant's buckets"),
        Role::TenantViewer => ("Tenant viewer", "sees one tenant's buckets"),
        Role::Gateway => ("Gateway", "runs a gateway"),
    }
}

/// "Operator", or "Tenant admin of acme".
pub fn name(role: Role, tenant: Option<&str>) -> String {
    let (name, _) = describe(role);
    tenant.map_or(name.to_owned(), |tenant| format!("{name} of {tenant}"))
}

/// Adds the fields `role`, with the roles that are `offered`, and `tenant`.
pub fn fields(
    dialog: Dialog,
    offered: fn(Role) -> bool,
    (role, tenant): (Role, Option<&str>),
    tenant_names: &[String],
) -> Dialog {
    let roles = Role::ALL.iter().filter(|role| offered(**role)).map(|role| {
        let (name, rights) = describe(*role);
        Choice::new(role.as_str(), format!("{name}: {rights}"))
    });
    let tenants = Choice::after_blank("None", Choice::names(tenant_names));
    let tenant = Field::choice("tenant", "Tenant", tenants)
        .value(tenant.unwrap_or_default())
        .hint("For a tenant admin or viewer, who sees nothing else.");
    dialog.field(Field::choice("role", "Role", roles.collect()).value(role.as_str())).field(tenant)
}
