//! Routes for users.

use memdeck_model::{
    page::{Page, PageRequest},
    people::{Invitation, NewUser, User, UserChange},
};

use super::handler::api_routes;

api_routes! {
    fn routes(control, actor);

    /// List users.
    #[route(get, "/users", OK)]
    async fn list_users(Query(page: PageRequest)) -> Page<User> {
        page.cut(control.users.list(&actor).await?, |user| user.name.clone())
    }

    /// Invite a user. The code of their link is in this answer alone.
    #[route(post, "/users", CREATED)]
    async fn invite_user(Body(new: NewUser)) -> Invitation {
        control.users.invite(&actor, new).await?
    }

    /// Change a user's role, or disable them.
    #[route(patch, "/users/{name}", OK)]
    async fn change_user(Path(name: String), Body(change: UserChange)) -> User {
        control.users.update(&actor, &name, change).await?
    }

    /// Delete a user.
    #[route(delete, "/users/{name}", NO_CONTENT)]
    async fn delete_user(Path(name: String)) {
        control.users.delete(&actor, &name).await?;
    }

    /// Make a new link with which a user can choose a password.
    #[route(post, "/users/{name}/invitation", OK)]
    async fn renew_invitation(Path(name: String)) -> Invitation {
        control.users.renew_invitation(&actor, &name).await?
    }

    /// Sign a user out everywhere.
    #[route(delete, "/users/{name}/logins", NO_CONTENT)]
    async fn sign_out_user(Path(name: String)) {
        control.users.sign_out(&actor, &name).await?;
    }
}
