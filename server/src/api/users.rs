//! Routes for users.

use axum::{Json, http::StatusCode};
use memdeck_control::Control;
use memdeck_model::{
    page::{Page, PageRequest},
    people::{Invitation, NewUser, User, UserChange},
};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::handler::{ApiResult, Auth, Body, Path, Query, StatusAndJson, StatusOnly};

pub(super) fn routes() -> OpenApiRouter<Control> {
    OpenApiRouter::new()
        .routes(routes!(list_users, invite_user))
        .routes(routes!(change_user, delete_user))
        .routes(routes!(renew_invitation))
        .routes(routes!(sign_out_user))
}

/// List users.
#[utoipa::path(
    get, path = "/users",
    params(PageRequest),
    responses((status = OK, body = Page<User>))
)]
async fn list_users(
    Auth(control, actor): Auth,
    Query(page): Query<PageRequest>,
) -> ApiResult<Page<User>> {
    Ok(Json(page.cut(control.users.list(&actor).await?, |user| user.name.clone())))
}

/// Invite a user. The code of their link is in this answer alone.
#[utoipa::path(
    post, path = "/users",
    request_body = NewUser,
    responses((status = CREATED, body = Invitation))
)]
async fn invite_user(
    Auth(control, actor): Auth,
    Body(new): Body<NewUser>,
) -> StatusAndJson<Invitation> {
    Ok((StatusCode::CREATED, Json(control.users.invite(&actor, new).await?)))
}

/// Change a user's role, or disable them.
#[utoipa::path(
    patch, path = "/users/{name}",
    request_body = UserChange,
    responses((status = OK, body = User))
)]
async fn change_user(
    Auth(control, actor): Auth,
    Path(name): Path<String>,
    Body(change): Body<UserChange>,
) -> ApiResult<User> {
    Ok(Json(control.users.update(&actor, &name, change).await?))
}

/// Delete a user.
#[utoipa::path(delete, path = "/users/{name}", responses((status = NO_CONTENT)))]
async fn delete_user(Auth(control, actor): Auth, Path(name): Path<String>) -> StatusOnly {
    control.users.delete(&actor, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Make a new link with which a user can choose a password.
#[utoipa::path(
    post, path = "/users/{name}/invitation",
    responses((status = OK, body = Invitation))
)]
async fn renew_invitation(
    Auth(control, actor): Auth,
    Path(name): Path<String>,
) -> ApiResult<Invitation> {
    Ok(Json(control.users.renew_invitation(&actor, &name).await?))
}

/// Sign a user out everywhere.
#[utoipa::path(delete, path = "/users/{name}/logins", responses((status = NO_CONTENT)))]
async fn sign_out_user(Auth(control, actor): Auth, Path(name): Path<String>) -> StatusOnly {
    control.users.sign_out(&actor, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}
