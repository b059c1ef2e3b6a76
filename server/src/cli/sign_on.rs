//! The flags that set up single sign-on.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use memdeck_control::RoleGrant;
use memdeck_model::people::Role;

use super::secrets::secret_variable;
use crate::sign_on::{OidcProvider, OidcRegistration, is_private};

#[derive(Args)]
#[command(next_help_heading = "Single sign-on")]
pub struct SignOnArguments {
    /// The OpenID Connect provider, such as https://login.example.com/realms/staff. Only loopback
    /// may use http
    #[arg(long, env = "MEMDECK_SSO_ISSUER", value_name = "URL", value_parser = issuer)]
    #[arg(requires_all = ["sso_client_id", "sso_roles"])]
    sso_issuer: Option<String>,

    /// What the provider knows Memdeck as
    #[arg(long, env = "MEMDECK_SSO_CLIENT_ID", value_name = "ID", requires = "sso_issuer")]
    sso_client_id: Option<String>,

    /// GROUP=ROLE or GROUP=ROLE:TENANT, such as ops=admin,shop=tenant-admin:shop. The first match
    /// counts, * matches everyone, and whoever matches none is refused. A group that has a comma goes
    /// in double quotes
    #[arg(long, env = "MEMDECK_SSO_ROLES", value_name = "LIST", requires = "sso_issuer")]
    #[arg(value_parser = grants)]
    sso_roles: Vec<Grants>,

    /// Admit only accounts of these domains, with commas between. Google's hd claim decides, and
    /// elsewhere an email that the provider has verified
    #[arg(long, env = "MEMDECK_SSO_DOMAINS", value_name = "LIST", requires = "sso_issuer")]
    #[arg(value_delimiter = ',', value_parser = domain)]
    sso_domains: Vec<String>,

    /// The claim that lists a user's groups. Dots lead into objects, as in realm_access.roles
    #[arg(long, env = "MEMDECK_SSO_GROUPS_CLAIM", value_name = "NAME", default_value = "groups")]
    sso_groups_claim: String,

    /// The scopes to ask for besides openid, with commas between. Some providers need groups here
    #[arg(long, env = "MEMDECK_SSO_SCOPES", value_name = "LIST", default_value = "profile,email")]
    #[arg(value_delimiter = ',')]
    sso_scopes: Vec<String>,

    /// What the login page calls the provider
    #[arg(long, env = "MEMDECK_SSO_NAME", value_name = "NAME", default_value = "single sign-on")]
    sso_name: String,

    /// PEM certificates to trust for the provider, in place of the system's
    #[arg(long, env = "MEMDECK_SSO_CA", value_name = "FILE", requires = "sso_issuer")]
    sso_ca: Option<PathBuf>,
}

/// One `--sso-roles`.
#[derive(Clone)]
struct Grants(Vec<RoleGrant>);

impl SignOnArguments {
    /// `console` is where people reach the console, if that is known.
    pub fn provider(&self, console: Option<&str>) -> Result<Option<OidcProvider>> {
        let Some((issuer, client_id)) = self.sso_issuer.clone().zip(self.sso_client_id.clone())
        else {
            return Ok(None);
        };
        let registration = OidcRegistration {
            name: self.sso_name.clone(),
            issuer,
            client_id,
            client_secret: secret_variable("MEMDECK_SSO_CLIENT_SECRET")?,
            console: console.map(str::to_owned),
            scopes: self.sso_scopes.clone(),
            groups_claim: self.sso_groups_claim.clone(),
            grants: self.sso_roles.iter().flat_map(|list| list.0.clone()).collect(),
            domains: self.sso_domains.clone(),
        };
        OidcProvider::new(registration, self.sso_ca.as_deref()).map(Some)
    }
}

fn issuer(text: &str) -> Result<String, &'static str> {
    let base = text.trim().trim_end_matches("/.well-known/openid-configuration");
    (url::Url::parse(base).ok())
        .filter(|url| is_private(url) && url.query().is_none() && url.fragment().is_none())
        .map(|_| base.trim_end_matches('/').to_owned())
        .ok_or("write an https URL such as https://login.example.com. Only loopback may use http")
}

fn domain(text: &str) -> Result<String, &'static str> {
    match url::Host::parse(text.trim().trim_start_matches('@')) {
        Ok(url::Host::Domain(name)) if !name.contains('*') => Ok(name),
        _ => Err("write a domain, such as example.com"),
    }
}

/// A group in double quotes may hold commas, as LDAP's names do.
fn grants(mut list: &str) -> Result<Grants, String> {
    let mut grants: Vec<RoleGrant> = Vec::new();
    loop {
        list = list.trim_start();
        let quoted = list.strip_prefix('"').and_then(|rest| rest.split_once("\"="));
        let (start, rest) = match quoted {
            Some((group, rest)) => (format!("{group}="), rest),
            None => (String::new(), list),
        };
        let (end, more) = rest.split_once(',').unzip();
        let advice =
            |fault: String| format!("{fault}. Put a group that has a comma in double quotes");
        grants.push(grant(&(start + end.unwrap_or(rest))).map_err(advice)?);
        let Some(more) = more else { return Ok(Grants(grants)) };
        list = more;
    }
}

/// The group may hold `=` and `:`, as some providers' do.
fn grant(text: &str) -> Result<RoleGrant, String> {
    let (group, given) = (text.trim().rsplit_once('=').filter(|(group, _)| !group.is_empty()))
        .ok_or("write GROUP=ROLE, or GROUP=ROLE:TENANT")?;
    let (role, tenant) = given.split_once(':').unwrap_or((given, ""));
    let role = (role.trim().parse::<Role>().ok().filter(|role| *role != Role::Gateway))
        .ok_or("the roles are admin, operator, viewer, tenant-admin and tenant-viewer")?;
    let tenant = Some(tenant.trim().to_owned()).filter(|tenant| !tenant.is_empty());
    match (role.needs_tenant(), &tenant) {
        (true, None) => Err(format!("the role {role} needs a tenant: write {group}={role}:TENANT")),
        (false, Some(_)) => Err(format!("the role {role} is not tied to a tenant")),
        _ => Ok(RoleGrant { group: group.trim().to_owned(), role, tenant }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_names_a_users_role_and_a_tenant_only_where_one_belongs() {
        let (group, tenant) = ("org:team=a b".to_owned(), Some("shop".to_owned()));
        let wanted = RoleGrant { group, role: Role::TenantAdmin, tenant };
        assert_eq!(grant(" org:team=a b=tenant-admin:shop"), Ok(wanted));
        for bad in ["ops", "=admin", "a=root", "a=gateway", "a=tenant-viewer", "a=viewer:shop"] {
            assert!(grant(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_group_in_quotes_keeps_its_commas() {
        let Grants(list) = grants(r#"a=admin, "CN=admin,OU=b\, c"=operator,*=viewer"#).unwrap();
        let groups: Vec<&str> = list.iter().map(|grant| grant.group.as_str()).collect();
        assert_eq!((groups, list[1].role), (vec!["a", r"CN=admin,OU=b\, c", "*"], Role::Operator));
        for bad in ["CN=ops,OU=b=admin", r#""CN=ops,OU=b=admin"#, r#"""=admin"#, "a=admin,"] {
            assert!(grants(bad).is_err_and(|fault| fault.contains("double quotes")), "{bad}");
        }
    }

    #[test]
    fn an_issuer_is_reached_over_https_or_loopback() {
        let pasted = "https://a.test/b/.well-known/openid-configuration";
        assert_eq!(issuer(pasted).as_deref(), Ok("https://a.test/b"));
        assert!(issuer("http://localhost:1/").is_ok() && issuer("http://[::1]").is_ok());
        assert!(issuer("http://a.test").is_err() && issuer("a.test").is_err());
    }
}
