//! Checks an ID token, and reads from it who someone is. No I/O.

use jsonwebtoken::{Algorithm, DecodingKey, Validation, errors::ErrorKind, jwk::Jwk};
use memdeck_control::RoleGrant;
use memdeck_model::problem::Problem;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::unproven;

/// As OpenID Connect sets it.
const MAX_SUBJECT_BYTES: usize = 255;

/// What the provider says of a user.
#[derive(Deserialize)]
pub struct Claims {
    pub sub: String,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// What a token must say.
pub struct Expected<'a> {
    pub issuer: &'a str,
    pub client_id: &'a str,
    pub nonce: &'a str,
}

impl Claims {
    /// `keys` are the provider's. Those of a kind that is not known here are passed over.
    pub fn verify(token: &str, keys: &[Value], expected: &Expected) -> Result<Self, Problem> {
        let header =
            jsonwebtoken::decode_header(token).map_err(|_| unproven("it is not signed"))?;
        if matches!(header.alg, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512) {
            return Err(unproven("it is signed with a shared secret. Have the provider use RS256"));
        }
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[expected.issuer]);
        validation.set_audience(&[expected.client_id]);
        validation.set_required_spec_claims(&["iss", "aud", "exp", "sub"]);
        validation.validate_nbf = true;

        let named = |key: &&Value| header.kid.as_ref().is_none_or(|kid| key["kid"] == **kid);
        let keys = keys.iter().filter(named).filter(|key| key["use"] != "enc");
        let keys = keys.filter_map(|key| DecodingKey::from_jwk(&Jwk::deserialize(key).ok()?).ok());
        for key in keys {
            let why = match jsonwebtoken::decode::<Self>(token, &key, &validation) {
                Ok(data) => return data.claims.meant_for(expected),
                Err(error) => match error.kind() {
                    ErrorKind::InvalidSignature | ErrorKind::InvalidAlgorithm => continue,
                    ErrorKind::ExpiredSignature => "it has expired. Check both clocks",
                    ErrorKind::ImmatureSignature => "it is not valid yet. Check both clocks",
                    ErrorKind::InvalidIssuer => "it is from another issuer",
                    ErrorKind::InvalidAudience => "it is for another client",
                    _ => "it lacks a claim, or cannot be read",
                },
            };
            return Err(unproven(why));
        }
        Err(unproven("none of the provider's keys has signed it"))
    }

    fn meant_for(self, expected: &Expected) -> Result<Self, Problem> {
        if self.text("nonce") != Some(expected.nonce) {
            return Err(unproven("it is for another sign-on"));
        }
        if self.text("azp").is_some_and(|party| party != expected.client_id) {
            return Err(unproven("it is for another client"));
        }
        if !(1..=MAX_SUBJECT_BYTES).contains(&self.sub.len()) {
            return Err(unproven("it names no user"));
        }
        Ok(self)
    }

    /// Adds what only the provider's UserInfo says.
    pub fn complete_with(&mut self, more: Self) -> Result<(), Problem> {
        if more.sub != self.sub {
            return Err(unproven("the provider's UserInfo is another user's"));
        }
        for (name, value) in more.rest {
            self.rest.entry(name).or_insert(value);
        }
        Ok(())
    }

    /// A claim's name may itself hold dots, as it does where it is a URL.
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.rest.get(name).or_else(|| {
            let mut steps = name.split('.');
            let first = self.rest.get(steps.next()?)?;
            steps.try_fold(first, |object, step| object.get(step))
        })
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.rest.get(name)?.as_str().filter(|text| !text.is_empty())
    }

    pub fn name(&self) -> Option<&str> {
        self.text("preferred_username").or_else(|| self.text("email"))
    }

    /// The first of `grants` that is for one of the groups in `claim`, or for everyone.
    pub fn grant<'a>(&self, claim: &str, grants: &'a [RoleGrant]) -> Option<&'a RoleGrant> {
        let groups: &[Value] = match self.get(claim) {
            Some(Value::Array(groups)) => groups,
            one => one.map(std::slice::from_ref).unwrap_or_default(),
        };
        let matches = |grant: &&RoleGrant| {
            grant.is_for_everyone() || groups.iter().any(|group| *group == *grant.group)
        };
        grants.iter().find(matches)
    }
}

#[cfg(test)]
mod tests {
    use memdeck_model::people::Role;
    use serde_json::json;

    use super::*;

    #[test]
    fn groups_are_found_in_a_list_alone_in_an_object_or_under_a_url() {
        let grants = [("ops", Role::Admin), ("dev", Role::Operator), ("*", Role::Viewer)]
            .map(|(group, role)| RoleGrant { group: group.to_owned(), role, tenant: None });
        let claims = Claims::deserialize(json!({
            "sub": "1", "list": ["dev", 7, "ops"], "one": "dev", "near": ["Ops", "devs"],
            "realm": {"roles": ["dev"]}, "https://a.test/groups": ["ops"],
        }));
        let claims = claims.unwrap();
        for (claim, role) in [
            ("list", Role::Admin),
            ("one", Role::Operator),
            ("realm.roles", Role::Operator),
            ("https://a.test/groups", Role::Admin),
            ("near", Role::Viewer),
            ("missing", Role::Viewer),
        ] {
            assert_eq!(claims.grant(claim, &grants).map(|grant| grant.role), Some(role), "{claim}");
        }
        assert_eq!(claims.grant("near", &grants[..2]), None);
    }
}
