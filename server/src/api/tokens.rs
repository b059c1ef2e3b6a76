//! Routes for API tokens.

use axum::{Json, http::StatusCode};
use memdeck_control::Control;
use memdeck_model::{
    names::TokenId,
    page::{Page, PageRequest},
    people::{IssuedToken, NewToken, Token},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, Path, Query, StatusAndJson, StatusOnly};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new().routes(routes!(list_tokens, create_token)).routes(routes!(revoke_token))
}

/// List API tokens.
#[utoipa::path(
    get, path = "/tokens",
    params(PageRequest),
    responses((status = OK, body = Page<Token>))
)]
async fn list_tokens(
    Auth(control, actor): Auth,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<Token>> {
    Ok(Json(page.cut(control.tokens.list(&actor).await?, |token| token.name.clone())))
}

/// Create an API token. Its secret is in this answer alone.
#[utoipa::path(
    post, path = "/tokens",
    request_body = NewToken,
    responses((status = CREATED, body = IssuedToken))
)]
async fn create_token(
    Auth(control, actor): Auth,
    Body(new): Body<NewToken>,
) -> StatusAndJson<IssuedToken> {
    Ok((StatusCode::CREATED, Json(control.tokens.create(&actor, new).await?)))
}

/// Revoke an API token.
#[utoipa::path(delete, path = "/tokens/{id}", responses((status = NO_CONTENT)))]
async fn revoke_token(Auth(control, actor): Auth, Path(id): Path<TokenId>) -> StatusOnly {
    control.tokens.revoke(&actor, id).await?;
    Ok(StatusCode::NO_CONTENT)
}
