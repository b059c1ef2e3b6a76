//! Who may use Memdeck: users, API tokens, and one's own account.

pub mod account;
pub mod tokens;
pub mod users;

use memdeck_model::people::Role;

use crate::{
    live::Data,
    ui::{Choice, Dialog, Field},
};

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
fn standing(role: Role, tenant: Option<&str>) -> String {
    let (name, _) = describe(role);
    tenant.map_or(name.to_owned(), |tenant| format!("{name} of {tenant}"))
}

/// Adds the fields `role`, with the roles that are `offered`, and `tenant`.
fn with_role(
    dialog: Dialog,
    offered: fn(Role) -> bool,
    (role, tenant): (Role, Option<&str>),
    data: &Data,
) -> Dialog {
    let roles = Role::ALL.iter().filter(|role| offered(**role)).map(|role| {
        let (name, rights) = describe(*role);
        Choice::new(role.as_str(), format!("{name}: {rights}"))
    });
    let tenants = data.tenant_names.iter().map(|name| Choice::new(name, name));
    let tenants = [Choice::new("", "None")].into_iter().chain(tenants).collect();
    let tenant = Field::choice("tenant", "Tenant", tenants)
        .value(tenant.unwrap_or_default())
        .hint("For a tenant admin or viewer, who sees nothing else.");
    dialog.field(Field::choice("role", "Role", roles.collect()).value(role.as_str())).field(tenant)
}
