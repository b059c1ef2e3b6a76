//! Decides a user's role from their claims, and names the cause where there is none. No I/O.

use memdeck_control::RoleGrant;
use memdeck_model::names::Secret;

use super::claims::UserClaims;

const GOOGLE: &str = "https://accounts.google.com";
/// Anyone can have an account at these. The last is Microsoft's tenant of personal accounts.
const OPEN_ISSUERS: [&str; 3] = [
    GOOGLE,
    "https://gitlab.com",
    "https://login.microsoftonline.com/9188040d-6c67-4c5b-b112-36a304b66dad/v2.0",
];
pub const ADMITS_ANYONE: &str = "Anyone can have an account at this provider, so the rule for * \
                                 admits nobody until --sso-domains names your domain.";

/// What Memdeck and the provider have agreed on.
#[cfg_attr(test, derive(Default))]
pub struct OidcRegistration {
    /// What the login page calls the provider.
    pub name: String,
    /// Without a slash at the end.
    pub issuer: String,
    pub client_id: String,
    pub client_secret: Option<Secret>,
    /// The console's public URL, if it has been given one.
    pub console: Option<String>,
    pub scopes: Vec<String>,
    pub groups_claim: String,
    /// The first that a user's groups match is theirs.
    pub grants: Vec<RoleGrant>,
    /// If there are any, a user must be of one.
    pub domains: Vec<String>,
}

impl OidcRegistration {
    /// Whether the rule for `*` would let in the whole world.
    pub fn would_admit_anyone(&self) -> bool {
        OPEN_ISSUERS.contains(&self.issuer.to_lowercase().as_str())
            && self.domains.is_empty()
            && self.grants.iter().any(RoleGrant::is_for_everyone)
    }

    /// The user's grant, or why they have none. `access_token` is looked at only to name a cause.
    pub fn admit(&self, claims: &UserClaims, access_token: &str) -> Result<RoleGrant, String> {
        self.check_domain(claims)?;
        let is_safe = |grant: &&RoleGrant| !(grant.is_for_everyone() && self.would_admit_anyone());
        let grants: Vec<RoleGrant> = self.grants.iter().filter(is_safe).cloned().collect();
        claims.grant(&self.groups_claim, &grants).cloned().ok_or_else(|| {
            let cause = self.would_admit_anyone().then(|| ADMITS_ANYONE.to_owned());
            (cause.or_else(|| self.why_no_groups(claims, access_token)))
                .unwrap_or_else(|| "None of the user's groups has a role in Memdeck.".to_owned())
        })
    }

    /// None if the provider has sent the user's groups, or no rule needs them.
    pub fn why_no_groups(&self, claims: &UserClaims, access_token: &str) -> Option<String> {
        let claim = &self.groups_claim;
        if claims.get(claim).is_some() || self.grants.iter().all(RoleGrant::is_for_everyone) {
            return None;
        }
        let is_too_long = claims.get("_claim_names").is_some_and(|names| names[claim].is_string())
            || claims.get("hasgroups").is_some();
        Some(if is_too_long {
            "The provider left out the user's groups, as there are too many. Have it send only \
             those assigned to Memdeck, or use app roles."
                .to_owned()
        } else if UserClaims::unverified(access_token).is_some_and(|it| it.get(claim).is_some()) {
            format!(
                "The provider puts the claim {claim} in the access token only. Have it added to \
                 the ID token."
            )
        } else {
            format!(
                "The provider sent no claim {claim} for this user. Check that they have a group, \
                 --sso-groups-claim and --sso-scopes."
            )
        })
    }

    /// A personal Google account can have an address at any domain, so there only `hd` counts.
    fn check_domain(&self, claims: &UserClaims) -> Result<(), String> {
        let is_verified = claims.get("email_verified").is_some_and(|it| it == true || it == "true");
        let domain = match self.issuer.eq_ignore_ascii_case(GOOGLE) {
            true => claims.text("hd"),
            false => (claims.text("email").filter(|_| is_verified))
                .and_then(|address| Some(address.rsplit_once('@')?.1)),
        };
        match domain {
            _ if self.domains.is_empty() => Ok(()),
            Some(own) if self.domains.iter().any(|named| named.eq_ignore_ascii_case(own)) => Ok(()),
            Some(_) => Err("The account is of a domain that --sso-domains does not name.".into()),
            None => Err("The provider confirms no domain of this account.".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::people::Role;
    use serde_json::{Value, json};

    use super::*;

    fn admit(issuer: &str, domains: &[&str], mut claims: Value) -> Result<Role, String> {
        let grants = [("lead@a.test", Role::Admin), ("*", Role::Viewer)]
            .map(|(group, role)| RoleGrant { group: group.to_owned(), role, tenant: None });
        let registration = OidcRegistration {
            issuer: issuer.to_owned(),
            groups_claim: "email".to_owned(),
            grants: grants.to_vec(),
            domains: domains.iter().map(ToString::to_string).collect(),
            ..OidcRegistration::default()
        };
        claims["sub"] = json!("1");
        registration.admit(&serde_json::from_value(claims).unwrap(), "").map(|grant| grant.role)
    }

    #[test]
    fn at_a_provider_open_to_all_the_rule_for_everyone_needs_a_domain() {
        let personal = json!({"email": "x@a.test", "email_verified": true});
        for issuer in OPEN_ISSUERS {
            assert_eq!(admit(issuer, &[], personal.clone()), Err(ADMITS_ANYONE.to_owned()));
        }
        assert_eq!(admit(GOOGLE, &[], json!({"email": "lead@a.test"})), Ok(Role::Admin));
        assert_eq!(admit("https://a.test", &[], personal.clone()), Ok(Role::Viewer));

        assert_eq!(admit(GOOGLE, &["A.test"], json!({"hd": "a.test"})), Ok(Role::Viewer));
        assert!(admit(GOOGLE, &["a.test"], json!({"hd": "b.test"})).is_err());
        assert!(admit(GOOGLE, &["a.test"], personal.clone()).is_err());
        assert_eq!(admit(OPEN_ISSUERS[1], &["a.test"], personal), Ok(Role::Viewer));
        assert!(admit(OPEN_ISSUERS[1], &["a.test"], json!({"email": "x@a.test"})).is_err());
    }
}
