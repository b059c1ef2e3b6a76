//! What the pages of users and of tokens show.

use crate::features::prelude::*;

#[derive(Serialize, Deserialize)]
pub struct UsersData {
    pub users: Vec<User>,
    pub tenant_names: Vec<String>,
}

impl PageData for UsersData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let users = loader.control.users.list(loader.actor).await?;
        Ok(Self { users, tenant_names: loader.tenant_names().await? })
    }
}

#[derive(Serialize, Deserialize)]
pub struct TokensData {
    pub tokens: Vec<Token>,
    pub tenant_names: Vec<String>,
}

impl PageData for TokensData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let tokens = loader.control.tokens.list(loader.actor).await?;
        Ok(Self { tokens, tenant_names: loader.tenant_names().await? })
    }
}
