//! Routes for API tokens.

use memdeck_model::{
    names::TokenId,
    page::{Page, PageRequest},
    people::{IssuedToken, NewToken, Token},
};

use super::handler::api_routes;

api_routes! {
    fn routes(control, actor);

    /// List API tokens.
    #[route(get, "/tokens", OK)]
    async fn list_tokens(Query(page: PageRequest)) -> Page<Token> {
        page.cut(control.tokens.list(&actor).await?, |token| token.name.clone())
    }

    /// Create an API token. Its secret is in this answer alone.
    #[route(post, "/tokens", CREATED)]
    async fn create_token(Body(new: NewToken)) -> IssuedToken {
        control.tokens.create(&actor, new).await?
    }

    /// Revoke an API token.
    #[route(delete, "/tokens/{id}", NO_CONTENT)]
    async fn revoke_token(Path(id: TokenId)) {
        control.tokens.revoke(&actor, id).await?;
    }
}
